/* Checking the database against itself. Faults are found in a view of the last flush, without the
 * lock. Each mender then looks again, under the lock, at the tables as they are now. */
#include <inttypes.h>
#include <stdio.h>

#include "meta/internal.h"
#include "meta/objects.h"
#include "meta/quotas/limits.h"
#include "util/os.h"

#define LOST_AND_FOUND "lost+found"

/* Returns whether the fault is gone. Its numbers are the rule's second and third columns. */
typedef bool mend_fn(struct meta *meta, uint64_t first, uint64_t second);

/* Of the inode `i`. */
#define TRUE_NAMES "((SELECT count(*) FROM entry e WHERE e.ino = i.ino) + (i.ino = 1))"
#define TRUE_SUBDIRECTORIES                                                                        \
    "iif(i.mode & 0xf000 = 0x4000, (SELECT count(*) FROM entry e CROSS JOIN inode c "              \
    "USING (ino) WHERE e.dir = i.ino AND c.mode & 0xf000 = 0x4000), 0)"
#define TRUE_PARENT                                                                                \
    "iif(i.mode & 0xf000 = 0x4000, coalesce((SELECT dir FROM entry e WHERE e.ino = i.ino), "       \
    "i.ino = 1), 0)"
#define TRUE_MAPPED "(SELECT coalesce(sum(length), 0) FROM extent x WHERE x.ino = i.ino)"
#define TRUE_XATTR_BYTES                                                                           \
    "(SELECT coalesce(sum(length(name) + 1), 0) FROM xattr x WHERE x.ino = i.ino)"

static bool find_lost_and_found(struct meta *meta, struct inode *out)
{
    int rc = meta_lookup(meta, META_ROOT, LOST_AND_FOUND, out);

    if (rc == -ENOENT && meta_inode_get(meta, META_ROOT, out) == 0) {
        out->mode = S_IFDIR | 0700;
        rc = meta_make(meta, META_ROOT, LOST_AND_FOUND, NULL, os_wall(meta->os), out);
    }
    return rc == 0 && S_ISDIR(out->mode);
}

/* Links the inode into /lost+found, in place of `former` if that is not NULL. */
static bool adopt(struct meta *meta, uint64_t ino, const struct entry *former)
{
    struct inode_row row;
    struct entry entry;
    char name[64];

    if (!find_lost_and_found(meta, &row.attr) || db_inode_load(meta, row.attr.ino, &row) < 0)
        return false;
    row.attr.mtime = row.attr.ctime = os_wall(meta->os);
    db_inode_save(meta, &row);
    snprintf(name, sizeof(name), "#%" PRIu64, ino);
    for (unsigned copy = 2; db_entry_find(meta, row.attr.ino, name, &entry); copy++)
        snprintf(name, sizeof(name), "#%" PRIu64 ".%u", ino, copy);
    entry.ino = ino;
    entry.cookie = meta->counters.next.cookie++;
    if (former)
        db_entry_remove(meta, former);
    db_entry_add(meta, &entry);
    db_quotas_recount(meta);
    return true;
}

static void recount(struct meta *meta, uint64_t ino)
{
    struct inode_row row;
    struct db_rows rows;

    db_write_back(meta);
    rows = db_query(&meta->db,
                    "SELECT " TRUE_NAMES ", " TRUE_SUBDIRECTORIES ", " TRUE_PARENT ", " TRUE_MAPPED
                    ", " TRUE_XATTR_BYTES " FROM inode i WHERE ino = ?",
                    INT(ino));
    if (db_next(&rows) && db_inode_load(meta, ino, &row) == 0) {
        row.names = db_u32(&rows, 0);
        row.subdirectories = db_u32(&rows, 1);
        row.attr.parent = db_u64(&rows, 2);
        row.attr.mapped_bytes = db_u64(&rows, 3);
        row.xattr_bytes = db_u32(&rows, 4);
        db_inode_save(meta, &row);
    }
    db_done(&rows);
}

/* An inode that claims a name and has none was lost, not unlinked: its data is still wanted. */
static bool mend_inode(struct meta *meta, uint64_t ino, uint64_t unused)
{
    struct inode_row row;
    struct entry entry;

    (void)unused;
    if (db_inode_load(meta, ino, &row) < 0)
        return true;
    if (ino != META_ROOT && !db_entry_of(meta, ino, &entry) &&
        (row.names > 0 || db_number(&meta->db, "SELECT 1 FROM entry WHERE dir = ?", INT(ino))) &&
        !adopt(meta, ino, NULL))
        return false;
    recount(meta, ino);
    return true;
}

static bool mend_entry(struct meta *meta, uint64_t dir, uint64_t cookie)
{
    struct inode_row row;
    struct entry entry;

    if (!db_entry_at(meta, dir, cookie, &entry))
        return true;
    if (db_inode_load(meta, entry.ino, &row) < 0) {
        db_entry_remove(meta, &entry);
        return true;
    }
    if (db_inode_load(meta, dir, &row) == 0 && S_ISDIR(row.attr.mode))
        return true;
    if (!adopt(meta, entry.ino, &entry))
        return false;
    recount(meta, dir);
    return true;
}

/* Brent's way to find a loop: a marker waits where the walk was at each power of two. */
static bool mend_loop(struct meta *meta, uint64_t ino, uint64_t unused)
{
    uint64_t marker = ino;
    struct entry entry;

    (void)unused;
    for (uint64_t steps = 1; db_entry_of(meta, ino, &entry); steps++) {
        if (entry.dir == marker)
            return adopt(meta, ino, &entry);
        ino = entry.dir;
        if ((steps & (steps - 1)) == 0)
            marker = ino;
    }
    return true;
}

#define TRUE_SNAPSHOT_BYTES "SELECT coalesce(sum(stop - start), 0) FROM usage WHERE old = extents"

static bool mend_usage(struct meta *meta, uint64_t id, uint64_t unused)
{
    struct meta_object old, object;
    struct db_rows rows;

    (void)unused;
    db_usage_apply_pending(meta);
    meta->counters.totals.snapshot_bytes -=
        db_number(&meta->db, TRUE_SNAPSHOT_BYTES " AND object = ?", INT(id));
    db_run(&meta->db, "DELETE FROM usage WHERE object = ?", INT(id));
    if (db_object_load(meta, id, &old) == 0) {
        object = old;
        object.live_bytes = 0;
        db_object_replace(meta, &old, &object);
    }
    rows = db_query(&meta->db,
                    "SELECT " EXTENT_COLUMNS ", 0 FROM extent WHERE object = ?1 UNION ALL "
                    "SELECT " EXTENT_COLUMNS
                    ", 1 FROM old_extent WHERE object = ?1 ORDER BY object_start",
                    INT(id));
    while (db_next(&rows)) {
        struct extent extent = db_extent_from_row(&rows);

        db_usage_change(meta, &extent, 1, (int)db_u32(&rows, 4));
    }
    db_done(&rows);
    return true;
}

#define TRUE_COHORT_SUMS                                                                           \
    "(SELECT count(*), coalesce(sum(packed_bytes), 0), coalesce(sum(fragment_bytes), 0) "          \
    " FROM object o WHERE o.cohort = c.id AND o.cohort != 0)"

static bool mend_cohort(struct meta *meta, uint64_t id, uint64_t unused)
{
    (void)unused;
    db_run(&meta->db,
           "UPDATE cohort AS c SET (objects, packed_bytes, fragment_bytes) = " TRUE_COHORT_SUMS
           " WHERE id = ?",
           INT(id));
    db_run(&meta->db, "DELETE FROM cohort WHERE id = ? AND objects = 0", INT(id));
    return true;
}

static bool mend_garbage(struct meta *meta, uint64_t id, uint64_t unused)
{
    struct meta_object object;

    (void)unused;
    if (db_object_load(meta, id, &object) == 0)
        db_garbage_rescue(meta, &object.name);
    return true;
}

static bool mend_quota(struct meta *meta, uint64_t dir, uint64_t unused)
{
    (void)unused;
    db_quota_recount(meta, dir);
    return true;
}

/* What each counter should be; those that give out numbers may be higher. */
#define WRONG_COUNTERS                                                                             \
    "WITH data AS (SELECT size, packed_bytes, live FROM object WHERE state = 2 AND class != 2),"   \
    "history AS (SELECT number FROM old_inode UNION ALL SELECT number FROM old_entry"              \
    "  UNION ALL SELECT number FROM old_xattr UNION ALL SELECT number FROM old_extent),"           \
    "truth (name, value) AS (VALUES"                                                               \
    "  ('next_ino', (SELECT max(ino) + 1 FROM inode)),"                                            \
    "  ('next_cookie', (SELECT max(cookie) + 1 FROM entry)),"                                      \
    "  ('next_object', (SELECT max(id) + 1 FROM object WHERE class != 2)),"                        \
    "  ('next_log_object', (SELECT max(id) + 1 FROM object WHERE class = 2)),"                     \
    "  ('next_cohort', (SELECT max(id) + 1 FROM cohort)),"                                         \
    "  ('next_snapshot', (SELECT max(id) + 1 FROM snapshot)),"                                     \
    "  ('next_old_row', (SELECT max(number) + 1 FROM history)),"                                   \
    "  ('old_rows', (SELECT count(*) FROM history)),"                                              \
    "  ('snapshots', (SELECT count(*) FROM snapshot)),"                                            \
    "  ('newest_snapshot', (SELECT coalesce(max(id), 0) FROM snapshot)),"                          \
    "  ('snapshot_bytes', (" TRUE_SNAPSHOT_BYTES ")),"                                             \
    "  ('inodes', (SELECT count(*) FROM inode)),"                                                  \
    "  ('objects', (SELECT count(*) FROM object WHERE state = 2)),"                                \
    "  ('garbage_names', (SELECT count(*) FROM garbage)),"                                         \
    "  ('garbage_bytes', (SELECT coalesce(sum(fragment_bytes), 0) FROM garbage)),"                 \
    "  ('size_bytes', (SELECT coalesce(sum(size), 0) FROM data)),"                                 \
    "  ('packed_bytes', (SELECT coalesce(sum(packed_bytes), 0) FROM data)),"                       \
    "  ('live_bytes', (SELECT coalesce(sum(live), 0) FROM data))),"                                \
    "wrong AS (SELECT name, t.value, coalesce(c.value, 0) AS stored"                               \
    "  FROM truth t LEFT JOIN counter c USING (name)"                                              \
    "  WHERE iif(name GLOB 'next_*', stored < t.value, stored != t.value)) "

static bool mend_counters(struct meta *meta, uint64_t first, uint64_t second)
{
    (void)first;
    (void)second;
    db_write_back(meta);
    db_counters_store(meta);
    db_run(&meta->db, WRONG_COUNTERS "REPLACE INTO counter SELECT name, value FROM wrong");
    db_counters_load(&meta->db, &meta->counters);
    meta->stored_counters = meta->counters;
    return true;
}

/* A query whose rows are faults: a message, and the mender's numbers. Counters come first, since
 * other menders draw numbers from them. */
static const struct rule {
    const char *sql;
    mend_fn *mend;
} rules[] = {
    { "SELECT 'the database is inconsistent: ' || integrity_check FROM pragma_integrity_check "
      "WHERE integrity_check != 'ok'",
      NULL },
    { WRONG_COUNTERS
      "SELECT format('the counter %s is %d, not %d', name, stored, value) FROM wrong",
      mend_counters },
    { "SELECT 'the root directory is missing' WHERE NOT EXISTS "
      "(SELECT 1 FROM inode WHERE ino = 1 AND mode & 0xf000 = 0x4000)",
      NULL },

    { "SELECT format('a name in directory %d refers to inode %d, which is missing', dir, ino), "
      "dir, cookie FROM entry e WHERE NOT EXISTS (SELECT 1 FROM inode i WHERE i.ino = e.ino)",
      mend_entry },
    { "SELECT format('inode %d is named in %d, which is no directory', ino, dir), dir, cookie "
      "FROM entry WHERE dir IN (SELECT dir FROM (SELECT DISTINCT dir FROM entry) WHERE NOT EXISTS "
      "(SELECT 1 FROM inode WHERE ino = dir AND mode & 0xf000 = 0x4000))",
      mend_entry },
    { "SELECT format('directory %d holds a name twice', dir) FROM entry GROUP BY dir, name "
      "HAVING count(*) > 1",
      NULL },
    { "SELECT format('directory %d has several names', ino) FROM inode i "
      "WHERE mode & 0xf000 = 0x4000 AND " TRUE_NAMES " > 1",
      NULL },
    { "SELECT format('inode %d has %d names, but counts %d', ino, " TRUE_NAMES ", names), ino "
      "FROM inode i WHERE names != " TRUE_NAMES,
      mend_inode },
    { "SELECT format('directory %d has entries but no name', ino), ino FROM inode i "
      "WHERE names = 0 AND " TRUE_NAMES " = 0 AND EXISTS (SELECT 1 FROM entry WHERE dir = i.ino)",
      mend_inode },
    { "SELECT format('inode %d has a wrong parent, or miscounts what it holds', ino), ino "
      "FROM inode i WHERE subdirectories != " TRUE_SUBDIRECTORIES " OR parent != " TRUE_PARENT
      " OR mapped != " TRUE_MAPPED " OR xattr_bytes != " TRUE_XATTR_BYTES,
      mend_inode },
    { "WITH RECURSIVE directory (ino) AS MATERIALIZED"
      "  (SELECT ino FROM inode WHERE mode & 0xf000 = 0x4000),"
      "link AS MATERIALIZED (SELECT dir, ino FROM directory CROSS JOIN entry USING (ino)"
      "  WHERE +dir IN directory),"
      "reached (ino) AS (SELECT ino FROM directory WHERE ino NOT IN (SELECT ino FROM link)"
      "  UNION SELECT link.ino FROM reached JOIN link ON dir = reached.ino) "
      "SELECT format('directory %d is cut off from the root by a loop', ino), ino FROM directory "
      "WHERE ino NOT IN reached",
      mend_loop },

    { "SELECT format('symbolic link %d has no target', ino) "
      "FROM inode LEFT JOIN symlink USING (ino) "
      "WHERE mode & 0xf000 = 0xa000 AND size IS NOT length(target)",
      NULL },
    { "SELECT format('inode %d is missing, but a part of it is there', ino) "
      "FROM (SELECT ino FROM symlink UNION SELECT ino FROM xattr) WHERE ino NOT IN "
      "(SELECT ino FROM inode)",
      NULL },
    { "SELECT format('inode %d has an extent at %d that lies outside any file', ino, start) "
      "FROM extent LEFT JOIN inode USING (ino) "
      "WHERE mode & 0xf000 IS NOT 0x8000 OR length <= 0 OR start + length > size",
      NULL },
    { "SELECT format('inode %d has extents that overlap at %d', ino, start) FROM extent x "
      "WHERE start > 0 AND start < (SELECT start + length FROM extent "
      "  WHERE ino = x.ino AND start < x.start ORDER BY start DESC)",
      NULL },
    { "SELECT format('inode %d refers at %d to bytes that object %d does not have', ino, start, "
      "object) FROM (SELECT ino, " EXTENT_COLUMNS " FROM extent "
      "  UNION ALL SELECT ino, " EXTENT_COLUMNS " FROM old_extent) LEFT JOIN object ON id = object "
      "WHERE id IS NULL OR class = 2 OR (state != 0 AND object_start + length > size)",
      NULL },

    /* Of the snapshots that see an old row, the last is tried. */
    { "SELECT format('a name in snapshot %s refers to inode %d, which is missing', s.name, ino) "
      "FROM old_entry e CROSS JOIN snapshot s "
      "ON id = (SELECT max(id) FROM snapshot WHERE id <= e.died) AND id > e.born "
      "WHERE NOT EXISTS (SELECT 1 FROM inode i WHERE i.ino = e.ino AND i.born < id) AND NOT EXISTS "
      "(SELECT 1 FROM old_inode i WHERE i.ino = e.ino AND i.born < id AND i.died >= id)",
      NULL },

    { "SELECT format('the quota of directory %d miscounts what is below it', dir), dir FROM quota "
      "q "
      "WHERE (bytes, inodes) != (" BELOW("q.dir") "SELECT " TRUE_USED FROM_BELOW ")",
      mend_quota },

    /* Wherever the extents' count steps up or down, the recorded count must step with it. */
    { "WITH step (object, at, delta, old_delta) AS ("
      "  SELECT object, object_start, 1, 0 FROM extent"
      "  UNION ALL SELECT object, object_start + length, -1, 0 FROM extent"
      "  UNION ALL SELECT object, object_start, 1, 1 FROM old_extent"
      "  UNION ALL SELECT object, object_start + length, -1, -1 FROM old_extent"
      "  UNION ALL SELECT object, start, -extents, -old FROM usage"
      "  UNION ALL SELECT object, stop, extents, old FROM usage) "
      "SELECT format('object %d miscounts its live bytes', object), object FROM ("
      "  SELECT object FROM step GROUP BY object, at HAVING sum(delta) OR sum(old_delta)"
      "  UNION SELECT id FROM object"
      "  WHERE live != (SELECT coalesce(sum(stop - start), 0) FROM usage WHERE object = id))",
      mend_usage },
    { "SELECT format('object %d has no record of which fragments it lacks', o.id) "
      "FROM object o LEFT JOIN cohort c ON c.id = cohort "
      "WHERE state = 2 AND (c.grp IS NOT o.grp OR c.class IS NOT o.class)",
      NULL },
    { "SELECT format('cohort %d miscounts its objects', id), id FROM cohort c "
      "WHERE objects = 0 OR (objects, packed_bytes, fragment_bytes) != " TRUE_COHORT_SUMS,
      mend_cohort },
    { "SELECT DISTINCT format('objects are stored in group %d, which is missing', grp) FROM cohort "
      "WHERE grp NOT IN (SELECT number FROM placement)",
      NULL },
    { "SELECT format('object %d is in use but waits to be deleted', id), id FROM garbage g "
      "CROSS JOIN object o ON o.name = g.name AND cohort != 0 WHERE g.grp != 0",
      mend_garbage },
};

static int apply_rule(struct meta *meta, struct db *view, const struct rule *rule, bool mend,
                      meta_finding_fn *found, void *context)
{
    struct db_rows rows = db_query(view, rule->sql);
    int rc = 0;

    while (rc == 0 && db_next(&rows)) {
        bool mended = false;

        if (mend && rule->mend) {
            meta_lock(meta);
            mended = rule->mend(meta, db_u64(&rows, 1), db_u64(&rows, 2));
            rc = db_leave(meta, 0);
        }
        found(context, db_text(&rows, 0), mended && rc == 0);
    }
    db_done(&rows);
    return rc;
}

static int apply_rules(struct meta *meta, struct db *view, bool mend, meta_finding_fn *found,
                       void *context)
{
    uint64_t bad_reads = db_disk_bad_reads(meta->disk);
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(rules); i++) {
        rc = apply_rule(meta, view, &rules[i], mend, found, context);
        /* SQLite's own check describes such a page and goes on. */
        if (db_disk_bad_reads(meta->disk) > bad_reads)
            db_damaged(view, "a page fails its checksum");
    }
    return rc;
}

int meta_check(struct meta *meta, bool mend, meta_finding_fn *found, void *context,
               struct error *err)
{
    struct db view;
    int rc;

    meta_lock(meta);
    /* That migration is never flushed, so a view would lack its tables. */
    if (meta->scratch && meta->migrated) {
        db_write_back(meta);
        db_counters_store(meta);
        rc = apply_rules(meta, &meta->db, false, found, context);
        return meta_explain(meta, db_leave(meta, rc), err);
    }
    db_open(&view, meta->disk, DB_VIEW);
    rc = db_leave(meta, 0);
    if (rc == 0)
        rc = apply_rules(meta, &view, mend, found, context);
    db_close(&view);
    return view.failure ? db_explain(&view, err) : meta_explain(meta, rc, err);
}
