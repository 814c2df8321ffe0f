#include "meta/flags.h"

#include "meta/internal.h"

int meta_flags_get(struct meta *meta, uint64_t ino, unsigned *flags)
{
    struct buffer value = { 0 };
    int rc = meta_xattr_get(meta, ino, META_FLAGS_NAME, &value);

    *flags = value.size > 0 ? value.data[0] & INODE_FLAGS : 0;
    buffer_free(&value);
    return rc == -ENODATA ? 0 : rc;
}

int meta_flags_set(struct meta *meta, uint64_t ino, unsigned flags, struct timespec now)
{
    const uint8_t value = (uint8_t)flags;
    int rc;

    if (flags & ~(unsigned)INODE_FLAGS)
        return -EOPNOTSUPP;
    meta_lock(meta);
    rc = flags ? meta_xattr_set(meta, ino, META_FLAGS_NAME, &value, sizeof(value), 0, now)
               : meta_xattr_remove(meta, ino, META_FLAGS_NAME, now);
    if (rc == 0)
        db_feature_use(meta, FEATURE_FLAGS);
    return db_leave(meta, rc == -ENODATA ? 0 : rc);
}
