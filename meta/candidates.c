#include "meta/candidates.h"

#include "meta/internal.h"

#define SAME_CLASS "FROM file other WHERE other.size = file.size AND other.digest = file.digest"

struct candidates {
    struct db db;
};

struct candidates *candidates_new(struct meta *meta)
{
    struct candidates *candidates = xcalloc(1, sizeof(*candidates));

    db_open(&candidates->db, meta->disk, DB_TEMPORARY);
    db_script(&candidates->db,
              "CREATE TABLE file (ino INTEGER PRIMARY KEY, size INTEGER, digest INTEGER,"
              "  next_digest INTEGER, layout INTEGER, preference INTEGER);"
              "CREATE INDEX file_by_class ON file (size, digest, preference DESC)");
    return candidates;
}

void candidates_free(struct candidates *candidates)
{
    db_close(&candidates->db);
    free(candidates);
}

static int result(const struct db *db, struct error *err)
{
    if (!db->failure)
        return 0;
    return error_set(
        err, db->failure == SQLITE_FULL ? -ENOSPC : -EIO,
        "cannot keep a list of the files in the state directory: %s; check that its disk has room",
        db->last_reason);
}

int candidates_add(struct candidates *candidates, const struct candidate_file *file,
                   struct error *err)
{
    db_run(&candidates->db, "INSERT OR IGNORE INTO file VALUES (?, ?, 0, 0, ?, ?)", INT(file->ino),
           INT(file->size), INT(file->layout), INT(file->preference));
    return result(&candidates->db, err);
}

/* Not by sum(), which fails on a few of the largest sparse files. */
static uint64_t total_bytes(struct db *db)
{
    return db_number(db, "SELECT CAST(total(size) AS INTEGER) FROM file");
}

int candidates_drop_shared(struct candidates *candidates, uint64_t *bytes, struct error *err)
{
    struct db *db = &candidates->db;

    *bytes = total_bytes(db);
    db_run(db,
           "DELETE FROM file WHERE ino NOT IN (SELECT min(ino) FROM file GROUP BY size, layout)");
    *bytes -= total_bytes(db);
    return result(db, err);
}

int candidates_drop_unique(struct candidates *candidates, uint64_t *bytes, struct error *err)
{
    struct db *db = &candidates->db;

    db_run(db, "UPDATE file SET digest = next_digest WHERE digest != next_digest");
    db_run(db,
           "DELETE FROM file WHERE NOT EXISTS (SELECT 1 " SAME_CLASS " AND other.ino != file.ino)");
    *bytes = total_bytes(db);
    return result(db, err);
}

int candidates_next(struct candidates *candidates, struct candidate_file *file, struct error *err)
{
    struct db_rows rows = db_query(&candidates->db,
                                   "SELECT ino, size, digest, (SELECT ino " SAME_CLASS
                                   " ORDER BY preference DESC, ino),"
                                   "  (SELECT count(*) FROM (SELECT 1 " SAME_CLASS " LIMIT 3)) "
                                   "FROM file WHERE ino > ? ORDER BY ino",
                                   INT(file->ino));

    *file = (struct candidate_file){ 0 };
    if (db_next(&rows))
        *file = (struct candidate_file){ .ino = db_u64(&rows, 0),
                                         .size = db_u64(&rows, 1),
                                         .digest = db_u64(&rows, 2),
                                         .first = db_u64(&rows, 3),
                                         .class_size = db_u32(&rows, 4) };
    db_done(&rows);
    return result(&candidates->db, err);
}

int candidates_set_digest(struct candidates *candidates, uint64_t ino, uint64_t digest,
                          struct error *err)
{
    db_run(&candidates->db, "UPDATE file SET next_digest = ? WHERE ino = ?", INT(digest), INT(ino));
    return result(&candidates->db, err);
}

int candidates_remove(struct candidates *candidates, uint64_t ino, struct error *err)
{
    db_run(&candidates->db, "DELETE FROM file WHERE ino = ?", INT(ino));
    return result(&candidates->db, err);
}
