/* Reading objects from their table. */
#include "meta/internal.h"
#include "meta/objects.h"

void db_object_from_row(const struct db_rows *rows, struct meta_object *out)
{
    *out = (struct meta_object){
        .id = db_u64(rows, 0),
        .class = (enum object_class)db_u32(rows, 1),
        .state = (enum object_state)db_u32(rows, 2),
        .size = db_u64(rows, 3),
        .live_bytes = db_u64(rows, 4),
        .staged = db_u32(rows, 5),
        .staged_checksum = db_u64(rows, 6),
        .group = db_u32(rows, 8),
        .packed_bytes = db_u64(rows, 9),
        .fragment_bytes = db_u64(rows, 10),
        .symbol_bytes = db_u32(rows, 11),
        .compression = db_u32(rows, 12),
        .cohort = db_u64(rows, 14),
        .repaired_ms = db_i64(rows, 15),
        .scrubbed_ms = db_i64(rows, 16),
    };
    db_copy(rows, 7, out->name.bytes, ID_BYTES);
    db_copy(rows, 13, out->hash, sizeof(out->hash));
}

int db_object_first(struct db_rows rows, struct meta_object *out)
{
    bool found = db_next(&rows);

    if (found)
        db_object_from_row(&rows, out);
    db_done(&rows);
    return found ? 0 : -ENOENT;
}

int db_objects_visit(struct db_rows rows, meta_object_fn *visit, void *context)
{
    struct meta_object object;
    int rc = 0;

    while (rc == 0 && db_next(&rows)) {
        db_object_from_row(&rows, &object);
        rc = visit(context, &object);
    }
    db_done(&rows);
    return rc;
}

int db_object_load(struct meta *meta, uint64_t id, struct meta_object *out)
{
    if (meta->pending.object == id)
        db_usage_apply_pending(meta);
    return db_object_first(db_query(&meta->db, SELECT_OBJECTS "WHERE id = ?", INT(id)), out);
}

int db_object_named(struct meta *meta, const struct id *name, struct meta_object *out)
{
    db_usage_apply_pending(meta);
    return db_object_first(
        db_query(&meta->db, SELECT_OBJECTS "WHERE name = ? AND cohort != 0", ID(name)), out);
}
