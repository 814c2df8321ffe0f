#include "fs/filesystem.h"

#include <stdlib.h>

#include "fs/interrupts.h"
#include "fs/notifier.h"
#include "util/log.h"
#include "util/mem.h"

#define FOREVER_SECONDS 1e9

/* The names that the kernel holds cannot be listed, so a follower that has replaced its whole
 * tree can only wait for them to expire. */
#define FOLLOWER_CACHE_SECONDS 1.0

struct files *files_of(fuse_req_t req)
{
    return ((struct filesystem *)fuse_req_userdata(req))->files;
}

static bool is_in_group(void *req, uint32_t gid)
{
    int capacity = fuse_req_getgroups(req, 0, NULL), count;
    bool member = false;
    gid_t *groups;

    if (capacity <= 0)
        return false;
    groups = xcalloc((size_t)capacity, sizeof(*groups));
    count = fuse_req_getgroups(req, capacity, groups);
    for (int i = 0; i < MIN(count, capacity); i++)
        member |= groups[i] == gid;
    free(groups);
    return member;
}

struct caller caller_of(fuse_req_t req)
{
    const struct fuse_ctx *context = fuse_req_ctx(req);

    return (struct caller){ context->uid, context->gid, context->umask, is_in_group, req };
}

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

static bool is_for_programs(int rc)
{
    return rc == -ENOSPC || rc == -EDQUOT || rc == -EROFS || rc == -EFBIG || rc == -EPERM;
}

void reply_failure(fuse_req_t req, int rc, const char *action, uint64_t ino,
                   const struct error *err)
{
    struct filesystem *fs = fuse_req_userdata(req);

    if (rc == -EINTR) {
        fuse_reply_err(req, cancelled(&fs->stop_reading) ? EIO : EINTR);
        return;
    }
    /* These are no fault of the volume, and the caller is told them. */
    if (rc != -EFBIG && rc != -EPERM && rc != -EDQUOT) {
        char *path = files_path(fs->files, ino);

        log_error("cannot %s %s: %s", action, path ? path : "an open file", err->message);
        free(path);
    }
    fuse_reply_err(req, is_for_programs(rc) ? -rc : EIO);
}

void filesystem_open(struct filesystem *fs, struct files *files, struct fuse_session *session)
{
    fs->files = files;
    fs->session = session;
    fs->cache_seconds = files_follow(files) ? FOLLOWER_CACHE_SECONDS : FOREVER_SECONDS;
    fs->reads = read_queue_new();
    fs->interrupts = interrupts_new();
    fs->notifier = notifier_new(
        session, files, files_follow(files) ? (int64_t)(FOLLOWER_CACHE_SECONDS * SECOND_MS) : 0);
    files_set_client(files,
                     &(struct files_client){ fs->notifier, notifier_changed, notifier_drop_pages,
                                             notifier_drop_name, notifier_await });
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
