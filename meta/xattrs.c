/* Extended attributes. */
#include <sys/xattr.h>

#include "meta/internal.h"

static int check_name(const char *name)
{
    return !*name || strlen(name) > META_NAME_MAX ? -ERANGE : 0;
}

int meta_xattr_get(struct meta *meta, uint64_t ino, const char *name, struct buffer *out)
{
    struct inode_row row;
    struct db_rows rows;
    int rc = check_name(name);

    meta_lock(meta);
    if (rc == 0)
        rc = db_inode_load(meta, ino, &row);
    if (rc < 0 || !row.attr.has_xattrs)
        return db_leave(meta, rc < 0 ? rc : -ENODATA);
    rows = db_query(&meta->db, "SELECT value FROM xattr WHERE ino = ? AND name = ?", INT(ino),
                    NAME(name));
    if (db_next(&rows))
        db_append(&rows, 0, out);
    else
        rc = -ENODATA;
    db_done(&rows);
    return db_leave(meta, rc);
}

int meta_xattr_list(struct meta *meta, uint64_t ino, struct buffer *out)
{
    struct inode_row row;
    struct db_rows rows;
    int rc;

    meta_lock(meta);
    rc = db_inode_load(meta, ino, &row);
    if (rc < 0 || !row.attr.has_xattrs)
        return db_leave(meta, rc);
    rows = db_query(&meta->db, "SELECT name FROM xattr WHERE ino = ? ORDER BY name", INT(ino));
    while (db_next(&rows)) {
        db_append(&rows, 0, out);
        buffer_put_u8(out, '\0');
    }
    db_done(&rows);
    return db_leave(meta, 0);
}

int db_xattr_put(struct meta *meta, struct inode_row *row, const char *name, const void *value,
                 size_t bytes, int flags)
{
    struct db *db = &meta->db;
    uint64_t ino = row->attr.ino;
    uint32_t listed_bytes = (uint32_t)strlen(name) + 1;
    bool exists =
        row->xattr_bytes > 0 &&
        db_number(db, "SELECT 1 FROM xattr WHERE ino = ? AND name = ?", INT(ino), NAME(name));

    if (exists && (flags & XATTR_CREATE))
        return -EEXIST;
    if (!exists && (!value || (flags & XATTR_REPLACE)))
        return -ENODATA;
    if (!exists && row->xattr_bytes + listed_bytes > META_XATTR_LIST_MAX)
        return -ENOSPC;
    if (value) {
        db_run(db, "REPLACE INTO xattr VALUES (?, ?, ?)", INT(ino), NAME(name), BLOB(value, bytes));
        row->xattr_bytes += exists ? 0 : listed_bytes;
    } else {
        db_run(db, "DELETE FROM xattr WHERE ino = ? AND name = ?", INT(ino), NAME(name));
        row->xattr_bytes -= listed_bytes;
    }
    db_changed(meta, CHANGE_XATTR, ino, NAME(name));
    return 0;
}

static int change(struct meta *meta, uint64_t ino, const char *name, const void *value,
                  size_t bytes, int flags, struct timespec now)
{
    struct inode_row row;
    int rc = check_name(name);

    meta_lock(meta);
    if (rc == 0)
        rc = db_inode_load(meta, ino, &row);
    if (rc == 0 && value)
        rc = db_need_room(meta, bytes);
    if (rc == 0)
        rc = db_xattr_put(meta, &row, name, value, bytes, flags);
    if (rc == 0) {
        row.attr.ctime = now;
        db_inode_save(meta, &row);
    }
    return db_leave(meta, rc);
}

int meta_xattr_set(struct meta *meta, uint64_t ino, const char *name, const void *value,
                   size_t bytes, int flags, struct timespec now)
{
    if (bytes > META_XATTR_VALUE_MAX)
        return -E2BIG;
    if (flags & ~(XATTR_CREATE | XATTR_REPLACE))
        return -EINVAL;
    return change(meta, ino, name, bytes > 0 ? value : "", bytes, flags, now);
}

int meta_xattr_remove(struct meta *meta, uint64_t ino, const char *name, struct timespec now)
{
    return change(meta, ino, name, NULL, 0, 0, now);
}
