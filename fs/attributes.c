/* An inode's mode, owners, size and times. */
#include "fs/filesystem.h"
#include "fs/xattrs.h"
#include "util/clock.h"

static void reply_attributes(fuse_req_t req, int rc, const struct inode *inode)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct stat attributes;

    if (rc < 0) {
        reply_inode_result(req, rc);
        return;
    }
    attributes = stat_from_inode(inode);
    fuse_reply_attr(req, &attributes, fs->cache_seconds);
}

void fs_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct inode inode;

    (void)file;
    reply_attributes(req, meta_inode_get(fs->meta, ino, &inode), &inode);
}

static void apply(struct inode *inode, const struct stat *wanted, int fields, struct timespec now)
{
    if (fields & FUSE_SET_ATTR_MODE)
        inode->mode = (inode->mode & S_IFMT) | (wanted->st_mode & ALLPERMS);
    if (fields & FUSE_SET_ATTR_UID)
        inode->uid = wanted->st_uid;
    if (fields & FUSE_SET_ATTR_GID)
        inode->gid = wanted->st_gid;
    if (fields & FUSE_SET_ATTR_ATIME)
        inode->atime = fields & FUSE_SET_ATTR_ATIME_NOW ? now : wanted->st_atim;
    if (fields & FUSE_SET_ATTR_MTIME)
        inode->mtime = fields & FUSE_SET_ATTR_MTIME_NOW ? now : wanted->st_mtim;
    else if (fields & FUSE_SET_ATTR_SIZE)
        inode->mtime = now;
    inode->ctime = now;
}

void fs_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *wanted, int fields,
                struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct timespec now = clock_wall();
    struct inode inode;
    int rc = 0;

    (void)file;
    meta_lock(fs->meta);
    if (fields & FUSE_SET_ATTR_SIZE)
        rc = meta_truncate(fs->meta, ino, (uint64_t)wanted->st_size, now);
    if (rc == 0)
        rc = meta_inode_get(fs->meta, ino, &inode);
    if (rc == 0) {
        apply(&inode, wanted, fields, now);
        if (fields & FUSE_SET_ATTR_MODE)
            rc = xattrs_follow_mode(fs->meta, &inode, now);
    }
    if (rc == 0)
        rc = meta_inode_update(fs->meta, &inode);
    meta_unlock(fs->meta);
    reply_attributes(req, rc, &inode);
}

void fs_readlink(fuse_req_t req, fuse_ino_t ino)
{
    struct filesystem *fs = fuse_req_userdata(req);
    char target[META_SYMLINK_MAX + 1];
    int rc = meta_readlink(fs->meta, ino, target);

    if (rc < 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_readlink(req, target);
}
