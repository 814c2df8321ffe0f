#include "fs/filesystem.h"

#include <inttypes.h>

#include "fs/interrupts.h"
#include "fs/notifier.h"
#include "staging/staging.h"
#include "util/log.h"
#include "util/mem.h"
#include "volume/cache/reader.h"
#include "volume/files/references.h"

#define EXACT_REFERENCES 3000000 /* about 32 MiB */
#define BACKGROUND_REQUESTS 64
#define FOREVER_SECONDS 1e9

/* The names that the kernel holds cannot be listed, so a follower that has replaced its whole
 * tree can only wait for them to expire. */
#define FOLLOWER_CACHE_SECONDS 1.0

/* What stat(2) suggests to programs for one read or write. */
#define PREFERRED_IO_BYTES (128 * KIB)

void reply_result(fuse_req_t req, int rc)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct error err;

    if (rc == -EIO) {
        meta_explain(fs->meta, rc, &err);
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
    if (rc != -EFBIG)
        log_error("cannot %s inode %" PRIu64 ": %s", action, ino, err->message);
    fuse_reply_err(req, rc == -ENOSPC || rc == -EDQUOT || rc == -EROFS || rc == -EFBIG ? -rc : EIO);
}

struct stat stat_from_inode(const struct inode *inode)
{
    return (struct stat){
        .st_ino = inode->ino,
        .st_mode = inode->mode,
        .st_nlink = inode->nlink,
        .st_uid = inode->uid,
        .st_gid = inode->gid,
        .st_rdev = inode->rdev,
        .st_size = (off_t)inode->size,
        .st_blksize = PREFERRED_IO_BYTES,
        .st_blocks = (blkcnt_t)div_round_up(inode->mapped_bytes, 512),
        .st_atim = inode->atime,
        .st_mtim = inode->mtime,
        .st_ctim = inode->ctime,
    };
}

struct fuse_entry_param entry_for_kernel(struct filesystem *fs, const struct inode *inode)
{
    references_add(fs->references, inode->ino, inode->has_xattrs || fs->volume->follower);
    return (struct fuse_entry_param){
        .ino = inode->ino,
        .attr = stat_from_inode(inode),
        .attr_timeout = fs->cache_seconds,
        .entry_timeout = fs->cache_seconds,
    };
}

bool caller_may_set_gid(fuse_req_t req, uint32_t gid)
{
    const struct fuse_ctx *caller = fuse_req_ctx(req);
    bool member = false;
    int capacity, count;
    gid_t *groups;

    if (caller->uid == 0 || caller->gid == gid)
        return true;
    capacity = fuse_req_getgroups(req, 0, NULL);
    if (capacity <= 0)
        return false;
    groups = xcalloc((size_t)capacity, sizeof(*groups));
    count = fuse_req_getgroups(req, capacity, groups);
    for (int i = 0; i < MIN(count, capacity); i++)
        member |= groups[i] == gid;
    free(groups);
    return member;
}

static void fs_init(void *context, struct fuse_conn_info *connection)
{
    /* The kernel must go on clearing set-ID bits itself, also when it truncates on opening; a
     * direct read can be interrupted only if it is synchronous; and one listing with attributes
     * is cheaper than a lookup for each name. */
    const unsigned unwanted = FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_ATOMIC_O_TRUNC |
                              FUSE_CAP_ASYNC_DIO | FUSE_CAP_READDIRPLUS_AUTO |
                              FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_SPLICE_READ;
    const unsigned wanted = FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK | FUSE_CAP_CACHE_SYMLINKS;

    (void)context;
    connection->want = (connection->want & ~unwanted) | (connection->capable & wanted);
    connection->max_readahead = READ_AHEAD_BYTES;
    connection->max_background = BACKGROUND_REQUESTS;
    connection->congestion_threshold = BACKGROUND_REQUESTS;
}

/* ENOSYS tells the kernel to open files and directories by itself from now on, and to keep their
 * caches. */
static void fs_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    (void)ino, (void)file;
    fuse_reply_err(req, ENOSYS);
}

static void fs_statfs(fuse_req_t req, fuse_ino_t ino)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct statvfs out = { .f_bsize = BLOCK_BYTES, .f_frsize = BLOCK_BYTES };
    uint64_t total_bytes, free_bytes;
    struct meta_totals totals;
    int rc = meta_totals(fs->meta, &totals);

    (void)ino;
    if (rc < 0) {
        reply_result(req, rc);
        return;
    }
    staging_space(fs->volume, &total_bytes, &free_bytes);
    out.f_blocks = total_bytes / BLOCK_BYTES;
    out.f_bfree = out.f_bavail = free_bytes / BLOCK_BYTES;
    /* Inodes are not rationed, so suggest one for each free block. */
    out.f_ffree = out.f_favail = out.f_bfree;
    out.f_files = totals.inodes + out.f_ffree;
    out.f_namemax = META_NAME_MAX;
    fuse_reply_statfs(req, &out);
}

const struct fuse_lowlevel_ops filesystem_operations = {
    .init = fs_init,
    .statfs = fs_statfs,
    .open = fs_open,
    .opendir = fs_open,
    .lookup = fs_lookup,
    .forget = fs_forget,
    .mknod = fs_mknod,
    .mkdir = fs_mkdir,
    .symlink = fs_symlink,
    .create = fs_create,
    .link = fs_link,
    .unlink = fs_unlink,
    .rmdir = fs_rmdir,
    .rename = fs_rename,
    .readdirplus = fs_readdirplus,
    .getattr = fs_getattr,
    .setattr = fs_setattr,
    .readlink = fs_readlink,
    .getxattr = fs_getxattr,
    .listxattr = fs_listxattr,
    .setxattr = fs_setxattr,
    .removexattr = fs_removexattr,
    .read = fs_read,
    .lseek = fs_lseek,
    .write = fs_write,
    .fsync = fs_fsync,
    .fsyncdir = fs_fsync,
    .fallocate = fs_fallocate,
    .copy_file_range = fs_copy_file_range,
};

/* A failure leaves the inode to the next mount, and the database reports it by itself. */
static void release_inode(void *context, uint64_t ino)
{
    meta_inode_release(context, ino);
}

void filesystem_open(struct filesystem *fs, struct volume *volume, struct fuse_session *session)
{
    fs->volume = volume;
    fs->meta = volume->meta;
    fs->cache_seconds = volume->follower ? FOLLOWER_CACHE_SECONDS : FOREVER_SECONDS;
    fs->reader = reader_new(volume);
    fs->reads = read_queue_new();
    fs->references = references_new(EXACT_REFERENCES, release_inode, volume->meta);
    fs->interrupts = interrupts_new();
    fs->notifier = notifier_new(session, fs->references);
}

/* syncfs(2) would start the same writes, but not wait for them. */
void filesystem_write_back(struct filesystem *fs)
{
    cancel_raise(&fs->stop_reading);
    if (!fs->volume->follower)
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
    references_free(fs->references);
    read_queue_free(fs->reads);
    reader_free(fs->reader);
}
