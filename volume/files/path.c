#include "volume/files/internal.h"

#include "util/mem.h"
#include "util/text.h"

static int take_path(void *out, const char *path)
{
    *(char **)out = text_escape(path, strlen(path));
    return 1;
}

char *files_path(struct files *files, uint64_t ino)
{
    char *path = NULL;

    meta_paths(files->meta, ino, take_path, &path);
    return path;
}
