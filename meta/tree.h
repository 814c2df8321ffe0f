/* Inodes, names, extended attributes and extents. meta/meta.h has the common rules.
 *
 * Each call is a whole operation: nobody sees a part of it.
 * Errors are those of the system call of the same name. Nothing here checks permissions.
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
#define META_LOCATE_MAX 256

/* The directory of meta/snapshots.h. From a volume's first snapshot on, a lookup finds it in the
 * root, unless an entry has that name. No listing shows it. */
#define META_SNAPSHOTS_NAME ".snapshots"
#define META_SNAPSHOTS_DIR (UINT64_C(1) << 62)

/* True of that directory and of all within it. */
static inline bool meta_is_read_only(uint64_t ino)
{
    return ino >= META_SNAPSHOTS_DIR;
}

struct inode {
    uint64_t ino;
    uint32_t mode, uid, gid, nlink;
    uint64_t rdev;
    uint64_t size;
    uint64_t mapped_bytes; /* covered by extents */
    uint64_t parent;       /* of a directory */
    struct timespec atime, mtime, ctime;
    struct timespec btime; /* when it was made; all zeros if that is not known */
    bool has_xattrs;
};

static inline bool inode_has_btime(const struct inode *inode)
{
    return inode->btime.tv_sec != 0 || inode->btime.tv_nsec != 0;
}

/* The user for whom an operation is done. */
struct caller {
    uint32_t uid, gid, umask;

    /* Whether `gid` is among the user's supplementary groups; NULL if there are none. */
    bool (*in_group)(void *context, uint32_t gid);
    void *context;
};

int meta_inode_get(struct meta *meta, uint64_t ino, struct inode *out);

enum inode_field {
    SET_MODE = 1 << 0, /* the access ACL follows */
    SET_UID = 1 << 1,
    SET_GID = 1 << 2,
    SET_SIZE = 1 << 3,
    SET_ATIME = 1 << 4, /* in either time, a tv_nsec of UTIME_NOW stands for `now` */
    SET_MTIME = 1 << 5,
};

/* Takes those `fields` from `inode`, and then fills it in. */
int meta_setattr(struct meta *meta, uint64_t ino, unsigned fields, struct timespec now,
                 struct inode *inode);

/* Sets the access ACL (meta/acl.h), and the mode that follows from it. */
int meta_access_acl_set(struct meta *meta, const struct caller *caller, uint64_t ino,
                        const struct buffer *acl, struct timespec now);

/* An inode outlives its last name, for those who hold it open. This drops it if it has none. */
int meta_inode_release(struct meta *meta, uint64_t ino);

/* Drops all such inodes; for the start and the end of a mount. */
int meta_inodes_release_all(struct meta *meta);

int meta_lookup(struct meta *meta, uint64_t dir, const char *name, struct inode *out);

/* Takes mode, uid, gid and rdev from `inode` and fills in the rest. `target` is a symlink's.
 * A regular file needs no `name`: it is then as if unlinked. meta_link() can name any such file. */
int meta_make(struct meta *meta, uint64_t dir, const char *name, const char *target,
              struct timespec now, struct inode *inode);

/* The same for a user. The owners, the mode and the ACLs follow from the caller and from the
 * directory, by the rules of POSIX. */
int meta_make_as(struct meta *meta, const struct caller *caller, uint64_t dir, const char *name,
                 const char *target, struct timespec now, struct inode *inode);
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

/* The same, and gives the old name to a whiteout that `caller` owns, unless that is NULL. A
 * whiteout is the character device 0:0, by which an overlay hides a name of its lower layers. */
int meta_rename_whiteout(struct meta *meta, const struct caller *caller, uint64_t dir,
                         const char *name, uint64_t new_dir, const char *new_name,
                         enum rename_mode mode, struct timespec now, struct inode *replaced);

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

/* Visits up to META_LOCATE_MAX of them, each with its object, and gives the file's size. */
struct meta_object;
typedef int meta_located_fn(void *context, const struct extent *extent,
                            const struct meta_object *object);
int meta_locate(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length,
                meta_located_fn *visit, void *context, uint64_t *size);

/* Maps the range, merging it with a neighbour where it can, and grows the file to cover it. */
int meta_write(struct meta *meta, uint64_t ino, const struct extent *extent, struct timespec now);
int meta_truncate(struct meta *meta, uint64_t ino, uint64_t size, struct timespec now);
int meta_punch(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length,
               struct timespec now);

enum allocate_flag {
    ALLOCATE_PUNCH = 1 << 0, /* the range becomes a hole */
    ALLOCATE_GROW = 1 << 1,  /* the file grows to cover the range */
};

int meta_allocate(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length, unsigned flags,
                  struct timespec now);

/* Makes a range of `to` share the extents and holes of a range of `from`, up to its end. It may
 * stop early to keep the call short; `cloned` is 0 only at the end of the file. */
int meta_clone(struct meta *meta, uint64_t from, uint64_t from_offset, uint64_t to,
               uint64_t to_offset, uint64_t length, struct timespec now, uint64_t *cloned);
