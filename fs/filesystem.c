#include "fs/filesystem.h"

#include <stdlib.h>

#include "fs/interrupts.h"
#include "fs/notifier.h"
#include "util/log.h"

#define FOREVER_SECONDS 1e9

/* The names that the kernel holds cannot be listed, so a follower that has replaced its whole
 * tree can only wait for them to expire. */
#define FOLLOWER_CACHE_SECONDS 1.0

void reply_result(fuse_req_t req, int rc)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct error err;

    if (rc == -EIO) {
        files_explain(fs->files, rc, &err);
        log_error("%s", err.message);
    }
    fuse_reply_err(req, -rc);
}

void reply_inode_result(fuse_req_t req, int rc)
{
    reply_result(req, rc == -ENOENT ? -ESTALE : rc);
}

void reply_failure(fuse_req_t req, int rc, const char *action, uint64_t ino,
                   const struct error *err)
{
    struct filesystem *fs = fuse_req_userdata(req);

    if (rc == -EINTR) {
        fuse_reply_err(req, cancelled(&fs->stop_reading) ? EIO : EINTR);
        return;
    }
    if (rc != -EFBIG) {
        char *path = files_path(fs->files, ino);

        log_error("cannot %s %s: %s", action, path ? path : "an open file", err->message);
        free(path);
    }
    fuse_reply_err(req, rc == -ENOSPC || rc == -EDQUOT || rc == -EROFS || rc == -EFBIG ? -rc : EIO);
}

void filesystem_open(struct filesystem *fs, struct files *files, struct fuse_session *session)
{
    fs->files = files;
    fs->cache_seconds = files_follow(files) ? FOLLOWER_CACHE_SECONDS : FOREVER_SECONDS;
    fs->reads = read_queue_new();
    fs->interrupts = interrupts_new();
    fs->notifier = notifier_new(session, files);
    files_set_client(files,
                     &(struct files_client){ fs->notifier, notifier_changed, notifier_drop_pages });
}

/* syncfs(2) would start the same writes, but not wait for them. */
void filesystem_write_back(struct filesystem *fs)
{
    cancel_raise(&fs->stop_reading);
    if (!files_follow(fs->files))
        notifier_drop_all(fs->notifier);
}

void filesystem_stop(struct filesystem *fs)
{
    cancel_raise(&fs->stop_reading);
    cancel_raise(&fs->stop_writing);
    notifier_stop(fs->notifier);
}

void filesystem_close(struct filesystem *fs)
{
    notifier_free(fs->notifier);
    interrupts_free(fs->interrupts);
    read_queue_free(fs->reads);
}
