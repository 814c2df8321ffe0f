/* Adding, moving and pruning old rows. */
#include "meta/snapshots/history.h"

#include "meta/snapshots.h"

#define PRUNE_BATCH_ROWS 256

/* ?1 is a time of death, and ?2 the last snapshot that was taken by then. */
#define QUERIES(table)                                                                             \
    {                                                                                              \
        .remove = "DELETE FROM " table " WHERE number = ?",                                        \
        .next_death = "SELECT died FROM " table " WHERE died >= ? ORDER BY died",                  \
        .unseen = "SELECT number FROM " table " WHERE died = ?1 AND born >= ?2",                   \
    }

static const struct {
    const char *remove, *next_death, *unseen;
} queries[OLD_TABLE_COUNT] = {
    [OLD_INODE] = QUERIES("old_inode"),
    [OLD_ENTRY] = QUERIES("old_entry"),
    [OLD_XATTR] = QUERIES("old_xattr"),
    [OLD_EXTENT] = QUERIES("old_extent"),
};

uint64_t db_snapshot_of(struct meta *meta, uint64_t ino)
{
    return db_number(&meta->db, "SELECT id FROM snapshot WHERE slot = ?",
                     INT((ino - META_SNAPSHOTS_DIR) >> INO_BITS));
}

struct lifetime db_lifetime_end(struct meta *meta, uint64_t born)
{
    return (struct lifetime){ meta->counters.next.old_row++, born, meta->counters.newest_snapshot };
}

struct lifetime db_lifetime_from_row(const struct db_rows *rows, int column)
{
    return (struct lifetime){ db_u64(rows, column), db_u64(rows, column + 1),
                              db_u64(rows, column + 2) };
}

#define LIFETIME_VALUES(life) INT((life).number), INT((life).born), INT((life).died)

void db_old_inode_add(struct meta *meta, struct lifetime life, const struct inode_row *row,
                      const char *target)
{
    db_run(&meta->db,
           "INSERT OR FAIL INTO old_inode VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)",
           LIFETIME_VALUES(life), INODE_VALUES(row), NAME(target));
    meta->counters.totals.old_rows++;
}

void db_old_entry_add(struct meta *meta, struct lifetime life, const struct entry *entry)
{
    db_run(&meta->db, "INSERT OR FAIL INTO old_entry VALUES (?, ?, ?, ?, ?, ?, ?)",
           LIFETIME_VALUES(life), INT(entry->dir), INT(entry->cookie), INT(entry->ino),
           NAME(entry->name));
    meta->counters.totals.old_rows++;
}

void db_old_xattr_add(struct meta *meta, struct lifetime life, uint64_t ino, const char *name,
                      const void *value, size_t bytes)
{
    db_run(&meta->db, "INSERT OR FAIL INTO old_xattr VALUES (?, ?, ?, ?, ?, ?)",
           LIFETIME_VALUES(life), INT(ino), NAME(name), BLOB(value, bytes));
    meta->counters.totals.old_rows++;
}

void db_old_extent_add(struct meta *meta, struct lifetime life, uint64_t ino,
                       const struct extent *extent, bool moved)
{
    db_run(&meta->db, "INSERT OR FAIL INTO old_extent VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
           LIFETIME_VALUES(life), INT(ino), INT(extent->offset), INT(extent->length),
           INT(extent->object), INT(extent->object_offset));
    db_usage_change(meta, extent, moved ? 0 : 1, 1);
    meta->counters.totals.old_rows++;
}

static void release_extent(struct meta *meta, uint64_t number)
{
    struct db_rows rows = db_query(
        &meta->db, "SELECT " EXTENT_COLUMNS " FROM old_extent WHERE number = ?", INT(number));

    if (db_next(&rows)) {
        struct extent extent = db_extent_from_row(&rows);

        db_usage_change(meta, &extent, -1, -1);
    }
    db_done(&rows);
}

void db_old_row_remove(struct meta *meta, enum old_table table, uint64_t number)
{
    if (table == OLD_EXTENT)
        release_extent(meta, number);
    db_run(&meta->db, queries[table].remove, INT(number));
    meta->counters.totals.old_rows -= (uint64_t)sqlite3_changes(meta->db.handle);
    db_changed(meta, CHANGE_OLD_ROW, number, INT(table));
}

void db_xattrs_preserve(struct meta *meta, uint64_t ino, const char *name)
{
    const struct db_value *values =
        VALUES(INT(meta->counters.newest_snapshot), INT(ino), NAME(name ? name : ""));
    struct db_rows rows;

    if (!db_is_in_snapshot(meta, 0))
        return;
    rows = db_query_with(
        &meta->db,
        name ? "SELECT born, name, value FROM xattr WHERE ino = ?2 AND name = ?3 AND " SEEN_LIVE
             : "SELECT born, name, value FROM xattr WHERE ino = ?2 AND " SEEN_LIVE,
        values);
    while (db_next(&rows)) {
        size_t bytes;
        const void *value = db_blob(&rows, 2, &bytes);

        db_old_xattr_add(meta, db_lifetime_end(meta, db_u64(&rows, 0)), ino, db_text(&rows, 1),
                         value, bytes);
    }
    db_done(&rows);
}

void db_extents_preserve(struct meta *meta, uint64_t ino, bool going)
{
    struct db_rows rows =
        db_query(&meta->db, "SELECT " EXTENT_COLUMNS ", born FROM extent WHERE ino = ?", INT(ino));

    while (db_next(&rows)) {
        struct extent extent = db_extent_from_row(&rows);
        uint64_t born = db_u64(&rows, 4);

        if (db_is_in_snapshot(meta, born))
            db_old_extent_add(meta, db_lifetime_end(meta, born), ino, &extent, going);
        else if (going)
            db_usage_change(meta, &extent, -1, 0);
    }
    db_done(&rows);
}

struct old_extent {
    struct extent extent;
    uint64_t ino;
    struct lifetime life;
};

/* Finds the first that meets the range, and starts in the object no earlier than *found did. */
static bool next_in_range(struct meta *meta, const struct object_range *range,
                          struct old_extent *found)
{
    struct db_rows rows =
        db_query(&meta->db,
                 "SELECT " EXTENT_COLUMNS ", ino, " LIFETIME_COLUMNS " FROM old_extent "
                 "WHERE object = ? AND object_start >= ? AND object_start < ? "
                 "AND object_start + length > ? ORDER BY object_start",
                 INT(range->object), INT(found->extent.object_offset),
                 INT(range->offset + range->length), INT(range->offset));
    bool exists = db_next(&rows);

    if (exists)
        *found = (struct old_extent){ db_extent_from_row(&rows), db_u64(&rows, 4),
                                      db_lifetime_from_row(&rows, 5) };
    db_done(&rows);
    return exists;
}

/* Adds the part of `old` that is at `start` to `end` in its object, as lying in another place. */
static void add_part(struct meta *meta, const struct old_extent *old, uint64_t start, uint64_t end,
                     uint64_t object, uint64_t object_offset)
{
    const struct extent part = { old->extent.offset + (start - old->extent.object_offset),
                                 end - start, object, object_offset };
    struct lifetime life = old->life;

    if (start == end)
        return;
    life.number = meta->counters.next.old_row++;
    db_old_extent_add(meta, life, old->ino, &part, false);
}

void db_history_relocate(struct meta *meta, const struct object_range *from, uint64_t new_id,
                         uint64_t new_offset)
{
    struct old_extent old = { 0 };

    while (meta->counters.totals.old_rows > 0 && next_in_range(meta, from, &old)) {
        uint64_t old_start = old.extent.object_offset, old_end = old_start + old.extent.length;
        uint64_t start = MAX(old_start, from->offset);
        uint64_t end = MIN(old_end, from->offset + from->length);

        db_old_row_remove(meta, OLD_EXTENT, old.life.number);
        add_part(meta, &old, old_start, start, from->object, old_start);
        add_part(meta, &old, start, end, new_id, new_offset + (start - from->offset));
        add_part(meta, &old, end, old_end, from->object, end);
    }
}

void db_history_mark(struct meta *meta, uint64_t first, uint64_t last)
{
    struct counters *counters = &meta->counters;

    counters->prune_first = counters->prune_first ? MIN(counters->prune_first, first) : first;
    counters->prune_last = MAX(counters->prune_last, last);
}

/* The first time from `first` on at which a row died, or NUMBER_LIMIT. */
static uint64_t next_death(struct meta *meta, uint64_t first)
{
    uint64_t earliest = NUMBER_LIMIT;

    for (enum old_table table = 0; table < OLD_TABLE_COUNT; table++) {
        uint64_t died = db_number(&meta->db, queries[table].next_death, INT(first));

        earliest = died ? MIN(earliest, died) : earliest;
    }
    return earliest;
}

/* Removes up to `limit` of the rows that died then and that no snapshot sees. Returns how many. */
static size_t prune_table(struct meta *meta, enum old_table table, uint64_t died, size_t limit)
{
    uint64_t snapshot =
        db_number(&meta->db, "SELECT id FROM snapshot WHERE id <= ? ORDER BY id DESC", INT(died));
    struct db_rows rows = db_query(&meta->db, queries[table].unseen, INT(died), INT(snapshot));
    uint64_t numbers[PRUNE_BATCH_ROWS];
    size_t count = 0;

    while (count < limit && db_next(&rows))
        numbers[count++] = db_u64(&rows, 0);
    db_done(&rows);
    for (size_t i = 0; i < count; i++)
        db_old_row_remove(meta, table, numbers[i]);
    return count;
}

int meta_snapshots_prune(struct meta *meta)
{
    struct counters *counters = &meta->counters;
    size_t left = PRUNE_BATCH_ROWS;
    uint64_t died;

    meta_lock(meta);
    if (counters->prune_first == 0)
        return db_leave(meta, 0);
    died = next_death(meta, counters->prune_first);
    if (died > counters->prune_last && !meta->db.failure) {
        counters->prune_first = counters->prune_last = 0;
        return db_leave(meta, 0);
    }
    for (enum old_table table = 0; table < OLD_TABLE_COUNT; table++)
        left -= prune_table(meta, table, died, left);
    if (!meta->db.failure)
        counters->prune_first = left > 0 ? died + 1 : died;
    return db_leave(meta, 1);
}
