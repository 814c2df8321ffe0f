/* The files of a node on a local disk, for liquidnode and for directory nodes alike.
 *
 * (1) Nothing outside `root` is touched: below it no symlink is followed, and a name that begins
 *     with a dot is refused (-EINVAL).
 * (2) A file appears whole or not at all, and is on the disk when temp_file_commit() returns.
 * (3) `root` is looked up by every call, so a disk that is unmounted is not written under.
 *
 * A path is relative to `root`, has no final slash, and is "" for `root` itself. Every call may
 * block, and returns 0 or a negative errno value; what is there but of the wrong kind is -ENOENT.
 */
#pragma once

#include <dirent.h>
#include <sys/stat.h>

#include "backend/transport.h"

int local_store_open(const char *root, const char *path, int *fd, uint64_t *size);
int local_store_make_directory(const char *root, const char *path);
int local_store_remove(const char *root, const char *path, bool is_directory);

/* Returns a descriptor of the directory that holds `path`, and points at the name within it. */
int local_store_open_parent(const char *root, const char *path, const char **name);

#define TEMP_NAME_MAX 48

/* A file that is being written. All zeros is none. */
struct temp_file {
    bool open;
    int fd;
    uint64_t size, flushed_bytes;
    char *root, *path;
    char name[TEMP_NAME_MAX]; /* while it has a temporary one */
};

int temp_file_create(const char *root, const char *path, struct temp_file *temp);
int temp_file_append(struct temp_file *temp, const void *data, size_t bytes);
int temp_file_commit(struct temp_file *temp);

/* The steps of a commit that follow fdatasync(), for a caller that has opened the parent. */
int temp_file_place(struct temp_file *temp, int parent, const char *name);
int temp_file_sync_name(struct temp_file *temp, int parent);

/* Ends every temporary file, committed or not. Harmless on none. */
void temp_file_close(struct temp_file *temp);

struct local_store_entry {
    const char *name; /* valid until the next call */
    struct stat status;
};

/* The caller ends with closedir(). */
int local_store_list(const char *root, const char *path, DIR **out, struct node_facts *facts);

/* Returns 1 with the next file or directory, and 0 at the end. */
int local_store_next(DIR *directory, struct local_store_entry *entry);
