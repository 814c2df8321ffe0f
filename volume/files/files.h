/* A volume's files, for a front end such as FUSE, or for a test.
 *
 * (1) Each call that gives the client an inode by name also gives it a reference. An inode that has
 *     lost its last name, an orphan, lives until the client has given all of those back.
 * (2) A volume that cannot publish refuses every change with -EROFS: a follower, one that is open
 *     for inspection, and one that is known to be stale.
 * (3) The client checks permissions. Here they are only stored and inherited.
 * (4) A change that an inode's flags forbid gives -EPERM. The client keeps a change of the flags
 *     apart from other changes to that inode, as the kernel does.
 * (5) Snapshots are read like any file; see META_SNAPSHOTS_DIR. A change there gives -EROFS.
 *
 * Calls return 0 or the negative errno value of the system call of the same name. One that takes an
 * inode gives -ENOENT if that is gone, which a client with a reference sees only on a follower.
 *
 * Locking: any thread may call. */
#pragma once

#include <sys/statvfs.h>

#include "meta/flags.h"
#include "meta/tree.h"
#include "volume/cache/reader.h"

struct files;

/* For a client that caches. Its functions, but for `changed`, are called without any lock. */
struct files_client {
    void *context;

    /* The tree has changed without the client's doing: the `name` in directory `ino`, or without a
     * name the inode itself. An ino of 0 stands for every inode. It must not wait for a call into
     * this interface, since it may be called from one. */
    void (*changed)(void *context, uint64_t ino, const char *name);

    /* Writes back and drops what the client has cached of a range, now. A length of 0 is all. */
    void (*drop_cached)(void *context, uint64_t ino, uint64_t offset, uint64_t length);

    /* Drops what the client knows of a name, be it that there is no such name, now. */
    void (*drop_name)(void *context, uint64_t dir, const char *name);

    /* Returns once the cache holds nothing that was reported as changed, or when cancelled. */
    void (*await_dropped)(void *context, const struct cancel *cancel);
};

/* Call it before volume_start(). */
void files_set_client(struct files *files, const struct files_client *client);

/* Tells the client of a change that was made past this interface; see `changed`. */
void files_invalidate(struct files *files, uint64_t ino, const char *name);

/* Waits until the client shows every change so far. The client may first have to finish its calls
 * into this interface, so call it from none of them, and without any lock. */
int files_await_client(struct files *files, const struct cancel *cancel, struct error *err);

/* Whether the tree follows a writer elsewhere. */
bool files_follow(const struct files *files);

/* The state directory's absolute path. */
const char *files_state_dir(const struct files *files);

/* 0, or -EROFS with the reason; see (2). Every change begins with this. `err` may be NULL. */
int files_check_writable(struct files *files, struct error *err);

/* Asks the nodes, for a few seconds at most, whether the state directory is stale: -ESTALE if it
 * is, and -EHOSTUNREACH if too few answer to tell. */
int files_check_current(struct files *files, struct error *err);

/* One of its paths from the root, escaped for a message and to be freed; NULL if it has none. */
char *files_path(struct files *files, uint64_t ino);

/* Puts the failure of a call that takes no `struct error` into words. Returns rc. */
int files_explain(struct files *files, int rc, struct error *err);

/* For the volume, within the limits of any quotas over that inode. */
int files_statfs(struct files *files, uint64_t ino, struct statvfs *out);
struct cache_status files_cache_status(struct files *files);

/* ---- Names. The first four give references. ---- */

/* "." and ".." work too, without an earlier lookup, and "." on any kind of inode but an orphan.
 * So a number is all that a file handle needs. */
int files_lookup(struct files *files, uint64_t dir, const char *name, struct inode *out);

/* Takes the mode and rdev from `inode`, and fills it in. `target` is a symlink's. Without a `name`
 * it makes an orphan, as O_TMPFILE does. An orphan can be linked. */
int files_make(struct files *files, const struct caller *caller, uint64_t dir, const char *name,
               const char *target, struct inode *inode);
int files_link(struct files *files, uint64_t ino, uint64_t dir, const char *name,
               struct inode *out);

/* Visits the entries after a cookie, which is 0 at first. An entry keeps its cookie whatever
 * becomes of the others. The visitor returns true to take the entry, or false to end the listing;
 * it must not call this interface. "." and ".." come first, with only their ino and type, and
 * without a reference. */
#define FILES_LAST_DOT_COOKIE 2
typedef bool files_entry_fn(void *context, const char *name, uint64_t cookie,
                            const struct inode *inode);
int files_list(struct files *files, uint64_t dir, uint64_t after_cookie, files_entry_fn *take,
               void *context);

/* unlink, or rmdir with `directory`. */
int files_unlink(struct files *files, uint64_t dir, const char *name, bool directory);
int files_rename(struct files *files, uint64_t dir, const char *name, uint64_t new_dir,
                 const char *new_name, enum rename_mode mode);

/* The same, and leaves a whiteout under the old name; see meta_rename_whiteout(). */
int files_rename_whiteout(struct files *files, const struct caller *caller, uint64_t dir,
                          const char *name, uint64_t new_dir, const char *new_name,
                          enum rename_mode mode);

/* ---- References ---- */

void files_forget(struct files *files, uint64_t ino, uint64_t count);

/* Visits at least every inode to which the client has a reference, without any lock. */
void files_each_referenced(struct files *files, void (*visit)(void *context, uint64_t ino),
                           void *context);

/* Deletes all orphans, whatever their references: for before a client comes and after it has gone.
 * On a volume that refuses changes it leaves them, and succeeds. */
int files_delete_orphans(struct files *files, struct error *err);

/* For a client that has ended, before the last flush. Without it the next client's inode numbers
 * begin after a gap, as they must after a crash. */
int files_release_numbers(struct files *files, struct error *err);

/* ---- Attributes ---- */

int files_getattr(struct files *files, uint64_t ino, struct inode *out);

/* Takes the `fields`, of enum inode_field, from `inode`, and then fills it in. */
int files_setattr(struct files *files, uint64_t ino, unsigned fields, struct inode *inode);
int files_readlink(struct files *files, uint64_t ino, char target[META_SYMLINK_MAX + 1]);

/* Extended attributes, in the namespaces that ext4 has. The first two append to `out`. */
int files_getxattr(struct files *files, uint64_t ino, const char *name, struct buffer *out);
int files_listxattr(struct files *files, const struct caller *caller, uint64_t ino,
                    struct buffer *out);
int files_setxattr(struct files *files, const struct caller *caller, uint64_t ino, const char *name,
                   const void *value, size_t bytes, int flags);
int files_removexattr(struct files *files, uint64_t ino, const char *name);

/* The flags are of enum inode_flag. Only root can change them. */
int files_get_flags(struct files *files, uint64_t ino, unsigned *flags);
int files_set_flags(struct files *files, const struct caller *caller, uint64_t ino, unsigned flags);

/* Whether any inode ever had flags, and whether this one's allow an open(2) with `open_flags`. */
bool files_use_flags(const struct files *files);
int files_check_open(struct files *files, uint64_t ino, int open_flags);

/* ---- Data. The calls that can be cancelled may wait for the nodes. ---- */

/* volume/cache/reader.h describes the request. Call files_read_end() whatever the result. */
int files_read(struct files *files, struct file_read *reading, struct error *err);
void files_read_end(struct files *files, struct file_read *reading);

/* Writes all of the bytes, or none. */
int files_write(struct files *files, uint64_t ino, uint64_t offset, const void *data, size_t bytes,
                const struct cancel *cancel, struct error *err);

/* Makes every change so far durable: in the state directory, and on the nodes too if the setting
 * `fsync` says so. */
int files_fsync(struct files *files, const struct cancel *cancel, struct error *err);

/* For a client that has ended. Returns 0 once every change is on the nodes; -ESTALE if the state
 * directory is stale. */
int files_publish(struct files *files, const struct cancel *cancel, struct error *err);

/* How much written data is not yet on the nodes. */
uint64_t files_staged_bytes(struct files *files);

/* `mode` is that of fallocate(2). No space is reserved. */
int files_fallocate(struct files *files, uint64_t ino, int mode, uint64_t offset, uint64_t length);

/* Makes a range of `to` share the data of a range of `from`, up to the end of that file. A failure
 * after some bytes were shared only makes *cloned short. */
int files_clone(struct files *files, uint64_t from, uint64_t from_offset, uint64_t to,
                uint64_t to_offset, uint64_t length, uint64_t *cloned);

/* Moves *offset as lseek(2) does. `whence` is SEEK_DATA or SEEK_HOLE. */
int files_seek(struct files *files, uint64_t ino, int whence, uint64_t *offset);
