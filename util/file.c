#include "util/file.h"

#include <fcntl.h>
#include <unistd.h>

#include "util/mem.h"
#include "util/os.h"

int pread_full(struct os *os, int fd, void *out, size_t bytes, uint64_t offset)
{
    for (size_t done = 0; done < bytes;) {
        struct iovec rest = { (uint8_t *)out + done, bytes - done };
        ssize_t got = os_preadv(os, fd, &rest, 1, (off_t)(offset + done));

        if (got == 0)
            return -ENODATA;
        if (got < 0 && errno != EINTR)
            return error_code(-errno);
        done += (size_t)MAX(got, 0);
    }
    return 0;
}

int pwrite_full(struct os *os, int fd, const void *data, size_t bytes, uint64_t offset)
{
    for (size_t done = 0; done < bytes;) {
        struct iovec rest = { (uint8_t *)data + done, bytes - done };
        ssize_t put = os_pwritev(os, fd, &rest, 1, (off_t)(offset + done));

        if (put < 0 && errno != EINTR)
            return error_code(-errno);
        done += (size_t)MAX(put, 0);
    }
    return 0;
}

int file_read(const char *path, size_t max_bytes, struct buffer *out, struct error *err)
{
    int rc = 0, fd = open(path, O_RDONLY | O_CLOEXEC);
    uint8_t chunk[16 * KIB];
    size_t total = 0;
    ssize_t got;

    if (fd < 0)
        return error_from_errno(err, errno, "cannot open %s", path);
    while (rc == 0 && (got = TEMP_FAILURE_RETRY(read(fd, chunk, sizeof(chunk)))) != 0) {
        if (got < 0)
            rc = error_from_errno(err, errno, "cannot read %s", path);
        else if ((total += (size_t)got) > max_bytes)
            rc = error_set(err, -EFBIG, "%s is larger than %zu bytes; is it the right file?", path,
                           max_bytes);
        else
            buffer_put(out, chunk, (size_t)got);
    }
    close(fd);
    return rc;
}

int file_sync_dir(struct os *os, const char *path, struct error *err)
{
    int rc = 0, fd = os_open(os, path, O_RDONLY | O_DIRECTORY);

    if (fd < 0)
        return error_from_errno(err, errno, "cannot open %s", path);
    /* Some network filesystems refuse, because their servers have changed the directory by now. */
    if (os_fsync(os, fd) < 0 && errno != EINVAL && errno != ENOTSUP)
        rc = error_from_errno(err, errno, "cannot sync %s", path);
    os_close(os, fd);
    return rc;
}

char *path_absolute(const char *path)
{
    char *dir = path[0] == '/' ? NULL : getcwd(NULL, 0);
    char *absolute = dir ? xasprintf("%s/%s", dir, path) : xstrdup(path);

    free(dir);
    return absolute;
}

bool path_is_within(const char *path, const char *dir)
{
    size_t length = strcmp(dir, "/") == 0 ? 0 : strlen(dir);

    return strncmp(path, dir, length) == 0 && (path[length] == '/' || path[length] == '\0');
}
