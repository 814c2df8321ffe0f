/* What a node stores: files that appear whole, by their paths below the node. */
#pragma once

#include "util/base.h"

/* Never changed, and kept as long as the network, so disks and answers share them freely. */
struct blob {
    struct blob *next;
    size_t size;
    uint8_t data[];
};

struct node_file {
    char path[112];
    const struct blob *contents; /* NULL for a directory */
    int64_t synced_us;           /* from then on, a power cut leaves it alone */
    bool damaged;                /* it is no longer what was sent */
};

struct node_disk {
    struct node_disk *next;
    uint64_t number; /* of its filesystem */
    uint64_t total_bytes, used_bytes;
    struct node_file *files; /* sorted by path */
    size_t count, capacity;
};

/* Pointers to files last until the disk's next change. */
struct node_file *node_disk_find(const struct node_disk *disk, const char *path);

/* Returns 0, -ENOENT if the directory is missing, -EEXIST or -ENOSPC. */
int node_disk_put(struct node_disk *disk, const char *path, const struct blob *contents,
                  int64_t synced_us);

/* Returns 0, -ENOENT or -ENOTEMPTY. */
int node_disk_delete(struct node_disk *disk, const char *path);

/* Puts other bytes in a file's place, and marks it as damaged. */
void node_disk_damage(struct node_disk *disk, struct node_file *file, const struct blob *contents);

/* Gives `to` the files of `from`, in place of its own. */
void node_disk_copy(struct node_disk *to, const struct node_disk *from);

/* The directory's next file after `file`, or with NULL its first. "" is the node itself. */
const struct node_file *node_disk_next_in(const struct node_disk *disk, const char *directory,
                                          const struct node_file *file);
