/* bump-version OFFSET FILE...: adds one to a byte of each envelope, and mends its checksum. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "util/file.h"
#include "util/hash.h"

static bool bump(const char *path, size_t offset)
{
    struct buffer file = { 0 };
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    bool done =
        fd >= 0 && file_read(path, MIB, &file, NULL) == 0 && offset + HASH128_BYTES < file.size;

    if (done) {
        size_t checked_bytes = file.size - HASH128_BYTES;

        file.data[offset]++;
        hash128(file.data, checked_bytes, 0, file.data + checked_bytes);
        done = pwrite_full(&system_os, fd, file.data, file.size, 0) == 0;
    }
    if (fd >= 0)
        close(fd);
    buffer_free(&file);
    return done;
}

int main(int argc, char **argv)
{
    for (int i = 2; i < argc; i++) {
        if (!bump(argv[i], strtoul(argv[1], NULL, 10))) {
            fprintf(stderr, "bump-version: cannot change %s\n", argv[i]);
            return EXIT_FAILURE;
        }
    }
    return argc > 2 ? EXIT_SUCCESS : EXIT_FAILURE;
}
