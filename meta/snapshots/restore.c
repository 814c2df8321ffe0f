/* Making the live tree that of a snapshot. The two differ in the live rows that were born since,
 * which go, and in the old rows that the snapshot sees, which come back. Both pass through the same
 * functions as any other change, so the history and the next commit follow by themselves. */
#include "meta/quotas/limits.h"
#include "meta/snapshots.h"
#include "meta/snapshots/history.h"

#define ROW_BYTES 512 /* of the disk, for a row that changes, and for its copies; generous */

struct restoration {
    struct meta *meta;
    uint64_t snapshot;
    struct db work; /* so that memory does not grow with the tree */
};

static const char work_tables[] =
    "CREATE TABLE restored (ino INTEGER PRIMARY KEY, live_ino INTEGER);"
    "CREATE TABLE changed_name (dir INTEGER, name BLOB);"
    "CREATE TABLE changed_inode (ino INTEGER PRIMARY KEY)";

static int check_room(struct meta *meta, uint64_t snapshot)
{
    uint64_t rows;

    db_write_back(meta);
    rows = db_number(&meta->db,
                     "SELECT (SELECT count(*) FROM inode WHERE born >= ?1)"
                     " + (SELECT count(*) FROM entry WHERE born >= ?1)"
                     " + (SELECT count(*) FROM extent WHERE born >= ?1)"
                     " + (SELECT count(*) FROM old_inode WHERE " SEEN_OLD ")"
                     " + (SELECT count(*) FROM old_entry WHERE " SEEN_OLD ")"
                     " + (SELECT count(*) FROM old_extent WHERE " SEEN_OLD ")",
                     INT(snapshot));
    return db_disk_has_room(meta->disk, ROOM_BASE_BYTES + rows * ROW_BYTES) ? 0 : -ENOSPC;
}

static void note_inode(struct restoration *job, uint64_t ino)
{
    db_run(&job->work, "INSERT OR IGNORE INTO changed_inode VALUES (?)", INT(ino));
}

static void note_entry(struct restoration *job, const struct entry *entry)
{
    db_run(&job->work, "INSERT INTO changed_name VALUES (?, ?)", INT(entry->dir),
           NAME(entry->name));
    note_inode(job, entry->ino);
}

/* An inode that has lost its last name may still be open, so its number is not taken back. */
static void choose_numbers(struct restoration *job)
{
    struct meta *meta = job->meta;
    struct db_rows rows =
        db_query(&meta->db,
                 "SELECT ino, (SELECT names > 0 FROM inode WHERE ino = old_inode.ino) "
                 "FROM old_inode INDEXED BY old_inode_by_death WHERE " SEEN_OLD,
                 INT(job->snapshot));

    while (db_next(&rows))
        db_run(&job->work, "REPLACE INTO restored VALUES (?, ?)", INT(db_u64(&rows, 0)),
               INT(db_u32(&rows, 1) ? db_u64(&rows, 0) : meta->counters.next.ino++));
    db_done(&rows);
}

static uint64_t live_number(struct restoration *job, uint64_t ino)
{
    uint64_t live = db_number(&job->work, "SELECT live_ino FROM restored WHERE ino = ?", INT(ino));

    return live ? live : ino;
}

static void restore_xattrs(struct restoration *job, uint64_t ino, struct inode_row *live)
{
    struct meta *meta = job->meta;
    char name[META_NAME_MAX + 1] = "";
    struct db_rows rows;

    for (bool found = live->xattr_bytes > 0; found;) {
        rows = db_query(&meta->db, "SELECT name FROM xattr WHERE ino = ? AND born >= ?",
                        INT(live->attr.ino), INT(job->snapshot));
        found = db_next(&rows);
        if (found)
            db_copy(&rows, 0, name, META_NAME_MAX);
        db_done(&rows);
        found = found && db_xattr_put(meta, live, name, NULL, 0, 0) == 0;
    }
    rows = db_query(&meta->db,
                    "SELECT name, value FROM old_xattr INDEXED BY old_xattr_by_ino "
                    "WHERE ino = ?2 AND " SEEN_OLD,
                    INT(job->snapshot), INT(ino));
    while (db_next(&rows)) {
        size_t bytes;
        const void *value = db_blob(&rows, 1, &bytes);

        db_xattr_put(meta, live, db_text(&rows, 0), value, bytes, 0);
    }
    db_done(&rows);
}

static void restore_extents(struct restoration *job, uint64_t ino, struct inode *live,
                            uint64_t size)
{
    struct meta *meta = job->meta;
    struct db_rows rows;

    db_extents_unmap_since(meta, live, job->snapshot);
    live->size = size;
    rows = db_query(&meta->db,
                    "SELECT " EXTENT_COLUMNS " FROM old_extent INDEXED BY old_extent_by_ino "
                    "WHERE ino = ?2 AND " SEEN_OLD,
                    INT(job->snapshot), INT(ino));
    while (db_next(&rows)) {
        struct extent extent = db_extent_from_row(&rows);

        db_extent_map(meta, live, &extent);
    }
    db_done(&rows);
}

/* Its names, and the counts that follow from names, come later. */
static void restore_inode(struct restoration *job, uint64_t ino, uint64_t live_ino)
{
    struct meta *meta = job->meta;
    char target[META_SYMLINK_MAX + 1];
    struct inode_row old, live;

    if (db_inode_view_at(meta, job->snapshot, ino, &old) < 0)
        return;
    if (db_inode_load(meta, live_ino, &live) < 0) {
        live = (struct inode_row){ .attr = { .ino = live_ino, .mode = old.attr.mode } };
        db_inode_add(meta, &live, db_inode_target(meta, &old, target) ? target : NULL);
        if (S_ISDIR(live.attr.mode))
            db_quota_copy(meta, ino, live_ino);
    }
    restore_xattrs(job, ino, &live);
    if (S_ISREG(live.attr.mode))
        restore_extents(job, ino, &live.attr, old.attr.size);
    old.attr.ino = live_ino;
    old.attr.size = live.attr.size;
    old.attr.mapped_bytes = live.attr.mapped_bytes;
    old.attr.parent = live.attr.parent;
    live.attr = old.attr;
    db_inode_save(meta, &live);
    note_inode(job, live_ino);
}

static void restore_inodes(struct restoration *job)
{
    struct db_rows rows = db_query(&job->work, "SELECT ino, live_ino FROM restored");

    while (db_next(&rows))
        restore_inode(job, db_u64(&rows, 0), db_u64(&rows, 1));
    db_done(&rows);
}

static void remove_newer_entries(struct restoration *job)
{
    struct entry entry = { 0 };

    while (db_entry_first(db_query(&job->meta->db,
                                   "SELECT " ENTRY_COLUMNS " FROM entry "
                                   "WHERE (dir, cookie) > (?, ?) AND born >= ? "
                                   "ORDER BY dir, cookie",
                                   INT(entry.dir), INT(entry.cookie), INT(job->snapshot)),
                          &entry)) {
        db_entry_remove(job->meta, &entry);
        note_entry(job, &entry);
    }
}

static void restore_entries(struct restoration *job)
{
    struct db_rows rows = db_query(&job->meta->db,
                                   "SELECT " ENTRY_COLUMNS
                                   " FROM old_entry INDEXED BY old_entry_by_death WHERE " SEEN_OLD,
                                   INT(job->snapshot));

    while (db_next(&rows)) {
        struct entry entry;

        db_entry_from_row(&rows, &entry);
        entry.dir = live_number(job, entry.dir);
        entry.ino = live_number(job, entry.ino);
        db_entry_add(job->meta, &entry);
        note_entry(job, &entry);
    }
    db_done(&rows);
}

static int restore(struct restoration *job, struct snapshot *replaced)
{
    int rc = meta_snapshot_create(job->meta, replaced);

    if (rc < 0)
        return rc;
    db_script(&job->work, work_tables);
    choose_numbers(job);
    restore_inodes(job);
    remove_newer_entries(job);
    restore_entries(job);
    db_quotas_recount(job->meta);
    if (job->work.failure)
        return job->work.failure == SQLITE_FULL ? -ENOSPC : -EIO;
    return 0;
}

static void tell(struct db *work, meta_changed_fn *changed, void *context)
{
    struct db_rows rows = db_query(work, "SELECT dir, name FROM changed_name UNION ALL "
                                         "SELECT ino, '' FROM changed_inode");

    while (db_next(&rows)) {
        const char *name = db_text(&rows, 1);

        changed(context, db_u64(&rows, 0), *name ? name : NULL);
    }
    db_done(&rows);
}

int meta_snapshot_restore(struct meta *meta, uint64_t id, struct snapshot *replaced,
                          meta_changed_fn *changed, void *context)
{
    struct restoration job = { .meta = meta, .snapshot = id };
    int rc;

    db_open(&job.work, meta->disk, DB_TEMPORARY);
    meta_lock(meta);
    rc = db_number(&meta->db, "SELECT 1 FROM snapshot WHERE id = ?", INT(id)) ? check_room(meta, id)
                                                                              : -ENOENT;
    if (rc == 0) {
        struct counters before = db_savepoint_begin(meta);

        rc = restore(&job, replaced);
        db_savepoint_end(meta, &before, rc == 0);
        meta->db.wrote = true;
    }
    rc = db_leave(meta, rc);
    if (rc == 0)
        tell(&job.work, changed, context);
    db_close(&job.work);
    return rc;
}
