/* Changing a file's bytes, and making changes durable. */
#include <linux/falloc.h>

#include "commit/publisher.h"
#include "fs/dispatch.h"
#include "fs/filesystem.h"
#include "fs/interrupts.h"
#include "staging/staging.h"
#include "util/clock.h"

#define LONG_WRITE_BYTES (256 * KIB)

/* The kernel sends each write as it is made, and follows one that is O_SYNC with an fsync. */
void fs_write(fuse_req_t req, fuse_ino_t ino, const char *data, size_t bytes, off_t offset,
              struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct interruptible wait;
    struct error err = { 0 };
    int rc;

    (void)file;
    if (bytes > LONG_WRITE_BYTES)
        dispatcher_step_aside();
    fs->volume->user_io_ms = clock_ms();
    interruptible_begin(fs->interrupts, req, &fs->stop_writing, &wait);
    rc = staging_write(fs->volume, ino, (uint64_t)offset, data, bytes, clock_wall(), &wait.cancel,
                       &err);
    interruptible_end(req, &wait);
    if (rc < 0)
        reply_failure(req, rc, "write", ino, &err);
    else
        fuse_reply_write(req, bytes);
}

static int make_durable(struct volume *volume, const struct cancel *cancel, struct error *err)
{
    int rc;

    if (volume->settings.fsync != FSYNC_CLUSTER)
        return staging_fsync(volume, err);
    rc = volume_flush(volume, err);
    return rc < 0 ? rc : publisher_sync(volume, &(struct job){ .cancel = cancel }, err);
}

void fs_fsync(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct interruptible wait;
    struct error err = { 0 };
    int rc;

    (void)data_only, (void)file;
    dispatcher_step_aside();
    interruptible_begin(fs->interrupts, req, &fs->stop_writing, &wait);
    rc = fs->volume->follower ? 0 : make_durable(fs->volume, &wait.cancel, &err);
    interruptible_end(req, &wait);
    if (rc < 0)
        reply_failure(req, rc, "sync", ino, &err);
    else
        fuse_reply_err(req, 0);
}

/* Every write takes new space, so none can be set aside. It is still worth refusing a file that
 * plainly will not fit. */
static int check_room(struct filesystem *fs, uint64_t ino, uint64_t length)
{
    uint64_t total_bytes, free_bytes;
    struct inode inode;
    int rc = meta_inode_get(fs->meta, ino, &inode);

    staging_space(fs->volume, &total_bytes, &free_bytes);
    return rc == 0 && length > free_bytes + inode.mapped_bytes ? -ENOSPC : rc;
}

static int allocate(struct meta *meta, uint64_t ino, int mode, uint64_t offset, uint64_t length)
{
    struct timespec now = clock_wall();
    struct inode inode;
    int rc;

    meta_lock(meta);
    rc = meta_inode_get(meta, ino, &inode);
    if (rc == 0 && mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        rc = meta_punch(meta, ino, offset, length, now);
    if (rc == 0 && !(mode & FALLOC_FL_KEEP_SIZE) && offset + length > inode.size)
        rc = meta_truncate(meta, ino, offset + length, now);
    meta_unlock(meta);
    return rc;
}

void fs_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
                  struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    int rc = 0;

    (void)file;
    if (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        rc = -EOPNOTSUPP;
    else if (!(mode & FALLOC_FL_PUNCH_HOLE))
        rc = check_room(fs, ino, (uint64_t)length);
    if (rc == 0)
        rc = allocate(fs->meta, ino, mode, (uint64_t)offset, (uint64_t)length);
    reply_inode_result(req, rc);
}

void fs_copy_file_range(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                        struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                        struct fuse_file_info *to_file, size_t bytes, int flags)
{
    struct filesystem *fs = fuse_req_userdata(req);
    uint64_t done = 0, cloned = 1;
    int rc = flags == 0 ? 0 : -EINVAL;

    (void)from_file, (void)to_file;
    while (rc == 0 && cloned > 0 && done < bytes) {
        rc = meta_clone(fs->meta, from, (uint64_t)from_offset + done, to,
                        (uint64_t)to_offset + done, bytes - done, clock_wall(), &cloned);
        done += rc == 0 ? cloned : 0;
    }
    if (rc < 0 && done == 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_write(req, done);
}
