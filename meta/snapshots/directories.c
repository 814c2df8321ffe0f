#include "meta/snapshots/directories.h"

#include "meta/snapshots/history.h"

bool db_names_snapshots(struct meta *meta, uint64_t dir, const char *name)
{
    return dir == META_ROOT && strcmp(name, META_SNAPSHOTS_NAME) == 0 &&
           db_uses_feature(&meta->db, FEATURE_SNAPSHOTS);
}

static int load_named(struct meta *meta, uint64_t snapshot, uint64_t ino, struct inode_row *out)
{
    if (db_inode_view_at(meta, snapshot, ino, out) == 0)
        return 0;
    db_damaged(&meta->db, "a name in a snapshot has no inode");
    return -EIO;
}

int db_snapshot_lookup(struct meta *meta, const struct inode_row *dir, const char *name,
                       struct inode_row *out)
{
    uint64_t found;

    if (dir->attr.ino == META_SNAPSHOTS_DIR) {
        found = db_number(&meta->db, "SELECT id FROM snapshot WHERE name = ?", NAME(name));
        return found ? load_named(meta, found, META_ROOT, out) : -ENOENT;
    }
    found = db_number(&meta->db,
                      "SELECT ino FROM entry INDEXED BY entry_by_name "
                      "WHERE dir = ?2 AND name = ?3 AND " SEEN_LIVE " UNION ALL "
                      "SELECT ino FROM old_entry INDEXED BY old_entry_by_name "
                      "WHERE dir = ?2 AND name = ?3 AND " SEEN_OLD,
                      INT(dir->snapshot), INT(ino_in_tables(dir->attr.ino)), NAME(name));
    return found ? load_named(meta, dir->snapshot, found, out) : -ENOENT;
}

/* Rows are a cookie, a name, an inode, and the snapshot to show that in; 0 to pass it over.
 * Filtering in SQL would have each call search one table to its end for the merge's next row. */
static struct db_rows list(struct meta *meta, const struct inode_row *dir, uint64_t after_cookie)
{
    if (dir->attr.ino == META_SNAPSHOTS_DIR)
        return db_query(&meta->db,
                        "SELECT id + ?1, name, 1, id FROM snapshot WHERE id > ?2 - ?1 ORDER BY id",
                        INT(FIRST_COOKIE), INT(after_cookie));
    return db_query(&meta->db,
                    "SELECT cookie, name, ino, iif(" SEEN_LIVE ", ?1, 0) FROM entry "
                    "WHERE dir = ?2 AND cookie > ?3 UNION ALL "
                    "SELECT cookie, name, ino, iif(" SEEN_OLD ", ?1, 0) FROM old_entry "
                    "WHERE dir = ?2 AND cookie > ?3 ORDER BY cookie",
                    INT(dir->snapshot), INT(ino_in_tables(dir->attr.ino)), INT(after_cookie));
}

int db_snapshot_readdir(struct meta *meta, const struct inode_row *dir, uint64_t after_cookie,
                        meta_entry_fn *visit, void *context)
{
    struct db_rows rows = list(meta, dir, MIN(after_cookie, INT64_MAX));
    struct inode_row row;
    int rc = 0;

    while (rc == 0 && db_next(&rows)) {
        if (db_u64(&rows, 3) == 0)
            continue;
        rc = load_named(meta, db_u64(&rows, 3), db_u64(&rows, 2), &row);
        if (rc == 0)
            rc = visit(context, db_text(&rows, 1), db_u64(&rows, 0), &row.attr);
    }
    db_done(&rows);
    return rc;
}

struct db_rows db_snapshot_entries_of(struct meta *meta, uint64_t ino)
{
    uint64_t snapshot = db_snapshot_of(meta, ino);

    if (ino == META_SNAPSHOTS_DIR)
        return db_query(&meta->db, "SELECT 1, 0, ?, '" META_SNAPSHOTS_NAME "'", INT(ino));
    if (ino_in_tables(ino) == META_ROOT)
        return db_query(&meta->db, "SELECT ?, 0, ?, name FROM snapshot WHERE id = ?",
                        INT(META_SNAPSHOTS_DIR), INT(ino), INT(snapshot));
    return db_query(&meta->db,
                    "SELECT ?3 | dir, cookie, ?3 | ino, name FROM entry "
                    "WHERE ino = ?2 AND " SEEN_LIVE " UNION ALL "
                    "SELECT ?3 | dir, cookie, ?3 | ino, name FROM old_entry "
                    "INDEXED BY old_entry_by_ino WHERE ino = ?2 AND " SEEN_OLD,
                    INT(snapshot), INT(ino_in_tables(ino)), INT(ino_in_snapshot(snapshot, 0)));
}
