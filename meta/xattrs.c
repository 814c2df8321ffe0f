/* Extended attributes. */
#include <sys/xattr.h>

#include "meta/snapshots/history.h"

static int check_name(const char *name)
{
    return !*name || strlen(name) > META_NAME_MAX ? -ERANGE : 0;
}

/* Both take a snapshot's id, an inode's number and, in `match`, perhaps a name. */
#define LIVE_XATTRS(columns, match) "SELECT " columns " FROM xattr WHERE ino = ?2" match
#define SNAPSHOT_XATTRS(columns, match)                                                            \
    LIVE_XATTRS(columns, match)                                                                    \
    " AND " SEEN_LIVE " UNION ALL SELECT " columns                                                 \
    " FROM old_xattr INDEXED BY old_xattr_by_ino WHERE ino = ?2" match " AND " SEEN_OLD

int meta_xattr_get(struct meta *meta, uint64_t ino, const char *name, struct buffer *out)
{
    struct inode_row row;
    struct db_rows rows;
    int rc = check_name(name);

    meta_lock(meta);
    if (rc == 0)
        rc = db_inode_view(meta, ino, &row);
    if (rc < 0 || !row.attr.has_xattrs)
        return db_leave(meta, rc < 0 ? rc : -ENODATA);
    rows = db_query(&meta->db,
                    row.snapshot ? SNAPSHOT_XATTRS("value", " AND name = ?3")
                                 : LIVE_XATTRS("value", " AND name = ?3"),
                    INT(row.snapshot), INT(ino_in_tables(ino)), NAME(name));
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
    rc = db_inode_view(meta, ino, &row);
    if (rc < 0 || !row.attr.has_xattrs)
        return db_leave(meta, rc);
    rows = db_query(&meta->db,
                    row.snapshot ? SNAPSHOT_XATTRS("name", "") " ORDER BY name"
                                 : LIVE_XATTRS("name", "") " ORDER BY name",
                    INT(row.snapshot), INT(ino_in_tables(ino)));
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
    if (exists)
        db_xattrs_preserve(meta, ino, name);
    if (value) {
        db_run(db, "REPLACE INTO xattr VALUES (?, ?, ?, ?)", INT(ino), NAME(name),
               BLOB(value, bytes), INT(db_born_now(meta)));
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
    if (rc == 0)
        rc = value ? db_need_room(meta, bytes) : db_need_room_for_history(meta);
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
