#include "tests/simulation/keys.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Not below TMPDIR: the length of a path would change the database's pages, and so the history. */
static char directory[] = "/tmp/simulate.XXXXXX";
static char paths[KEY_FILES][sizeof(directory) + sizeof("/key0")];

int keys_create(struct error *err)
{
    if (!mkdtemp(directory))
        return error_from_errno(err, errno, "cannot make %s", directory);
    for (size_t i = 0; i < KEY_FILES; i++) {
        FILE *file;

        snprintf(paths[i], sizeof(paths[i]), "%s/key%zu", directory, i);
        file = fopen(paths[i], "we");
        if (file)
            fprintf(file, "the secret of key file %zu\n", i);
        if (!file || fclose(file) != 0)
            return error_from_errno(err, errno, "cannot write %s", paths[i]);
    }
    return 0;
}

void keys_remove(void)
{
    for (size_t i = 0; i < KEY_FILES; i++)
        unlink(paths[i]);
    rmdir(directory);
}

const char *key_file_path(size_t index)
{
    return paths[index];
}
