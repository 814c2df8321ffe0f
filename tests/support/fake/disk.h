/* A machine's filesystem, in memory. It knows what was synced, and so what a power cut may leave:
 * any mix of old and new sectors, sizes and names. There are no links. */
#pragma once

#include "util/list.h"

#define DISK_BLOCK_BYTES 4096

/* A page that is NULL, or past the count, is zeros; and so is the last one past `size`. Copies
 * share pages until one is written. */
struct contents {
    struct page **pages;
    size_t count, capacity;
    size_t size;
};

/* A file or a directory. */
struct disk_file {
    char *name;
    struct disk_file *parent; /* NULL for the root, and once it has no name */
    struct list link, children;
    struct list removed; /* former children, until the directory is synced */
    bool is_directory, name_is_synced, awaits_removal;
    unsigned opened;

    struct contents now, synced;
};

struct disk {
    struct disk_file *root;
    uint64_t blocks, used_blocks;
    bool read_only;
};

void disk_init(struct disk *disk, uint64_t bytes);

/* These three need a disk without open files. A copy is of all that was written, and is synced. */
void disk_destroy(struct disk *disk);
void disk_copy(struct disk *to, const struct disk *from);
void disk_cut_power(struct disk *disk);

/* Follows the first `length` bytes of an absolute path. Sets errno if they lead nowhere. */
struct disk_file *disk_find(const struct disk *disk, const char *path, size_t length);

/* Without a `dir` the file has no name, and lasts until it is closed. */
struct disk_file *disk_create(struct disk_file *dir, const char *name, bool is_directory);
void disk_remove(struct disk *disk, struct disk_file *file);
void disk_close(struct disk *disk, struct disk_file *file);

/* Returns how much there was. */
size_t disk_read(const struct disk_file *file, void *out, size_t bytes, size_t offset);

/* These two return false, and do nothing, if there is no room. */
bool disk_write(struct disk *disk, struct disk_file *file, const void *data, size_t bytes,
                size_t offset);
bool disk_resize(struct disk *disk, struct disk_file *file, size_t size);
void disk_sync(struct disk *disk, struct disk_file *file);

#define DISK_FILE_OF(at) CONTAINER_OF(at, struct disk_file, link)
