/* Finding, making, moving and removing names. */
#include <stdio.h>

#include "fs/filesystem.h"
#include "fs/notifier.h"
#include "fs/xattrs.h"
#include "meta/acl.h"
#include "util/clock.h"
#include "volume/files/references.h"

/* Ends the meta_lock() under which `inode` was read. `file` is for a create. */
static void unlock_and_reply(fuse_req_t req, int rc, const struct inode *inode,
                             struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct fuse_entry_param entry;

    if (rc == 0)
        entry = entry_for_kernel(fs, inode);
    meta_unlock(fs->meta);
    if (rc != 0)
        reply_result(req, rc);
    else if ((file ? fuse_reply_create(req, &entry, file) : fuse_reply_entry(req, &entry)) != 0)
        references_drop(fs->references, entry.ino, 1);
}

void fs_lookup(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct inode inode;
    int rc;

    meta_lock(fs->meta);
    rc = strlen(name) > META_NAME_MAX ? -ENAMETOOLONG : meta_lookup(fs->meta, dir, name, &inode);
    if (rc != -ENOENT) {
        unlock_and_reply(req, rc, &inode, NULL);
        return;
    }
    meta_unlock(fs->meta);
    /* An entry without an inode, so that the kernel remembers the absence. */
    fuse_reply_entry(req, &(struct fuse_entry_param){ .entry_timeout = fs->cache_seconds });
}

void fs_forget(fuse_req_t req, fuse_ino_t ino, uint64_t count)
{
    struct filesystem *fs = fuse_req_userdata(req);

    references_drop(fs->references, ino, count);
    fuse_reply_none(req);
}

/* A directory passes on its group if it is set-group-ID, and its default ACL replaces the umask. */
static void settle_mode(fuse_req_t req, const struct inode *parent, const struct buffer *acl,
                        struct inode *inode)
{
    const struct fuse_ctx *caller = fuse_req_ctx(req);
    uint32_t denied = acl->size > 0 ? ~acl_permissions(acl) : caller->umask;

    inode->uid = caller->uid;
    inode->gid = parent->mode & S_ISGID ? parent->gid : caller->gid;
    if (S_ISDIR(inode->mode))
        inode->mode |= parent->mode & S_ISGID;
    else if (inode->mode & S_ISGID && inode->mode & S_IXGRP && !caller_may_set_gid(req, inode->gid))
        inode->mode &= ~(uint32_t)S_ISGID;
    if (!S_ISLNK(inode->mode))
        inode->mode &= ~(denied & ACCESSPERMS);
}

static void make(fuse_req_t req, fuse_ino_t dir, const char *name, const char *target,
                 struct inode inode, struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct timespec now = clock_wall();
    struct buffer acl = { 0 };
    struct inode parent;
    int rc;

    meta_lock(fs->meta);
    rc = meta_inode_get(fs->meta, dir, &parent);
    if (rc == 0 && !target)
        rc = xattrs_load_acl(fs->meta, &parent, ACL_DEFAULT_NAME, &acl);
    if (rc == 0) {
        settle_mode(req, &parent, &acl, &inode);
        rc = meta_make(fs->meta, dir, name, target, now, &inode);
    }
    if (rc == 0 && acl.size > 0)
        rc = xattrs_inherit(fs->meta, &inode, &acl, now);
    buffer_free(&acl);
    unlock_and_reply(req, rc, &inode, file);
}

void fs_mknod(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode, dev_t rdev)
{
    make(req, dir, name, NULL, (struct inode){ .mode = mode, .rdev = rdev }, NULL);
}

void fs_mkdir(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode)
{
    make(req, dir, name, NULL, (struct inode){ .mode = S_IFDIR | (mode & ALLPERMS) }, NULL);
}

void fs_symlink(fuse_req_t req, const char *target, fuse_ino_t dir, const char *name)
{
    make(req, dir, name, target, (struct inode){ .mode = S_IFLNK | ACCESSPERMS }, NULL);
}

void fs_create(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode,
               struct fuse_file_info *file)
{
    file->keep_cache = 1;
    make(req, dir, name, NULL, (struct inode){ .mode = S_IFREG | (mode & ALLPERMS) }, file);
}

void fs_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t dir, const char *name)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct inode inode;
    int rc;

    meta_lock(fs->meta);
    rc = meta_link(fs->meta, ino, dir, name, clock_wall(), &inode);
    unlock_and_reply(req, rc, &inode, NULL);
}

static void remove_name(fuse_req_t req, fuse_ino_t dir, const char *name, bool directory)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct inode inode;
    int rc = meta_unlink(fs->meta, dir, name, directory, clock_wall(), &inode);

    if (rc == 0 && inode.nlink == 0)
        references_orphan(fs->references, inode.ino);
    reply_result(req, rc);
}

void fs_unlink(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    remove_name(req, dir, name, false);
}

void fs_rmdir(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    remove_name(req, dir, name, true);
}

/* The kernel's copy of a directory's listing includes "..". */
static void drop_listing(struct filesystem *fs, fuse_ino_t dir, const char *name)
{
    struct inode inode;

    if (meta_lookup(fs->meta, dir, name, &inode) == 0 && S_ISDIR(inode.mode))
        notifier_drop_pages(fs->notifier, inode.ino, 0, 0);
}

void fs_rename(fuse_req_t req, fuse_ino_t dir, const char *name, fuse_ino_t new_dir,
               const char *new_name, unsigned flags)
{
    struct filesystem *fs = fuse_req_userdata(req);
    enum rename_mode mode = flags == RENAME_EXCHANGE    ? META_RENAME_EXCHANGE
                            : flags == RENAME_NOREPLACE ? META_RENAME_NOREPLACE
                                                        : META_RENAME_REPLACE;
    struct inode replaced;
    int rc = -EINVAL;

    if (flags == 0 || mode != META_RENAME_REPLACE)
        rc = meta_rename(fs->meta, dir, name, new_dir, new_name, mode, clock_wall(), &replaced);
    if (rc == 0 && replaced.ino != 0 && replaced.nlink == 0)
        references_orphan(fs->references, replaced.ino);
    if (rc == 0 && dir != new_dir) {
        drop_listing(fs, new_dir, new_name);
        if (mode == META_RENAME_EXCHANGE)
            drop_listing(fs, dir, name);
    }
    reply_result(req, rc);
}
