/* Names that wait to be deleted from the nodes. */
#include "meta/internal.h"
#include "meta/nodes.h"

#define MATCHING "name = ? AND grp = ? AND node = ? AND slot = ?"

static void forget(struct meta *meta, const struct garbage *garbage)
{
    struct meta_totals *totals = &meta->counters.totals;
    const struct db_value *key =
        VALUES(ID(&garbage->name), INT(garbage->group), INT(garbage->group ? 0 : garbage->node),
               INT(garbage->group ? 0 : garbage->slot));
    struct db_rows rows =
        db_query_with(&meta->db, "SELECT fragment_bytes FROM garbage WHERE " MATCHING, key);
    bool found = db_next(&rows);

    if (found) {
        totals->garbage_names--;
        totals->garbage_bytes -= db_u64(&rows, 0);
    }
    db_done(&rows);
    if (found)
        db_run_with(&meta->db, "DELETE FROM garbage WHERE " MATCHING, key);
}

void db_garbage_put(struct meta *meta, struct garbage *garbage)
{
    forget(meta, garbage);
    garbage->era = meta->counters.era;
    db_run(&meta->db, "INSERT OR FAIL INTO garbage VALUES (?, ?, ?, ?, ?, ?, ?)",
           ID(&garbage->name), INT(garbage->group), INT(garbage->group ? 0 : garbage->node),
           INT(garbage->group ? 0 : garbage->slot), INT(garbage->fragment_bytes), INT(garbage->era),
           INT(garbage->uploading));
    meta->counters.totals.garbage_names++;
    meta->counters.totals.garbage_bytes += garbage->fragment_bytes;
}

static size_t read_all(struct db_rows rows, struct garbage *out, size_t capacity)
{
    size_t count = 0;

    for (; count < capacity && db_next(&rows); count++) {
        out[count] = (struct garbage){ .group = db_u32(&rows, 1),
                                       .node = db_u32(&rows, 2),
                                       .slot = db_u32(&rows, 3),
                                       .fragment_bytes = db_u64(&rows, 4),
                                       .era = db_u64(&rows, 5) };
        db_copy(&rows, 0, out[count].name.bytes, ID_BYTES);
    }
    db_done(&rows);
    return count;
}

#define SELECT_GARBAGE "SELECT name, grp, node, slot, fragment_bytes, era FROM garbage "

void db_garbage_rescue(struct meta *meta, const struct id *name)
{
    struct garbage garbage;

    while (read_all(db_query(&meta->db, SELECT_GARBAGE "WHERE name = ?", ID(name)), &garbage, 1))
        forget(meta, &garbage);
}

int meta_garbage_put(struct meta *meta, struct garbage *garbage)
{
    struct meta_object owner;

    meta_lock(meta);
    if (garbage->group && db_object_named(meta, &garbage->name, &owner) == 0)
        return db_leave(meta, -EEXIST);
    db_garbage_put(meta, garbage);
    return db_leave(meta, 0);
}

int meta_garbage_due(struct meta *meta, uint64_t era, struct garbage *out, size_t capacity,
                     size_t *count)
{
    meta_lock(meta);
    *count =
        read_all(db_query(&meta->db, SELECT_GARBAGE "WHERE uploading = 0 AND era <= ? ORDER BY era",
                          INT(MIN(era, INT64_MAX))),
                 out, capacity);
    return db_leave(meta, 0);
}

int meta_garbage_forget(struct meta *meta, const struct garbage *garbage)
{
    meta_lock(meta);
    forget(meta, garbage);
    return db_leave(meta, 0);
}

int meta_stored_sums(struct meta *meta, meta_cohort_fn *cohort, meta_garbage_fn *garbage,
                     void *context)
{
    struct db_rows rows;
    int rc;

    meta_lock(meta);
    rc = meta_cohorts(meta, cohort, context);
    rows = db_query(&meta->db, "SELECT grp, node, uploading, sum(fragment_bytes) FROM garbage "
                               "GROUP BY grp, node, uploading");
    while (rc == 0 && db_next(&rows))
        rc = garbage(context, &(struct garbage){ .group = db_u32(&rows, 0),
                                                 .node = db_u32(&rows, 1),
                                                 .uploading = db_u32(&rows, 2),
                                                 .fragment_bytes = db_u64(&rows, 3) });
    db_done(&rows);
    return db_leave(meta, rc);
}
