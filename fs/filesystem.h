/* A volume as the kernel sees it, through libfuse's low-level interface.
 *
 * The kernel checks permissions, keeps locks, and caches names, attributes and data for as long as
 * it likes, since every change goes through it. Files are never opened or closed here: a request
 * names an inode, which lives until the kernel has forgotten it.
 *
 * Each fs_* function answers the request of the same name, on any of the dispatcher's threads. */
#pragma once

#include <fuse_lowlevel.h>

#include "meta/tree.h"
#include "volume/volume.h"

#define READ_AHEAD_BYTES (4 * MIB) /* the kernel's, on top of ours */
#define BLOCK_BYTES 4096

struct filesystem {
    struct volume *volume;
    struct meta *meta;
    struct reader *reader;
    struct read_queue *reads;
    struct references *references;
    struct interrupts *interrupts;
    struct notifier *notifier;
    struct cancel stop_reading, stop_writing;
    double cache_seconds;
};

extern const struct fuse_lowlevel_ops filesystem_operations;

/* `fs` is the session's user data. Opening starts threads. */
void filesystem_open(struct filesystem *fs, struct volume *volume, struct fuse_session *session);

/* Ends reading, and has the kernel send what programs have stored into shared mappings. */
void filesystem_write_back(struct filesystem *fs);

/* Makes waiting requests give up. Call it while requests are still served, if any can come. */
void filesystem_stop(struct filesystem *fs);
void filesystem_close(struct filesystem *fs);

/* Replies with the result of a call into meta/. */
void reply_result(fuse_req_t req, int rc);

/* The same for a call that names an inode, which only a follower can find gone. */
void reply_inode_result(fuse_req_t req, int rc);

/* Replies with a failure that has an explanation, and logs that unless it is routine. */
void reply_failure(fuse_req_t req, int rc, const char *action, uint64_t ino,
                   const struct error *err);

struct stat stat_from_inode(const struct inode *inode);

/* Counts the reference that the reply will give the kernel. Call it under the meta_lock() under
 * which the inode was read. */
struct fuse_entry_param entry_for_kernel(struct filesystem *fs, const struct inode *inode);

/* Whether the caller may give a file of that group the set-group-ID bit. */
bool caller_may_set_gid(fuse_req_t req, uint32_t gid);

/* names.c */
void fs_lookup(fuse_req_t req, fuse_ino_t dir, const char *name);
void fs_forget(fuse_req_t req, fuse_ino_t ino, uint64_t count);
void fs_mknod(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode, dev_t rdev);
void fs_mkdir(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode);
void fs_symlink(fuse_req_t req, const char *target, fuse_ino_t dir, const char *name);
void fs_create(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode,
               struct fuse_file_info *file);
void fs_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t dir, const char *name);
void fs_unlink(fuse_req_t req, fuse_ino_t dir, const char *name);
void fs_rmdir(fuse_req_t req, fuse_ino_t dir, const char *name);
void fs_rename(fuse_req_t req, fuse_ino_t dir, const char *name, fuse_ino_t new_dir,
               const char *new_name, unsigned flags);

/* listing.c */
void fs_readdirplus(fuse_req_t req, fuse_ino_t dir, size_t bytes, off_t offset,
                    struct fuse_file_info *file);

/* attributes.c */
void fs_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file);
void fs_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *wanted, int fields,
                struct fuse_file_info *file);
void fs_readlink(fuse_req_t req, fuse_ino_t ino);

/* xattrs.c */
void fs_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t capacity);
void fs_listxattr(fuse_req_t req, fuse_ino_t ino, size_t capacity);
void fs_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value, size_t bytes,
                 int flags);
void fs_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name);

/* reads.c */
struct read_queue *read_queue_new(void);
void read_queue_free(struct read_queue *queue);
void fs_read(fuse_req_t req, fuse_ino_t ino, size_t bytes, off_t offset,
             struct fuse_file_info *file);

/* holes.c */
void fs_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence,
              struct fuse_file_info *file);

/* writes.c */
void fs_write(fuse_req_t req, fuse_ino_t ino, const char *data, size_t bytes, off_t offset,
              struct fuse_file_info *file);
void fs_fsync(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *file);
void fs_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
                  struct fuse_file_info *file);
void fs_copy_file_range(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                        struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                        struct fuse_file_info *to_file, size_t bytes, int flags);
