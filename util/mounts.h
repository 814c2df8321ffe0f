/* The system's table of mounts. Nothing here waits for a daemon, which may be dead or frozen. */
#pragma once

#include "util/error.h"

#define MOUNT_SUBTYPE "liquidfs"

struct mount_entry {
    char *dir;
    char *root;   /* what shows on `dir`: "/", or with a bind mount a path in the filesystem */
    char *volume; /* NULL for another kind of filesystem */
};

/* In the order of mounting, so the last entry on or above a path is the one that shows. */
struct mount_table {
    struct mount_entry *entries;
    size_t count;
};

/* Empty if the table cannot be read. */
struct mount_table mounts_read(void);
void mounts_free(struct mount_table *table);

/* `path` as the table would spell it, to be freed. It need not exist. */
char *mounts_resolve(const char *path);

/* Whether a mount on `dir`, as the table would spell it, would hide the absolute `path`. It waits
 * for no disk, so it follows only the symbolic links that the kernel has cached. */
bool mounts_would_hide(const char *dir, const char *path);

/* Unmounts, for an ordinary user through fusermount3. With `lazy`, even what is in use. */
int mounts_detach(const char *dir, bool lazy, struct error *err);
