/* How many extents refer to each byte of an object, as runs of equal count. An object that was
 * filled and left alone has one row, however many files it holds. Changes to adjacent ranges, as
 * appending and deleting a tree make them, are gathered in memory and applied as one. */
#include "meta/internal.h"
#include "meta/objects.h"

struct run {
    uint64_t start, end;
    int64_t extents, old; /* all, and those of them that are in the history */
};

struct runs {
    struct run *items;
    size_t count, capacity;
};

static void push(struct runs *runs, struct run run)
{
    runs->items = xgrow(runs->items, &runs->capacity, runs->count + 1, sizeof(run));
    runs->items[runs->count++] = run;
}

/* Runs are kept from the last to the first. */
static void prepend(struct runs *runs, uint64_t start, uint64_t end, int64_t extents, int64_t old)
{
    struct run *first = runs->count > 0 ? &runs->items[runs->count - 1] : NULL;

    if (start >= end || extents <= 0)
        return;
    if (first && first->start == end && first->extents == extents && first->old == old)
        first->start = start;
    else
        push(runs, (struct run){ start, end, extents, old });
}

/* The runs that meet or touch the change. */
static void load_runs(struct db *db, const struct reference_change *change, struct runs *out)
{
    struct db_rows rows = db_query(db,
                                   "SELECT start, stop, extents, old FROM usage "
                                   "WHERE object = ? AND start <= ? ORDER BY start DESC",
                                   INT(change->object), INT(change->end));

    while (db_next(&rows) && db_u64(&rows, 1) >= change->start)
        push(out, (struct run){ db_u64(&rows, 0), db_u64(&rows, 1), db_i64(&rows, 2),
                                db_i64(&rows, 3) });
    db_done(&rows);
}

static void apply(const struct runs *old, const struct reference_change *change, struct runs *out)
{
    uint64_t start = change->start, end = change->end, gap_end = end;

    for (size_t i = 0; i < old->count; i++) {
        const struct run *run = &old->items[i];

        prepend(out, run->end, gap_end, change->delta, change->old_delta);
        prepend(out, MAX(run->start, end), run->end, run->extents, run->old);
        prepend(out, MAX(run->start, start), MIN(run->end, end), run->extents + change->delta,
                run->old + change->old_delta);
        prepend(out, run->start, MIN(run->end, start), run->extents, run->old);
        gap_end = run->start;
    }
    prepend(out, start, gap_end, change->delta, change->old_delta);
}

static uint64_t snapshot_bytes(const struct runs *runs)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < runs->count; i++)
        if (runs->items[i].old == runs->items[i].extents)
            bytes += runs->items[i].end - runs->items[i].start;
    return bytes;
}

/* Writes only the rows that differ. Returns the change in live bytes. */
static uint64_t store_runs(struct db *db, uint64_t object, const struct runs *old,
                           const struct runs *new)
{
    uint64_t gained_bytes = 0;

    for (size_t i = 0, j = 0; i < old->count || j < new->count;) {
        bool has_old = i < old->count, has_new = j < new->count;
        uint64_t start = MAX(has_old ? old->items[i].start : 0, has_new ? new->items[j].start : 0);
        struct run none = { start, start, 0, 0 };
        struct run was = has_old && old->items[i].start == start ? old->items[i++] : none;
        struct run is = has_new && new->items[j].start == start ? new->items[j++] : none;

        if (is.extents == 0)
            db_run(db, "DELETE FROM usage WHERE object = ? AND start = ?", INT(object), INT(start));
        else if (is.end != was.end || is.extents != was.extents || is.old != was.old)
            db_run(db, "REPLACE INTO usage VALUES (?, ?, ?, ?, ?)", INT(object), INT(start),
                   INT(is.end), INT(is.extents), INT(is.old));
        gained_bytes += is.end - was.end;
    }
    return gained_bytes;
}

void db_usage_apply_pending(struct meta *meta)
{
    struct db *db = &meta->db;
    uint64_t object = meta->pending.object, gained_bytes;
    struct runs old = { 0 }, new = { 0 };
    bool wrote = db->wrote;

    if (object == 0 || db->failure)
        return;
    load_runs(db, &meta->pending, &old);
    apply(&old, &meta->pending, &new);
    gained_bytes = store_runs(db, object, &old, &new);
    meta->counters.totals.snapshot_bytes += snapshot_bytes(&new) - snapshot_bytes(&old);
    if (gained_bytes != 0) {
        db_run(db, "UPDATE OR FAIL object SET live = live + ? WHERE id = ?", INT(gained_bytes),
               INT(object));
        if (db_number(db, "SELECT state FROM object WHERE id = ?", INT(object)) == OBJECT_STORED)
            meta->counters.totals.live_bytes += gained_bytes;
    }
    free(old.items);
    free(new.items);
    meta->pending = (struct reference_change){ 0 };
    /* The change was counted when it was made. */
    db->wrote = wrote || db->failure;
}

void db_usage_change(struct meta *meta, const struct extent *extent, int delta, int old_delta)
{
    struct reference_change *pending = &meta->pending;
    uint64_t start = extent->object_offset, end = start + extent->length;
    bool alike = pending->object == extent->object && pending->delta == delta &&
                 pending->old_delta == old_delta;

    if (alike && pending->end == start) {
        pending->end = end;
    } else if (alike && pending->start == end) {
        pending->start = start;
    } else {
        db_usage_apply_pending(meta);
        *pending = (struct reference_change){ extent->object, start, end, delta, old_delta };
    }
    meta->db.wrote = true;
}

uint64_t db_usage_end(struct meta *meta, uint64_t object)
{
    db_usage_apply_pending(meta);
    return db_number(&meta->db, "SELECT stop FROM usage WHERE object = ? ORDER BY start DESC",
                     INT(object));
}

int meta_object_live_ranges(struct meta *meta, uint64_t id, uint64_t offset, meta_range_fn *visit,
                            void *context)
{
    uint64_t start = offset, end = offset;
    struct db_rows rows;
    int rc;

    meta_lock(meta);
    db_usage_apply_pending(meta);
    rc = db_number(&meta->db, "SELECT 1 FROM object WHERE id = ?", INT(id)) ? 0 : -ENOENT;
    rows = db_query(&meta->db,
                    "SELECT start, stop FROM usage WHERE object = ?1 AND stop > ?2 AND "
                    "start >= coalesce((SELECT start FROM usage WHERE object = ?1 AND start <= ?2 "
                    "                   ORDER BY start DESC), 0) ORDER BY start",
                    INT(id), INT(MIN(offset, INT64_MAX)));
    while (rc == 0 && db_next(&rows)) {
        if (db_u64(&rows, 0) > end) {
            if (start < end)
                rc = visit(context, start, end - start);
            start = db_u64(&rows, 0);
        }
        end = db_u64(&rows, 1);
    }
    db_done(&rows);
    if (rc == 0 && start < end && !meta->db.failure)
        rc = visit(context, start, end - start);
    return db_leave(meta, rc);
}
