#include "tests/support/fake/node_disk.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

#include "util/mem.h"

#define BLOCK_BYTES 4096

static uint64_t space_for(const struct blob *contents)
{
    return contents ? round_up(contents->size, BLOCK_BYTES) : 0;
}

/* Where the path is, or belongs. */
static size_t position_of(const struct node_disk *disk, const char *path)
{
    size_t low = 0, high = disk->count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (strcmp(disk->files[middle].path, path) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct node_file *node_disk_find(const struct node_disk *disk, const char *path)
{
    size_t at = position_of(disk, path);

    return at < disk->count && strcmp(disk->files[at].path, path) == 0 ? &disk->files[at] : NULL;
}

/* All that is below a directory lies together, and ends before the paths with '0' for its slash. */
static size_t position_after(const struct node_disk *disk, const char *directory, size_t length,
                             char next)
{
    char path[sizeof(disk->files->path) + 1] = { 0 };

    memcpy(path, directory, length);
    path[length] = next;
    return position_of(disk, path);
}

const struct node_file *node_disk_next_in(const struct node_disk *disk, const char *directory,
                                          const struct node_file *file)
{
    size_t length = strlen(directory);
    size_t at = file         ? (size_t)(file - disk->files) + 1
                : length > 0 ? position_after(disk, directory, length, '/')
                             : 0;

    while (at < disk->count) {
        const char *path = disk->files[at].path, *slash;

        if (length > 0 && (strncmp(path, directory, length) != 0 || path[length] != '/'))
            break;
        slash = strchr(path + length + 1, '/');
        if (!slash)
            return &disk->files[at];
        at = position_after(disk, path, (size_t)(slash - path), '0');
    }
    return NULL;
}

static bool has_directory_for(const struct node_disk *disk, struct node_file file)
{
    char *slash = strrchr(file.path, '/');

    if (slash)
        *slash = '\0';
    return !slash || node_disk_find(disk, file.path);
}

static struct node_file *insert(struct node_disk *disk, const char *path)
{
    size_t at = position_of(disk, path);

    disk->files = xgrow(disk->files, &disk->capacity, disk->count + 1, sizeof(*disk->files));
    memmove(&disk->files[at + 1], &disk->files[at], (disk->count++ - at) * sizeof(*disk->files));
    return &disk->files[at];
}

int node_disk_put(struct node_disk *disk, const char *path, const struct blob *contents,
                  int64_t synced_us)
{
    struct node_file file = { .contents = contents, .synced_us = synced_us };
    struct node_file *former = node_disk_find(disk, path);

    assert(strlen(path) < sizeof(file.path));
    memcpy(file.path, path, strlen(path));
    if (!path[0] || (former && !(contents && former->contents)))
        return -EEXIST;
    if (!has_directory_for(disk, file))
        return -ENOENT;
    if (contents && disk->used_bytes + space_for(contents) > disk->total_bytes)
        return -ENOSPC;
    /* Filesystems see to it that a rename leaves the old bytes or the new. */
    if (former && !former->damaged)
        file.synced_us = MIN(synced_us, former->synced_us);
    disk->used_bytes += space_for(contents) - (former ? space_for(former->contents) : 0);
    *(former ? former : insert(disk, path)) = file;
    return 0;
}

int node_disk_delete(struct node_disk *disk, const char *path)
{
    struct node_file *file = node_disk_find(disk, path), *end = disk->files + disk->count;

    if (!file)
        return -ENOENT;
    if (!file->contents && node_disk_next_in(disk, path, NULL))
        return -ENOTEMPTY;
    disk->used_bytes -= space_for(file->contents);
    memmove(file, file + 1, (size_t)(end - file - 1) * sizeof(*file));
    disk->count--;
    return 0;
}

void node_disk_damage(struct node_disk *disk, struct node_file *file, const struct blob *contents)
{
    disk->used_bytes += space_for(contents) - space_for(file->contents);
    file->contents = contents;
    file->damaged = true;
}

void node_disk_copy(struct node_disk *to, const struct node_disk *from)
{
    free(to->files);
    to->files = xmemdup(from->files, from->count * sizeof(*from->files));
    to->count = to->capacity = from->count;
    to->used_bytes = from->used_bytes;
}
