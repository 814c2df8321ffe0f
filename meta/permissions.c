/* The operations that keep an inode's mode, owners and ACLs consistent with one another. Each makes
 * all its checks before its first change. */
#include "meta/acl.h"
#include "meta/internal.h"

/* Leaves `out` empty if the inode has no ACL of that name. */
static int load_acl(struct meta *meta, const struct inode *inode, const char *name,
                    struct buffer *out)
{
    int rc = inode->has_xattrs ? meta_xattr_get(meta, inode->ino, name, out) : -ENODATA;

    if (rc == 0 && !acl_is_valid(out))
        return -EINVAL;
    return rc == -ENODATA ? 0 : rc;
}

/* The caller saves the inode. */
static int put_acl(struct meta *meta, struct inode_row *row, const char *name,
                   const struct buffer *acl)
{
    return db_xattr_put(meta, row, name, acl->data, acl->size, 0);
}

static bool may_set_gid(const struct caller *caller, uint32_t gid)
{
    return caller->uid == 0 || caller->gid == gid ||
           (caller->in_group && caller->in_group(caller->context, gid));
}

/* A directory passes on its group if it is set-group-ID, and its default ACL replaces the umask. */
static void inherit_mode(const struct caller *caller, const struct inode *parent,
                         const struct buffer *acl, struct inode *inode)
{
    uint32_t denied = acl->size > 0 ? ~acl_permissions(acl) : caller->umask;

    inode->uid = caller->uid;
    inode->gid = parent->mode & S_ISGID ? parent->gid : caller->gid;
    if (S_ISDIR(inode->mode))
        inode->mode |= parent->mode & S_ISGID;
    else if (inode->mode & S_ISGID && inode->mode & S_IXGRP && !may_set_gid(caller, inode->gid))
        inode->mode &= ~(uint32_t)S_ISGID;
    if (!S_ISLNK(inode->mode))
        inode->mode &= ~(denied & ACCESSPERMS);
}

/* Gives a new inode the ACLs that follow from its directory's default one. Changes `acl`. */
static int inherit_acl(struct meta *meta, struct buffer *acl, struct inode *inode)
{
    struct inode_row row;
    int rc = db_inode_load(meta, inode->ino, &row);

    if (rc == 0 && S_ISDIR(inode->mode))
        rc = put_acl(meta, &row, ACL_DEFAULT_NAME, acl);
    acl_set_permissions(acl, inode->mode);
    if (rc == 0 && acl_is_extended(acl))
        rc = put_acl(meta, &row, ACL_ACCESS_NAME, acl);
    if (rc == 0) {
        db_inode_save(meta, &row);
        *inode = row.attr;
    }
    return rc;
}

int meta_make_as(struct meta *meta, const struct caller *caller, uint64_t dir, const char *name,
                 const char *target, struct timespec now, struct inode *inode)
{
    struct buffer acl = { 0 };
    struct inode_row parent;
    int rc;

    meta_lock(meta);
    rc = db_inode_load(meta, dir, &parent);
    if (rc == 0 && !S_ISLNK(inode->mode))
        rc = load_acl(meta, &parent.attr, ACL_DEFAULT_NAME, &acl);
    if (rc == 0 && acl.size > 0)
        rc = db_need_room(meta, 2 * acl.size);
    if (rc == 0) {
        inherit_mode(caller, &parent.attr, &acl, inode);
        rc = meta_make(meta, dir, name, target, now, inode);
    }
    if (rc == 0 && acl.size > 0)
        rc = inherit_acl(meta, &acl, inode);
    buffer_free(&acl);
    return db_leave(meta, rc);
}

static bool time_is_valid(struct timespec time)
{
    return time.tv_nsec == UTIME_NOW || (time.tv_nsec >= 0 && time.tv_nsec < SECOND_NS);
}

static void copy_fields(struct inode *inode, const struct inode *wanted, unsigned fields,
                        struct timespec now)
{
    if (fields & SET_MODE)
        inode->mode = (inode->mode & S_IFMT) | (wanted->mode & ALLPERMS);
    if (fields & SET_UID)
        inode->uid = wanted->uid;
    if (fields & SET_GID)
        inode->gid = wanted->gid;
    if (fields & SET_ATIME)
        inode->atime = wanted->atime.tv_nsec == UTIME_NOW ? now : wanted->atime;
    if (fields & SET_MTIME)
        inode->mtime = wanted->mtime.tv_nsec == UTIME_NOW ? now : wanted->mtime;
    inode->ctime = now;
}

/* `acl` is the access ACL if it must follow a new mode, and otherwise empty. */
static int set_fields(struct meta *meta, uint64_t ino, unsigned fields, struct buffer *acl,
                      struct timespec now, struct inode *inode)
{
    struct inode_row row;
    int rc = fields & SET_SIZE ? meta_truncate(meta, ino, inode->size, now) : 0;

    if (rc == 0)
        rc = db_inode_load(meta, ino, &row);
    if (rc != 0)
        return rc;
    copy_fields(&row.attr, inode, fields, now);
    if (acl->size > 0) {
        acl_set_permissions(acl, row.attr.mode);
        rc = put_acl(meta, &row, ACL_ACCESS_NAME, acl);
    }
    db_inode_save(meta, &row);
    *inode = row.attr;
    return rc;
}

int meta_setattr(struct meta *meta, uint64_t ino, unsigned fields, struct timespec now,
                 struct inode *inode)
{
    struct buffer acl = { 0 };
    struct inode_row row;
    int rc;

    if ((fields & SET_ATIME && !time_is_valid(inode->atime)) ||
        (fields & SET_MTIME && !time_is_valid(inode->mtime)))
        return -EINVAL;
    meta_lock(meta);
    rc = db_inode_load(meta, ino, &row);
    if (rc == 0 && fields & SET_MODE)
        rc = load_acl(meta, &row.attr, ACL_ACCESS_NAME, &acl);
    if (rc == 0)
        rc = acl.size > 0 ? db_need_room(meta, acl.size) : db_need_room_for_history(meta);
    if (rc == 0)
        rc = set_fields(meta, ino, fields, &acl, now, inode);
    buffer_free(&acl);
    return db_leave(meta, rc);
}

/* An ACL that says no more than a mode is not kept. The caller saves the inode. */
static int replace_access_acl(struct meta *meta, struct inode_row *row, const struct buffer *acl)
{
    int rc;

    if (acl_is_extended(acl)) {
        rc = db_need_room(meta, acl->size);
        return rc < 0 ? rc : put_acl(meta, row, ACL_ACCESS_NAME, acl);
    }
    rc = db_xattr_put(meta, row, ACL_ACCESS_NAME, NULL, 0, 0);
    return rc == -ENODATA ? 0 : rc;
}

int meta_access_acl_set(struct meta *meta, const struct caller *caller, uint64_t ino,
                        const struct buffer *acl, struct timespec now)
{
    struct inode_row row;
    int rc;

    if (!acl_is_valid(acl))
        return -EINVAL;
    if (acl->size > META_XATTR_VALUE_MAX)
        return -E2BIG;
    meta_lock(meta);
    rc = db_inode_load(meta, ino, &row);
    if (rc == 0)
        rc = replace_access_acl(meta, &row, acl);
    if (rc == 0) {
        row.attr.mode = (row.attr.mode & ~(uint32_t)ACCESSPERMS) | acl_permissions(acl);
        if (row.attr.mode & S_ISGID && !may_set_gid(caller, row.attr.gid))
            row.attr.mode &= ~(uint32_t)S_ISGID;
        row.attr.ctime = now;
        db_inode_save(meta, &row);
    }
    return db_leave(meta, rc);
}
