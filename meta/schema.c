/* The tables, their migrations, and the counters that are kept in memory between flushes. */
#include "meta/internal.h"

#define APPLICATION_ID 0x4c514653 /* "LQFS" */

/* Classes, states and kinds of change appear as their stored values, here and in queries, since
 * only a literal lets SQLite use a partial index. */
static const char first_tables[] =
    "CREATE TABLE volume (id BLOB) STRICT;"
    "CREATE TABLE counter (name TEXT PRIMARY KEY, value INTEGER) STRICT, WITHOUT ROWID;"
    "CREATE TABLE setting (key TEXT PRIMARY KEY, value TEXT) STRICT, WITHOUT ROWID;"
    "CREATE TABLE note (key TEXT PRIMARY KEY, value BLOB) STRICT;"

    "CREATE TABLE inode (ino INTEGER PRIMARY KEY, mode INTEGER, uid INTEGER, gid INTEGER,"
    "  rdev INTEGER, size INTEGER, atime INTEGER, atime_ns INTEGER, mtime INTEGER,"
    "  mtime_ns INTEGER, ctime INTEGER, ctime_ns INTEGER, mapped INTEGER, parent INTEGER,"
    "  names INTEGER, subdirectories INTEGER, xattr_bytes INTEGER) STRICT;"
    "CREATE INDEX inode_nameless ON inode (ino) WHERE names = 0;"
    "CREATE TABLE symlink (ino INTEGER PRIMARY KEY, target BLOB) STRICT;"
    "CREATE TABLE xattr (ino INTEGER, name BLOB, value BLOB, PRIMARY KEY (ino, name)) STRICT;"

    "CREATE TABLE entry (dir INTEGER, cookie INTEGER, ino INTEGER, name BLOB,"
    "  PRIMARY KEY (dir, cookie)) STRICT, WITHOUT ROWID;"
    "CREATE INDEX entry_by_name ON entry (dir, name, ino);"
    "CREATE INDEX entry_by_ino ON entry (ino);"

    "CREATE TABLE extent (ino INTEGER, start INTEGER, length INTEGER, object INTEGER,"
    "  object_start INTEGER, PRIMARY KEY (ino, start)) STRICT, WITHOUT ROWID;"
    "CREATE INDEX extent_by_object ON extent (object, object_start);"
    "CREATE TABLE usage (object INTEGER, start INTEGER, stop INTEGER, extents INTEGER,"
    "  PRIMARY KEY (object, start)) STRICT, WITHOUT ROWID;"

    "CREATE TABLE object (id INTEGER PRIMARY KEY, class INTEGER, state INTEGER, size INTEGER,"
    "  live INTEGER, staged INTEGER, staged_checksum INTEGER, name BLOB, grp INTEGER,"
    "  packed_bytes INTEGER, fragment_bytes INTEGER, symbol_bytes INTEGER, compression INTEGER,"
    "  hash BLOB, cohort INTEGER, repaired_ms INTEGER, scrubbed_ms INTEGER, tick INTEGER) STRICT;"
    "CREATE INDEX object_by_name ON object (name) WHERE cohort != 0;"
    "CREATE INDEX object_by_group ON object (grp) WHERE cohort != 0;"
    "CREATE INDEX object_by_cohort ON object (cohort, repaired_ms) WHERE cohort != 0;"
    "CREATE INDEX object_by_scrub ON object (scrubbed_ms) WHERE cohort != 0;"
    "CREATE INDEX object_by_fill ON object (live * 100.0 / size) WHERE state = 2 AND live > 0;"
    "CREATE INDEX object_by_size ON object (size) WHERE state = 2 AND class != 2;"
    "CREATE INDEX object_staged ON object (id) WHERE staged;"
    "CREATE INDEX object_unstored ON object (id) WHERE state != 2;"
    "CREATE INDEX object_dead ON object (id) WHERE state != 0 AND class != 2 AND live = 0;"

    "CREATE TABLE cohort (id INTEGER PRIMARY KEY, grp INTEGER, class INTEGER, missing BLOB,"
    "  objects INTEGER, packed_bytes INTEGER, fragment_bytes INTEGER) STRICT;"
    "CREATE INDEX cohort_by_missing ON cohort (grp, class, missing);"
    "CREATE TABLE corrupt (object INTEGER, slot INTEGER, PRIMARY KEY (object, slot))"
    "  STRICT, WITHOUT ROWID;"
    "CREATE TABLE garbage (name BLOB, grp INTEGER, node INTEGER, slot INTEGER,"
    "  fragment_bytes INTEGER, era INTEGER, uploading INTEGER,"
    "  PRIMARY KEY (name, grp, node, slot)) STRICT, WITHOUT ROWID;"
    "CREATE INDEX garbage_by_era ON garbage (uploading, era);"

    "CREATE TABLE node (number INTEGER PRIMARY KEY, id BLOB, address TEXT, role INTEGER,"
    "  health BLOB) STRICT;"
    "CREATE TABLE placement (number INTEGER PRIMARY KEY, class INTEGER, is_current INTEGER,"
    "  codec INTEGER, n INTEGER, k INTEGER, slots BLOB) STRICT;"

    "CREATE TABLE change (kind INTEGER, owner INTEGER, key ANY, era INTEGER,"
    "  PRIMARY KEY (kind, owner, key)) STRICT, WITHOUT ROWID;";

/* See meta/snapshots/history.h. */
#define OLD_TABLE(name, columns)                                                                   \
    "CREATE TABLE " name " (number INTEGER PRIMARY KEY, born INTEGER, died INTEGER, " columns      \
    ") STRICT; CREATE INDEX " name "_by_death ON " name " (died, born);"

/* clang-format off */
static const char snapshot_tables[] =
    "ALTER TABLE inode ADD COLUMN btime INTEGER DEFAULT 0;"
    "ALTER TABLE inode ADD COLUMN btime_ns INTEGER DEFAULT 0;"
    "ALTER TABLE inode ADD COLUMN born INTEGER DEFAULT 0;"
    "ALTER TABLE entry ADD COLUMN born INTEGER DEFAULT 0;"
    "ALTER TABLE xattr ADD COLUMN born INTEGER DEFAULT 0;"
    "ALTER TABLE extent ADD COLUMN born INTEGER DEFAULT 0;"
    "ALTER TABLE usage ADD COLUMN old INTEGER DEFAULT 0;"

    "CREATE TABLE snapshot (id INTEGER PRIMARY KEY, name BLOB UNIQUE, taken_ms INTEGER,"
    "  scheduled INTEGER, renewed_wall_ms INTEGER, renewed_clock_ms INTEGER, slot INTEGER UNIQUE)"
    "  STRICT;"

    OLD_TABLE("old_inode", "ino INTEGER, mode INTEGER, uid INTEGER, gid INTEGER, rdev INTEGER,"
              "size INTEGER, atime INTEGER, atime_ns INTEGER, mtime INTEGER, mtime_ns INTEGER,"
              "ctime INTEGER, ctime_ns INTEGER, mapped INTEGER, parent INTEGER, names INTEGER,"
              "subdirectories INTEGER, xattr_bytes INTEGER, btime INTEGER, btime_ns INTEGER,"
              "target BLOB")
    "CREATE INDEX old_inode_by_ino ON old_inode (ino, died);"

    OLD_TABLE("old_entry", "dir INTEGER, cookie INTEGER, ino INTEGER, name BLOB")
    "CREATE INDEX old_entry_by_cookie ON old_entry (dir, cookie);"
    "CREATE INDEX old_entry_by_name ON old_entry (dir, name, died);"
    "CREATE INDEX old_entry_by_ino ON old_entry (ino);"

    OLD_TABLE("old_xattr", "ino INTEGER, name BLOB, value BLOB")
    "CREATE INDEX old_xattr_by_ino ON old_xattr (ino, name);"

    OLD_TABLE("old_extent", "ino INTEGER, start INTEGER, length INTEGER, object INTEGER,"
              "object_start INTEGER")
    "CREATE INDEX old_extent_by_ino ON old_extent (ino, start);"
    "CREATE INDEX old_extent_by_object ON old_extent (object, object_start);";
/* clang-format on */

/* Entry i takes a database from format i to format i + 1. A new database goes through them all. To
 * change the tables, append an entry: one that was released never changes. */
static const char *const migrations[] = {
    first_tables,
    "CREATE TABLE feature (name TEXT PRIMARY KEY) STRICT, WITHOUT ROWID",
    snapshot_tables,
    "CREATE TABLE quota (dir INTEGER PRIMARY KEY, max_bytes INTEGER, max_inodes INTEGER,"
    "  bytes INTEGER, inodes INTEGER, linked_outside INTEGER) STRICT",
};

#define FORMAT ARRAY_COUNT(migrations)

static const struct {
    const char *name;
    size_t offset;
} counter_fields[] = {
    { "next_ino", offsetof(struct counters, next.ino) },
    { "next_cookie", offsetof(struct counters, next.cookie) },
    { "next_object", offsetof(struct counters, next.object) },
    { "cut_ino", offsetof(struct counters, dumped.ino) },
    { "cut_cookie", offsetof(struct counters, dumped.cookie) },
    { "cut_object", offsetof(struct counters, dumped.object) },
    { "published_ino", offsetof(struct counters, published.ino) },
    { "published_cookie", offsetof(struct counters, published.cookie) },
    { "published_object", offsetof(struct counters, published.object) },
    { "era", offsetof(struct counters, era) },
    { "published_era", offsetof(struct counters, published_era) },
    { "next_log_object", offsetof(struct counters, next_log_object) },
    { "next_cohort", offsetof(struct counters, next_cohort) },
    { "tick", offsetof(struct counters, tick) },
    { "inodes", offsetof(struct counters, totals.inodes) },
    { "objects", offsetof(struct counters, totals.objects) },
    { "size_bytes", offsetof(struct counters, totals.size_bytes) },
    { "packed_bytes", offsetof(struct counters, totals.packed_bytes) },
    { "live_bytes", offsetof(struct counters, totals.live_bytes) },
    { "garbage_names", offsetof(struct counters, totals.garbage_names) },
    { "garbage_bytes", offsetof(struct counters, totals.garbage_bytes) },
    { "next_snapshot", offsetof(struct counters, next.snapshot) },
    { "next_old_row", offsetof(struct counters, next.old_row) },
    { "cut_old_row", offsetof(struct counters, dumped.old_row) },
    { "published_old_row", offsetof(struct counters, published.old_row) },
    { "snapshots", offsetof(struct counters, totals.snapshots) },
    { "snapshot_bytes", offsetof(struct counters, totals.snapshot_bytes) },
    { "old_rows", offsetof(struct counters, totals.old_rows) },
    { "newest_snapshot", offsetof(struct counters, newest_snapshot) },
    { "last_change", offsetof(struct counters, last_change) },
    { "prune_first", offsetof(struct counters, prune_first) },
    { "prune_last", offsetof(struct counters, prune_last) },
    { "births_due_below", offsetof(struct counters, births_due_below) },
};

static uint64_t *field(struct counters *counters, size_t index)
{
    return (uint64_t *)((char *)counters + counter_fields[index].offset);
}

void db_counters_load(struct db *db, struct counters *out)
{
    for (size_t i = 0; i < ARRAY_COUNT(counter_fields); i++)
        *field(out, i) =
            db_number(db, "SELECT value FROM counter WHERE name = ?", TEXT(counter_fields[i].name));
}

void db_counters_store(struct meta *meta)
{
    for (size_t i = 0; i < ARRAY_COUNT(counter_fields); i++)
        if (*field(&meta->counters, i) != *field(&meta->stored_counters, i))
            db_run(&meta->db, "REPLACE INTO counter VALUES (?, ?)", TEXT(counter_fields[i].name),
                   INT(*field(&meta->counters, i)));
    meta->stored_counters = meta->counters;
}

bool db_schema_migrate(struct meta *meta, size_t format)
{
    char *pragmas;

    if (format == FORMAT)
        return false;
    while (format < FORMAT)
        db_script(&meta->db, migrations[format++]);
    pragmas =
        xasprintf("PRAGMA application_id = %d; PRAGMA user_version = %zu", APPLICATION_ID, FORMAT);
    db_script(&meta->db, pragmas);
    free(pragmas);
    return true;
}

void db_schema_create(struct meta *meta)
{
    db_schema_migrate(meta, 0);
    db_run(&meta->db, "INSERT INTO volume VALUES (?)", ID(&meta->volume));
    meta->counters = (struct counters){
        .next = { .ino = META_ROOT + 1, .cookie = FIRST_COOKIE, .object = 1 },
        .era = 1,
        .next_log_object = FIRST_LOG_OBJECT,
        .next_cohort = 1,
    };
}

int db_schema_check(struct meta *meta, size_t *format, struct error *err)
{
    const char *path = db_disk_path(meta->disk);
    uint64_t application = db_number(&meta->db, "PRAGMA application_id");

    *format = db_number(&meta->db, "PRAGMA user_version");
    if (meta->db.failure)
        return db_explain(&meta->db, err);
    if (application != APPLICATION_ID || *format == 0)
        return error_set(err, -EINVAL,
                         "%s is not the database of a liquidfs volume; if it was one, rebuild it "
                         "from the nodes with liquidfsck --recover",
                         path);
    if (*format > FORMAT)
        return error_set(err, -EPROTONOSUPPORT,
                         "%s has format %zu, and this liquidfs knows only formats up to %zu; "
                         "use a newer liquidfs",
                         path, *format, FORMAT);
    return 0;
}
