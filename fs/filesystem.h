/* Translates between the kernel's FUSE requests and volume/files/, through libfuse's low-level
 * interface.
 *
 * The kernel checks permissions, keeps locks, and caches names, attributes and data for as long as
 * it likes, since every change goes through it. Nothing is kept for an open file: a request names
 * an inode, which lives until the kernel has forgotten it. */
#pragma once

#include <fuse_lowlevel.h>

#include "volume/files/files.h"

#define READ_AHEAD_BYTES (4 * MIB) /* the kernel's, on top of ours */

struct filesystem {
    struct files *files;
    struct fuse_session *session;
    struct read_queue *reads;
    struct interrupts *interrupts;
    struct notifier *notifier;
    struct cancel stop_reading, stop_writing;
    double cache_seconds;
    bool dirsync, closesync; /* the mount options, which the kernel leaves to the filesystem */
};

/* Each answers one request, on any of the dispatcher's threads. */
extern const struct fuse_lowlevel_ops filesystem_operations;

/* `fs` is the session's user data. Opening starts threads, and must precede volume_start(). */
void filesystem_open(struct filesystem *fs, struct files *files, struct fuse_session *session);

/* Ends reading, and has the kernel send what programs have stored into shared mappings. */
void filesystem_write_back(struct filesystem *fs);

/* Makes waiting requests give up. Call it while requests are still served, if any can come. */
void filesystem_stop(struct filesystem *fs);
void filesystem_close(struct filesystem *fs);

struct files *files_of(fuse_req_t req);
struct caller caller_of(fuse_req_t req);
struct stat stat_of(const struct inode *inode);

/* Replies with 0 or a negative errno value. */
void reply_result(fuse_req_t req, int rc);

/* The same for a request that names an inode: if that is gone, the reply is ESTALE. */
void reply_inode_result(fuse_req_t req, int rc);

/* Replies with a failure that has an explanation, and logs that unless it is routine. */
void reply_failure(fuse_req_t req, int rc, const char *action, uint64_t ino,
                   const struct error *err);

/* ioctl.c */
void fs_ioctl(fuse_req_t req, fuse_ino_t ino, unsigned command, void *address,
              struct fuse_file_info *file, unsigned flags, const void *in, size_t in_bytes,
              size_t out_bytes);

/* reads.c */
struct read_queue *read_queue_new(void);
void read_queue_free(struct read_queue *queue);
void fs_read(fuse_req_t req, fuse_ino_t ino, size_t bytes, off_t offset,
             struct fuse_file_info *file);
