/* Extended attributes, in the namespaces that ext4 has. */
#include "fs/xattrs.h"

#include "meta/acl.h"
#include "util/clock.h"
#include "volume/files/references.h"

#define TRUSTED_PREFIX "trusted."

static bool is_acl(const char *name)
{
    return strcmp(name, ACL_ACCESS_NAME) == 0 || strcmp(name, ACL_DEFAULT_NAME) == 0;
}

static int check_name(const char *name)
{
    static const char *const prefixes[] = { "user.", "security.", TRUSTED_PREFIX };

    for (size_t i = 0; i < ARRAY_COUNT(prefixes); i++)
        if (strncmp(name, prefixes[i], strlen(prefixes[i])) == 0)
            return name[strlen(prefixes[i])] ? 0 : -EINVAL;
    return is_acl(name) ? 0 : -EOPNOTSUPP;
}

int xattrs_load_acl(struct meta *meta, const struct inode *inode, const char *name,
                    struct buffer *out)
{
    int rc = inode->has_xattrs ? meta_xattr_get(meta, inode->ino, name, out) : -ENODATA;

    if (rc == 0 && !acl_is_valid(out))
        return -EINVAL;
    return rc == -ENODATA ? 0 : rc;
}

int xattrs_follow_mode(struct meta *meta, const struct inode *inode, struct timespec now)
{
    struct buffer acl = { 0 };
    int rc = xattrs_load_acl(meta, inode, ACL_ACCESS_NAME, &acl);

    if (rc == 0 && acl.size > 0) {
        acl_set_permissions(&acl, inode->mode);
        rc = meta_xattr_set(meta, inode->ino, ACL_ACCESS_NAME, acl.data, acl.size, 0, now);
    }
    buffer_free(&acl);
    return rc;
}

int xattrs_inherit(struct meta *meta, struct inode *inode, struct buffer *acl, struct timespec now)
{
    int rc = 0;

    if (S_ISDIR(inode->mode))
        rc = meta_xattr_set(meta, inode->ino, ACL_DEFAULT_NAME, acl->data, acl->size, 0, now);
    acl_set_permissions(acl, inode->mode);
    if (rc == 0 && acl_is_extended(acl))
        rc = meta_xattr_set(meta, inode->ino, ACL_ACCESS_NAME, acl->data, acl->size, 0, now);
    return rc < 0 ? rc : meta_inode_get(meta, inode->ino, inode);
}

/* A capacity of 0 asks for the size. */
static void reply_value(fuse_req_t req, int rc, struct buffer *value, size_t capacity)
{
    if (rc < 0)
        reply_inode_result(req, rc);
    else if (capacity == 0)
        fuse_reply_xattr(req, value->size);
    else if (value->size > capacity)
        fuse_reply_err(req, ERANGE);
    else
        fuse_reply_buf(req, (const char *)value->data, value->size);
    buffer_free(value);
}

void fs_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t capacity)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct buffer value = { 0 };
    int rc = check_name(name);

    if (rc == 0 && !references_may_have_xattrs(fs->references, ino))
        rc = -ENODATA;
    if (rc == 0)
        rc = meta_xattr_get(fs->meta, ino, name, &value);
    reply_value(req, rc, &value, capacity);
}

static void hide_trusted(struct buffer *names)
{
    size_t kept = 0;

    for (size_t at = 0, bytes; at < names->size; at += bytes) {
        const char *name = (const char *)names->data + at;

        bytes = strlen(name) + 1;
        if (strncmp(name, TRUSTED_PREFIX, strlen(TRUSTED_PREFIX)) != 0) {
            memmove(names->data + kept, name, bytes);
            kept += bytes;
        }
    }
    names->size = kept;
}

void fs_listxattr(fuse_req_t req, fuse_ino_t ino, size_t capacity)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct buffer names = { 0 };
    int rc = 0;

    if (references_may_have_xattrs(fs->references, ino))
        rc = meta_xattr_list(fs->meta, ino, &names);
    if (rc == 0 && fuse_req_ctx(req)->uid != 0)
        hide_trusted(&names);
    reply_value(req, rc, &names, capacity);
}

/* As on ext4, it is no error to remove an ACL that is not there. */
static int remove_xattr(struct meta *meta, uint64_t ino, const char *name, struct timespec now)
{
    int rc = meta_xattr_remove(meta, ino, name, now);

    return rc == -ENODATA && is_acl(name) ? 0 : rc;
}

/* The access ACL sets the mode, and is kept only if it says more. */
static int set_access_acl(fuse_req_t req, uint64_t ino, const struct buffer *acl,
                          struct timespec now)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct inode inode;
    int rc = acl_is_valid(acl) ? meta_inode_get(fs->meta, ino, &inode) : -EINVAL;

    if (rc == 0 && acl_is_extended(acl))
        rc = meta_xattr_set(fs->meta, ino, ACL_ACCESS_NAME, acl->data, acl->size, 0, now);
    else if (rc == 0 && inode.has_xattrs)
        rc = remove_xattr(fs->meta, ino, ACL_ACCESS_NAME, now);
    if (rc < 0)
        return rc;
    inode.mode = (inode.mode & ~(uint32_t)ACCESSPERMS) | acl_permissions(acl);
    if (inode.mode & S_ISGID && !caller_may_set_gid(req, inode.gid))
        inode.mode &= ~(uint32_t)S_ISGID;
    inode.ctime = now;
    return meta_inode_update(fs->meta, &inode);
}

void fs_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value, size_t bytes,
                 int flags)
{
    struct filesystem *fs = fuse_req_userdata(req);
    const struct buffer acl = { .data = (uint8_t *)value, .size = bytes };
    int rc = check_name(name);

    meta_lock(fs->meta);
    references_note_xattrs(fs->references, ino);
    if (strcmp(name, ACL_ACCESS_NAME) == 0)
        rc = set_access_acl(req, ino, &acl, clock_wall());
    else if (is_acl(name) && !acl_is_valid(&acl))
        rc = -EINVAL;
    else if (rc == 0)
        rc = meta_xattr_set(fs->meta, ino, name, value, bytes, flags, clock_wall());
    meta_unlock(fs->meta);
    reply_inode_result(req, rc);
}

void fs_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name)
{
    struct filesystem *fs = fuse_req_userdata(req);
    int rc = check_name(name);

    reply_inode_result(req, rc < 0 ? rc : remove_xattr(fs->meta, ino, name, clock_wall()));
}
