/* Creating, listing and deleting snapshots. */
#include "meta/snapshots/catalog.h"

#include "meta/snapshots/history.h"

#define SELECT_SNAPSHOTS "SELECT " SNAPSHOT_COLUMNS " FROM snapshot "

struct snapshot db_snapshot_from_row(const struct db_rows *rows)
{
    struct snapshot snapshot = { .id = db_u64(rows, 0),
                                 .taken_ms = db_i64(rows, 2),
                                 .scheduled = db_u32(rows, 3),
                                 .renewed = { db_i64(rows, 4), db_i64(rows, 5) } };

    db_copy(rows, 1, snapshot.name, META_NAME_MAX);
    return snapshot;
}

static struct snapshot read_snapshot(const struct meta *meta, const struct db_rows *rows)
{
    struct snapshot snapshot = db_snapshot_from_row(rows);

    snapshot.outdated = snapshot.id <= meta->counters.last_change;
    return snapshot;
}

static bool exists(struct meta *meta, uint64_t id)
{
    return db_number(&meta->db, "SELECT 1 FROM snapshot WHERE id = ?", INT(id));
}

static void note_change(struct meta *meta, uint64_t id)
{
    meta->counters.newest_snapshot = db_number(&meta->db, "SELECT max(id) FROM snapshot");
    meta->snapshots_changed = os_wall(meta->os);
    db_changed(meta, CHANGE_SNAPSHOT, id, INT(0));
}

bool db_snapshot_put(struct meta *meta, const struct snapshot *snapshot)
{
    struct counters *counters = &meta->counters;
    uint64_t slot = snapshot->id % SNAPSHOT_SLOTS;

    if (db_number(&meta->db, "SELECT 1 FROM snapshot WHERE (name = ? OR slot = ?) AND id != ?",
                  NAME(snapshot->name), INT(slot), INT(snapshot->id)))
        return false;
    counters->totals.snapshots += !exists(meta, snapshot->id);
    counters->next.snapshot = MAX(counters->next.snapshot, snapshot->id + 1);
    db_run(&meta->db, "REPLACE INTO snapshot VALUES (?, ?, ?, ?, ?, ?, ?)", INT(snapshot->id),
           NAME(snapshot->name), INT(snapshot->taken_ms), INT(snapshot->scheduled),
           INT(snapshot->renewed.wall_ms), INT(snapshot->renewed.clock_ms), INT(slot));
    note_change(meta, snapshot->id);
    return true;
}

void db_snapshot_remove(struct meta *meta, uint64_t id)
{
    uint64_t later;

    if (!exists(meta, id))
        return;
    later = db_number(&meta->db, "SELECT id FROM snapshot WHERE id > ? ORDER BY id", INT(id));
    db_run(&meta->db, "DELETE FROM snapshot WHERE id = ?", INT(id));
    meta->counters.totals.snapshots--;
    db_history_mark(meta, id, later ? later - 1 : meta->counters.next.snapshot);
    note_change(meta, id);
}

/* Earlier snapshots get their copy of the inode's parts now, and snapshot `id` will not see them.
 * Otherwise it would hold the data of a file that it has no name for. */
static void leave_out(struct meta *meta, uint64_t ino, uint64_t id)
{
    db_extents_preserve(meta, ino, false);
    db_xattrs_preserve(meta, ino, NULL);
    db_parts_changed(meta, ino);
    db_run(&meta->db, "UPDATE OR FAIL extent SET born = ? WHERE ino = ?", INT(id), INT(ino));
    db_run(&meta->db, "UPDATE OR FAIL xattr SET born = ? WHERE ino = ?", INT(id), INT(ino));
}

static int check_creatable(struct meta *meta, const char *name)
{
    const struct counters *counters = &meta->counters;

    if (db_name_check(name) < 0)
        return -EINVAL;
    if (db_number(&meta->db, "SELECT 1 FROM snapshot WHERE name = ?", NAME(name)))
        return -EEXIST;
    if (counters->totals.snapshots >= META_SNAPSHOTS_MAX)
        return -EMLINK;
    if (counters->next.ino >> INO_BITS || counters->next.snapshot >= NUMBER_LIMIT / 2)
        return -EOVERFLOW;
    return db_need_room(meta, 0);
}

static uint64_t free_id(struct meta *meta)
{
    uint64_t id = MAX(meta->counters.next.snapshot, 1);

    while (db_snapshot_of(meta, ino_in_snapshot(id, META_ROOT)))
        id++;
    return id;
}

/* The last renewal of the one before has not been published. */
static void publish_renewal(struct meta *meta)
{
    uint64_t id = db_number(&meta->db, "SELECT id FROM snapshot WHERE scheduled ORDER BY id DESC");

    if (id)
        db_changed(meta, CHANGE_SNAPSHOT, id, INT(0));
}

int meta_snapshot_create(struct meta *meta, struct snapshot *snapshot)
{
    int rc;

    meta_lock(meta);
    rc = check_creatable(meta, snapshot->name);
    if (rc < 0)
        return db_leave(meta, rc);
    if (!db_uses_feature(&meta->db, FEATURE_SNAPSHOTS)) {
        db_feature_use(meta, FEATURE_SNAPSHOTS);
        meta->counters.births_due_below = meta->counters.dumped.ino;
    }
    snapshot->id = free_id(meta);
    db_inodes_write_back(meta);
    for (uint64_t ino = 0; (ino = db_next_nameless(meta, ino));)
        leave_out(meta, ino, snapshot->id);
    if (snapshot->scheduled)
        publish_renewal(meta);
    db_snapshot_put(meta, snapshot);
    return db_leave(meta, 0);
}

static int find_first(struct meta *meta, const char *sql, const struct db_value *values,
                      struct snapshot *out)
{
    struct db_rows rows;
    bool found;

    meta_lock(meta);
    rows = db_query_with(&meta->db, sql, values);
    found = db_next(&rows);
    if (found)
        *out = read_snapshot(meta, &rows);
    db_done(&rows);
    return db_leave(meta, found ? 0 : -ENOENT);
}

int meta_snapshot_find(struct meta *meta, const char *name, struct snapshot *out)
{
    return find_first(meta, SELECT_SNAPSHOTS "WHERE name = ?", VALUES(NAME(name)), out);
}

int meta_snapshot_newest(struct meta *meta, struct snapshot *out)
{
    return find_first(meta, SELECT_SNAPSHOTS "ORDER BY id DESC", NULL, out);
}

int meta_snapshots(struct meta *meta, struct snapshot **out, size_t *count)
{
    struct db_rows rows;
    size_t capacity = 0;

    *out = NULL;
    *count = 0;
    meta_lock(meta);
    rows = db_query(&meta->db, SELECT_SNAPSHOTS "ORDER BY id");
    while (db_next(&rows)) {
        *out = xgrow(*out, &capacity, *count + 1, sizeof(**out));
        (*out)[(*count)++] = read_snapshot(meta, &rows);
    }
    db_done(&rows);
    return db_leave(meta, 0);
}

int meta_snapshot_renew(struct meta *meta, uint64_t id, struct snapshot_renewal renewed)
{
    meta_lock(meta);
    db_run(&meta->db, "UPDATE snapshot SET renewed_wall_ms = ?, renewed_clock_ms = ? WHERE id = ?",
           INT(renewed.wall_ms), INT(renewed.clock_ms), INT(id));
    return db_leave(meta, exists(meta, id) ? 0 : -ENOENT);
}

int meta_snapshots_are_hidden(struct meta *meta, bool *out)
{
    struct entry entry;

    meta_lock(meta);
    *out = db_entry_find(meta, META_ROOT, META_SNAPSHOTS_NAME, &entry);
    return db_leave(meta, 0);
}

int meta_snapshots_delete(struct meta *meta, const uint64_t *ids, size_t count)
{
    meta_lock(meta);
    for (size_t i = 0; i < count; i++)
        if (!exists(meta, ids[i]))
            return db_leave(meta, -ENOENT);
    for (size_t i = 0; i < count; i++)
        db_snapshot_remove(meta, ids[i]);
    return db_leave(meta, 0);
}
