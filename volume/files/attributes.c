/* An inode's mode, owners, size and times, and its extended attributes. */
#include <sys/stat.h>

#include "meta/acl.h"
#include "volume/files/internal.h"

#define TRUSTED_PREFIX "trusted."

int files_getattr(struct files *files, uint64_t ino, struct inode *out)
{
    return meta_inode_get(files->meta, ino, out);
}

static bool is_touch(unsigned fields, const struct inode *wanted)
{
    return fields == (SET_ATIME | SET_MTIME) && wanted->atime.tv_nsec == UTIME_NOW &&
           wanted->mtime.tv_nsec == UTIME_NOW;
}

int files_setattr(struct files *files, uint64_t ino, unsigned fields, struct inode *inode)
{
    int rc = files_check_change(files, ino, is_touch(fields, inode) ? CHANGE_ADDS : CHANGE_ALTERS);

    return rc < 0 ? rc : meta_setattr(files->meta, ino, fields, os_wall(files->os), inode);
}

int files_readlink(struct files *files, uint64_t ino, char target[META_SYMLINK_MAX + 1])
{
    return meta_readlink(files->meta, ino, target);
}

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

int files_getxattr(struct files *files, uint64_t ino, const char *name, struct buffer *out)
{
    int rc = check_name(name);

    if (rc == 0 && !references_may_have_xattrs(files->references, ino))
        return -ENODATA;
    return rc < 0 ? rc : meta_xattr_get(files->meta, ino, name, out);
}

static bool is_listed(const struct caller *caller, const char *name)
{
    if (strncmp(name, TRUSTED_PREFIX, strlen(TRUSTED_PREFIX)) == 0)
        return caller->uid == 0;
    return strcmp(name, META_FLAGS_NAME) != 0;
}

/* Looks at the names from offset `kept` on. */
static void hide_unlisted(const struct caller *caller, struct buffer *names, size_t kept)
{
    for (size_t at = kept, bytes; at < names->size; at += bytes) {
        const char *name = (const char *)names->data + at;

        bytes = strlen(name) + 1;
        if (is_listed(caller, name)) {
            memmove(names->data + kept, name, bytes);
            kept += bytes;
        }
    }
    names->size = kept;
}

int files_listxattr(struct files *files, const struct caller *caller, uint64_t ino,
                    struct buffer *out)
{
    size_t start = out->size;
    int rc = 0;

    if (references_may_have_xattrs(files->references, ino))
        rc = meta_xattr_list(files->meta, ino, out);
    if (rc == 0)
        hide_unlisted(caller, out, start);
    return rc;
}

int files_setxattr(struct files *files, const struct caller *caller, uint64_t ino, const char *name,
                   const void *value, size_t bytes, int flags)
{
    const struct buffer acl = { .data = (uint8_t *)value, .size = bytes };
    int rc = files_check_change(files, ino, CHANGE_ALTERS);

    if (rc == 0)
        rc = is_acl(name) && !acl_is_valid(&acl) ? -EINVAL : check_name(name);
    if (rc < 0)
        return rc;
    mutex_lock(&files->lookup_mutex);
    references_note_xattrs(files->references, ino);
    if (strcmp(name, ACL_ACCESS_NAME) == 0)
        rc = meta_access_acl_set(files->meta, caller, ino, &acl, os_wall(files->os));
    else
        rc = meta_xattr_set(files->meta, ino, name, value, bytes, flags, os_wall(files->os));
    mutex_unlock(&files->lookup_mutex);
    return rc;
}

int files_removexattr(struct files *files, uint64_t ino, const char *name)
{
    int rc = files_check_change(files, ino, CHANGE_ALTERS);

    if (rc == 0)
        rc = check_name(name);
    if (rc == 0)
        rc = meta_xattr_remove(files->meta, ino, name, os_wall(files->os));
    /* As on ext4, it is no error to remove an ACL that is not there. */
    return rc == -ENODATA && is_acl(name) ? 0 : rc;
}
