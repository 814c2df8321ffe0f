/* Replaying a stream of records within a savepoint. What a single record cannot show is checked at
 * the end. */
#include "meta/replay.h"

#include <inttypes.h>

#include "meta/records.h"

#define SLICE_BYTES (256 * KIB)
#define RECORD_PREFIX_MAX 11 /* bytes of its type and its length */

static bool has_failed(struct meta_replay *replay)
{
    if (replay->meta->db.failure)
        db_explain(&replay->meta->db, &replay->error);
    else if (replay->moves.failure)
        db_explain(&replay->moves, &replay->error);
    return replay->error.code != 0;
}

static void refuse(struct meta_replay *replay, const char *reason)
{
    if (!has_failed(replay))
        error_format(&replay->error, -EBADMSG,
                     "the metadata on the nodes is not valid after %" PRIu64 " records: %s",
                     replay->records, reason);
}

/* Returns false if the input does not hold a whole record. */
static bool apply_next(struct meta_replay *replay, struct cursor *input)
{
    struct cursor rest = *input, fields;
    uint8_t type = cursor_u8(&rest);
    uint64_t bytes = cursor_varint(&rest);

    if (rest.failed ? input->left >= RECORD_PREFIX_MAX : bytes > RECORD_BODY_MAX)
        refuse(replay, "a record is too long");
    fields = cursor_over(cursor_take(&rest, bytes), bytes);
    if (rest.failed || has_failed(replay))
        return false;
    if (!db_record_apply(replay, type, &fields))
        refuse(replay, "a record is unknown, malformed, or does not fit the tree");
    replay->records++;
    *input = rest;
    return true;
}

static int result(struct meta_replay *replay, struct error *err)
{
    if (has_failed(replay) && err)
        *err = replay->error;
    return replay->error.code;
}

int meta_replay_feed(struct meta_replay *replay, const uint8_t *records, size_t bytes,
                     struct error *err)
{
    struct buffer *kept = &replay->input;

    for (size_t at = 0; at < bytes && !has_failed(replay); at += SLICE_BYTES) {
        struct cursor input;

        buffer_put(kept, records + at, MIN(SLICE_BYTES, bytes - at));
        input = cursor_over(kept->data, kept->size);
        while (apply_next(replay, &input))
            continue;
        memmove(kept->data, input.at, input.left);
        kept->size = input.left;
    }
    return result(replay, err);
}

/* Objects stay for now, so that those which come again keep what is known of their fragments. */
static void clear_tree(struct meta *meta)
{
    struct meta_totals *totals = &meta->counters.totals;

    db_inodes_forget(meta);
    db_script(&meta->db, "DELETE FROM setting; DELETE FROM inode; DELETE FROM symlink;"
                         "DELETE FROM xattr; DELETE FROM entry; DELETE FROM extent;"
                         "DELETE FROM usage; DELETE FROM change; DELETE FROM snapshot;"
                         "DELETE FROM old_inode; DELETE FROM old_entry; DELETE FROM old_xattr;"
                         "DELETE FROM old_extent; DELETE FROM quota");
    db_run(&meta->db, "UPDATE OR FAIL object SET state = 3, live = 0 WHERE id < ?",
           INT(FIRST_LOG_OBJECT));
    totals->objects =
        db_number(&meta->db, "SELECT count(*) FROM object WHERE id >= ? AND state = 2",
                  INT(FIRST_LOG_OBJECT));
    totals->inodes = totals->size_bytes = totals->packed_bytes = totals->live_bytes = 0;
    totals->snapshots = totals->snapshot_bytes = totals->old_rows = 0;
    meta->counters.newest_snapshot = meta->counters.last_change = 0;
    meta->snapshots_changed = os_wall(meta->os);
}

int meta_replay_begin(struct meta *meta, bool whole, meta_changed_fn *changed, void *context,
                      struct meta_replay **out, struct error *err)
{
    struct meta_replay *replay;

    meta_lock(meta);
    if (meta->dump || meta->replaying) {
        meta_unlock(meta);
        return error_set(err, -EBUSY, "a commit is being made or replayed; try again");
    }
    replay = xcalloc(1, sizeof(*replay));
    *replay = (struct meta_replay){
        .meta = meta, .whole = whole, .changed = changed, .context = context
    };
    replay->before = db_savepoint_begin(meta);
    meta->replaying = true;
    meta->replayed_born = 0;
    db_open(&replay->moves, meta->disk, DB_TEMPORARY);
    db_script(&replay->moves, "CREATE TABLE moved (ino INTEGER PRIMARY KEY);"
                              "CREATE TABLE visited (ino INTEGER PRIMARY KEY, origin INTEGER)");
    if (whole)
        clear_tree(meta);
    if (has_failed(replay))
        return meta_replay_end(replay, true, err);
    *out = replay;
    return 0;
}

static void sweep_objects(struct meta_replay *replay)
{
    struct meta *meta = replay->meta;
    struct meta_object object = { 0 };

    while (db_object_first(db_query(&meta->db,
                                    "SELECT " OBJECT_COLUMNS " FROM object INDEXED BY "
                                    "object_unstored WHERE state != 2 AND state = 3 AND id > ? "
                                    "ORDER BY id",
                                    INT(object.id)),
                           &object) == 0) {
        if (object.live_bytes > 0) {
            refuse(replay, "an extent refers to an object that has no record");
            return;
        }
        db_object_replace(meta, &object, NULL);
    }
}

/* Walks upwards until it meets the top or an earlier walk, so no directory is passed twice. */
static bool leads_into_loop(struct meta_replay *replay, uint64_t origin)
{
    struct inode_row row;

    for (uint64_t ino = origin; ino != META_ROOT && db_inode_load(replay->meta, ino, &row) == 0;
         ino = row.attr.parent) {
        uint64_t visitor =
            db_number(&replay->moves, "SELECT origin FROM visited WHERE ino = ?", INT(ino));

        if (visitor || replay->moves.failure)
            return visitor == origin;
        db_run(&replay->moves, "INSERT INTO visited VALUES (?, ?)", INT(ino), INT(origin));
    }
    return false;
}

static void check_tree(struct meta_replay *replay)
{
    struct db_rows rows = db_query(&replay->moves, "SELECT ino FROM moved");
    struct inode_row root;

    while (!has_failed(replay) && db_next(&rows))
        if (leads_into_loop(replay, db_u64(&rows, 0)))
            refuse(replay, "directories form a loop");
    db_done(&rows);
    if (db_inode_load(replay->meta, META_ROOT, &root) < 0)
        refuse(replay, "there is no root");
    if (db_number(&replay->meta->db,
                  "SELECT 1 FROM inode i INDEXED BY inode_nameless WHERE names = 0 "
                  "AND EXISTS (SELECT 1 FROM entry WHERE dir = i.ino)"))
        refuse(replay, "a directory has entries but no name");
}

static void conclude(struct meta_replay *replay)
{
    struct counters *counters = &replay->meta->counters;

    if (replay->input.size > 0)
        refuse(replay, "the last record is cut short");
    if (replay->records > 0 && !replay->started)
        refuse(replay, "nothing gives its format");
    db_write_back(replay->meta);
    sweep_objects(replay);
    check_tree(replay);
    counters->published = counters->dumped = counters->next;
    /* The writer may not have finished pruning, and this database may become the writer's. */
    if (counters->totals.old_rows > 0)
        db_history_mark(replay->meta, 1, counters->next.snapshot);
}

int meta_replay_end(struct meta_replay *replay, bool keep, struct error *err)
{
    struct meta *meta = replay->meta;
    bool kept;
    int rc;

    if (keep && !has_failed(replay))
        conclude(replay);
    kept = keep && !has_failed(replay);
    db_savepoint_end(meta, &replay->before, kept);
    if (kept && replay->whole && replay->changed)
        replay->changed(replay->context, 0, NULL);
    rc = keep ? result(replay, err) : 0;
    meta->db.wrote = (keep && rc == 0) || meta->db.failure;
    meta->replaying = false;
    db_leave(meta, 0);
    db_close(&replay->moves);
    buffer_free(&replay->input);
    free(replay);
    return rc;
}
