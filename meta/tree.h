/* Inodes, names, extended attributes and extents. meta/meta.h has the common rules.
 *
 * Errors are those of the system call of the same name. Permissions are the caller's business.
 * Each change stamps `now` on the times that POSIX says it touches, parents included. */
#pragma once

#include <time.h>

#include "meta/meta.h"

#define META_ROOT 1
#define META_NAME_MAX 255
#define META_SYMLINK_MAX 4095
#define META_LINKS_MAX 65000 /* of a file; subdirectories are not limited */
#define META_XATTR_VALUE_MAX 65536
#define META_XATTR_LIST_MAX 65536
#define META_FILE_MAX_BYTES INT64_MAX

struct inode {
    uint64_t ino;
    uint32_t mode, uid, gid, nlink;
    uint64_t rdev;
    uint64_t size;
    uint64_t mapped_bytes; /* covered by extents */
    uint64_t parent;       /* of a directory */
    struct timespec atime, mtime, ctime;
    bool has_xattrs;
};

int meta_inode_get(struct meta *meta, uint64_t ino, struct inode *out);

/* Stores the permission bits, owners and times. */
int meta_inode_update(struct meta *meta, const struct inode *inode);

/* An inode outlives its last name, for those who hold it open. This drops it if it has none. */
int meta_inode_release(struct meta *meta, uint64_t ino);

/* Drops all such inodes; for the start and the end of a mount. */
int meta_inodes_release_all(struct meta *meta);

int meta_lookup(struct meta *meta, uint64_t dir, const char *name, struct inode *out);

/* Takes mode, uid, gid and rdev from `inode` and fills in the rest. `target` is a symlink's. */
int meta_make(struct meta *meta, uint64_t dir, const char *name, const char *target,
              struct timespec now, struct inode *inode);
int meta_readlink(struct meta *meta, uint64_t ino, char target[META_SYMLINK_MAX + 1]);
int meta_link(struct meta *meta, uint64_t ino, uint64_t dir, const char *name, struct timespec now,
              struct inode *out);

/* unlink, or rmdir with `directory`. `out` is the inode afterwards. */
int meta_unlink(struct meta *meta, uint64_t dir, const char *name, bool directory,
                struct timespec now, struct inode *out);

enum rename_mode {
    META_RENAME_REPLACE,
    META_RENAME_NOREPLACE,
    META_RENAME_EXCHANGE,
};

/* `replaced` is the inode that lost its name, afterwards; its ino is 0 if there was none. */
int meta_rename(struct meta *meta, uint64_t dir, const char *name, uint64_t new_dir,
                const char *new_name, enum rename_mode mode, struct timespec now,
                struct inode *replaced);

/* Entries in the order in which they were made. An entry's cookie is above 2 and never changes. */
typedef int meta_entry_fn(void *context, const char *name, uint64_t cookie,
                          const struct inode *inode);
int meta_readdir(struct meta *meta, uint64_t dir, uint64_t after_cookie, meta_entry_fn *visit,
                 void *context);

/* Every path of an inode, from the root and with a leading slash. */
typedef int meta_path_fn(void *context, const char *path);
int meta_paths(struct meta *meta, uint64_t ino, meta_path_fn *visit, void *context);

/* Both append to `out`; the list is names that each end in a NUL. `flags` are setxattr(2)'s. */
int meta_xattr_get(struct meta *meta, uint64_t ino, const char *name, struct buffer *out);
int meta_xattr_list(struct meta *meta, uint64_t ino, struct buffer *out);
int meta_xattr_set(struct meta *meta, uint64_t ino, const char *name, const void *value,
                   size_t bytes, int flags, struct timespec now);
int meta_xattr_remove(struct meta *meta, uint64_t ino, const char *name, struct timespec now);

/* A range of a file that is a range of an object. What no extent covers is a hole. */
struct extent {
    uint64_t offset, length;
    uint64_t object, object_offset;
};

/* The first `capacity` extents that meet the range, in order and clipped to it. */
int meta_extents(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length,
                 struct extent *out, size_t capacity, size_t *count);

/* Maps the range, merging it with a neighbour where it can, and grows the file to cover it. */
int meta_write(struct meta *meta, uint64_t ino, const struct extent *extent, struct timespec now);
int meta_truncate(struct meta *meta, uint64_t ino, uint64_t size, struct timespec now);
int meta_punch(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length,
               struct timespec now);

/* Makes a range of `to` share the extents and holes of a range of `from`, up to its end. It may
 * stop early to keep the call short; `cloned` is 0 only at the end of the file. */
int meta_clone(struct meta *meta, uint64_t from, uint64_t from_offset, uint64_t to,
               uint64_t to_offset, uint64_t length, struct timespec now, uint64_t *cloned);
