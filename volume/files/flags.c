/* Immutable and append-only inodes. FUSE stores no such flags in the kernel, so unlike permissions
 * they are enforced here. */
#include <fcntl.h>

#include "volume/files/internal.h"

bool files_use_flags(const struct files *files)
{
    return files->uses_flags;
}

int files_get_flags(struct files *files, uint64_t ino, unsigned *flags)
{
    return meta_flags_get(files->meta, ino, flags);
}

int files_set_flags(struct files *files, const struct caller *caller, uint64_t ino, unsigned flags)
{
    unsigned old = 0;
    int rc = files_check_writable(files, NULL);

    if (rc == 0)
        rc = meta_flags_get(files->meta, ino, &old);
    if (rc < 0 || flags == old)
        return rc;
    if (caller->uid != 0)
        return -EPERM;
    /* What programs have stored into shared mappings must come in while it still may. */
    files_drop_cached(files, ino, 0, 0);
    files->uses_flags = true;
    rc = meta_flags_set(files->meta, ino, flags, os_wall(files->os));
    files_drop_cached(files, ino, 0, 0); /* for the new ctime */
    return rc;
}

static int refuse_flags(struct files *files, uint64_t ino, unsigned forbidding)
{
    unsigned flags = 0;
    int rc = files->uses_flags ? meta_flags_get(files->meta, ino, &flags) : 0;

    return flags & forbidding ? -EPERM : rc;
}

int files_check_open(struct files *files, uint64_t ino, int open_flags)
{
    if ((open_flags & O_ACCMODE) == O_RDONLY)
        return 0;
    if (meta_is_read_only(ino))
        return -EROFS;
    return refuse_flags(files, ino, open_flags & O_APPEND ? INODE_IMMUTABLE : INODE_FLAGS);
}

int files_check_change(struct files *files, uint64_t ino, enum file_change change)
{
    int rc = files_check_writable(files, NULL);

    if (rc < 0)
        return rc;
    return refuse_flags(files, ino, change == CHANGE_ADDS ? INODE_IMMUTABLE : INODE_FLAGS);
}

int files_check_name_change(struct files *files, uint64_t dir, const char *name)
{
    struct inode named;
    int rc = files_check_change(files, dir, CHANGE_ADDS);

    if (rc < 0 || !files->uses_flags)
        return rc;
    rc = meta_lookup(files->meta, dir, name, &named);
    if (rc < 0)
        return rc == -ENOENT ? 0 : rc;
    rc = refuse_flags(files, dir, INODE_FLAGS);
    return rc < 0 ? rc : refuse_flags(files, named.ino, INODE_FLAGS);
}

int files_check_write(struct files *files, uint64_t ino, uint64_t offset, struct error *err)
{
    struct inode file;
    int rc = files_check_writable(files, err);

    if (rc < 0 || !files->uses_flags)
        return rc;
    rc = meta_inode_get(files->meta, ino, &file);
    if (rc == 0)
        rc = refuse_flags(files, ino, offset < file.size ? INODE_FLAGS : INODE_IMMUTABLE);
    if (rc != -EPERM)
        return files_explain(files, rc, err);
    /* If the bytes come from a shared mapping, the client shows them already. */
    files_invalidate(files, ino, NULL);
    return error_set(err, rc, "the file is immutable or append-only");
}
