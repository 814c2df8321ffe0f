/* The life of an object: open, sealed, stored, perhaps moved, and dropped. */
#include "meta/objects.h"
#include "meta/internal.h"

#define NOTE_KEPT_OBJECTS "objects.kept_below"
#define NOTE_KEPT_LOGS "objects.logs_kept_below"

static void count_object(struct meta *meta, const struct meta_object *object, int delta)
{
    struct meta_totals *totals = &meta->counters.totals;
    uint64_t factor = (uint64_t)delta;

    if (object->cohort)
        db_cohort_count(meta, object, delta);
    if (object->state != OBJECT_STORED)
        return;
    totals->objects += factor;
    if (object->class == CLASS_LOG)
        return;
    totals->size_bytes += factor * object->size;
    totals->packed_bytes += factor * object->packed_bytes;
    totals->live_bytes += factor * object->live_bytes;
}

void db_object_replace(struct meta *meta, const struct meta_object *old,
                       const struct meta_object *object)
{
    if (object) {
        db_run(&meta->db, "REPLACE INTO object VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)",
               INT(object->id), INT(object->class), INT(object->state), INT(object->size),
               INT(object->live_bytes), INT(object->staged), INT(object->staged_checksum),
               ID(&object->name), INT(object->group), INT(object->packed_bytes),
               INT(object->fragment_bytes), INT(object->symbol_bytes), INT(object->compression),
               BLOB(object->hash, sizeof(object->hash)), INT(object->cohort),
               INT(object->repaired_ms), INT(object->scrubbed_ms), INT(++meta->counters.tick));
        count_object(meta, object, 1);
    }
    if (!old)
        return;
    if (!object)
        db_run(&meta->db, "DELETE FROM object WHERE id = ?", INT(old->id));
    if (!object || !id_equal(&old->name, &object->name))
        db_run(&meta->db, "DELETE FROM corrupt WHERE object = ?", INT(old->id));
    count_object(meta, old, -1);
}

int meta_object_new(struct meta *meta, enum object_class class, uint64_t *id)
{
    struct counters *counters = &meta->counters;
    struct meta_object object = { .class = class, .state = OBJECT_OPEN, .staged = true };

    if (class > CLASS_LOG)
        return -EINVAL;
    meta_lock(meta);
    if (counters->next.object >= FIRST_LOG_OBJECT)
        return db_leave(meta, -EOVERFLOW);
    *id = object.id = class == CLASS_LOG ? counters->next_log_object++ : counters->next.object++;
    db_object_replace(meta, NULL, &object);
    return db_leave(meta, 0);
}

int meta_object_get(struct meta *meta, uint64_t id, struct meta_object *out)
{
    meta_lock(meta);
    return db_leave(meta, db_object_load(meta, id, out));
}

int meta_object_stage(struct meta *meta, const struct meta_object *object)
{
    struct meta_object row;
    int rc;

    meta_lock(meta);
    rc = db_object_load(meta, object->id, &row);
    if (rc < 0)
        return db_leave(meta, rc);
    if (row.state != OBJECT_STORED) {
        row.size = object->size;
        if (object->state == OBJECT_SEALED)
            row.state = OBJECT_SEALED;
    }
    if (row.size > OBJECT_MAX_BYTES ||
        (row.state == OBJECT_SEALED && row.size < db_usage_end(meta, row.id)))
        return db_leave(meta, -EINVAL);
    db_run(&meta->db,
           "UPDATE OR FAIL object SET state = ?, size = ?, staged = ?, staged_checksum = ? "
           "WHERE id = ?",
           INT(row.state), INT(row.size), INT(object->staged), INT(object->staged_checksum),
           INT(row.id));
    return db_leave(meta, 0);
}

bool db_object_layout_is_valid(const struct meta_object *object)
{
    return !id_is_none(&object->name) && object->group > 0 && object->size <= OBJECT_MAX_BYTES &&
           object->packed_bytes <= OBJECT_MAX_BYTES && object->fragment_bytes <= OBJECT_MAX_BYTES;
}

int meta_objects_keep(struct meta *meta, bool keep)
{
    const struct counters *counters = &meta->counters;

    meta_lock(meta);
    meta_number_put(meta, NOTE_KEPT_OBJECTS, keep ? (int64_t)counters->next.object : 0);
    meta_number_put(meta, NOTE_KEPT_LOGS, keep ? (int64_t)counters->next_log_object : 0);
    return db_leave(meta, 0);
}

static void discard_name(struct meta *meta, const struct meta_object *object)
{
    int64_t kept_below = 0;

    meta_number_get(meta, object->class == CLASS_LOG ? NOTE_KEPT_LOGS : NOTE_KEPT_OBJECTS,
                    &kept_below);
    if (object->id < (uint64_t)kept_below)
        return;
    db_garbage_put(meta, &(struct garbage){ .name = object->name,
                                            .group = object->group,
                                            .fragment_bytes = object->fragment_bytes });
}

/* `old` is NULL for a log object that is not there yet. */
static int check_store(struct meta *meta, const struct meta_object *old,
                       const struct meta_object *object)
{
    struct meta_object namesake;

    if (!old && object->class != CLASS_LOG)
        return -ENOENT;
    if (!old && object->id && (object->id < FIRST_LOG_OBJECT || object->id >= INT64_MAX / 2))
        return -EINVAL;
    if (!db_object_layout_is_valid(object) || object->size < db_usage_end(meta, object->id))
        return -EINVAL;
    if (db_object_named(meta, &object->name, &namesake) == 0 && namesake.id != object->id)
        return -EEXIST;
    return 0;
}

static void store(struct meta *meta, const struct meta_object *old, struct meta_object *object,
                  const struct slots *missing)
{
    uint64_t *next_log_object = &meta->counters.next_log_object;

    if (old) {
        object->class = old->class;
    } else {
        object->id = object->id ? object->id : *next_log_object;
        *next_log_object = MAX(*next_log_object, object->id + 1);
    }
    object->state = OBJECT_STORED;
    object->live_bytes = old ? old->live_bytes : 0;
    object->staged = old && old->staged;
    object->staged_checksum = old ? old->staged_checksum : 0;
    object->cohort = db_cohort_for(meta, object, missing);
    db_garbage_rescue(meta, &object->name);
    if (old && old->state == OBJECT_STORED && !id_equal(&old->name, &object->name))
        discard_name(meta, old);
    db_object_replace(meta, old, object);
    if (object->class != CLASS_LOG)
        db_changed(meta, CHANGE_OBJECT, object->id, INT(0));
}

int meta_object_store(struct meta *meta, struct meta_object *object, const struct slots *missing)
{
    struct meta_object row, *old;
    int rc;

    meta_lock(meta);
    old = db_object_load(meta, object->id, &row) == 0 ? &row : NULL;
    rc = check_store(meta, old, object);
    if (rc == 0)
        store(meta, old, object, missing ? missing : &(struct slots){ 0 });
    return db_leave(meta, rc);
}

int meta_object_store_copy(struct meta *meta, struct meta_object *copy, const struct slots *missing,
                           const struct object_range *ranges, size_t count)
{
    uint64_t offset = 0;
    int rc;

    meta_lock(meta);
    rc = meta_object_new(meta, copy->class, &copy->id);
    if (rc == 0)
        rc = meta_object_store(meta, copy, missing);
    copy->staged = false;
    if (rc == 0)
        rc = meta_object_stage(meta, copy);
    for (const struct object_range *range = ranges; rc == 0 && range < ranges + count; range++) {
        rc = meta_object_relocate(meta, range->object, range->offset, range->length, copy->id,
                                  offset);
        rc = rc == -ENOENT ? 0 : rc;
        offset += range->length;
    }
    return db_leave(meta, rc);
}

void db_object_drop(struct meta *meta, const struct meta_object *object)
{
    db_object_replace(meta, object, NULL);
    if (object->state != OBJECT_STORED)
        return;
    discard_name(meta, object);
    if (object->class != CLASS_LOG)
        db_changed(meta, CHANGE_OBJECT, object->id, INT(0));
}

int meta_object_drop(struct meta *meta, uint64_t id)
{
    struct meta_object object;
    int rc;

    meta_lock(meta);
    rc = db_object_load(meta, id, &object);
    if (rc < 0 || object.live_bytes > 0)
        return db_leave(meta, rc < 0 ? rc : -EBUSY);
    if (db_dump_needs(meta, &object))
        return db_leave(meta, object.state == OBJECT_STORED ? 0 : -EBUSY);
    db_object_drop(meta, &object);
    return db_leave(meta, 0);
}

static int walk(struct meta *meta, const char *sql, const struct db_value *values,
                meta_object_fn *visit, void *context)
{
    meta_lock(meta);
    db_usage_apply_pending(meta);
    return db_leave(meta, db_objects_visit(db_query_with(&meta->db, sql, values), visit, context));
}

int meta_objects(struct meta *meta, uint64_t after, size_t limit, meta_object_fn *visit,
                 void *context)
{
    return walk(meta, SELECT_OBJECTS "WHERE id > ? ORDER BY id LIMIT ?",
                VALUES(INT(MIN(after, INT64_MAX)), INT(MIN(limit, INT64_MAX))), visit, context);
}

int meta_objects_staged(struct meta *meta, meta_object_fn *visit, void *context)
{
    return walk(meta, SELECT_OBJECTS "INDEXED BY object_staged WHERE staged ORDER BY id", NULL,
                visit, context);
}

int meta_objects_of_log(struct meta *meta, meta_object_fn *visit, void *context)
{
    return meta_objects(meta, FIRST_LOG_OBJECT - 1, SIZE_MAX, visit, context);
}

int meta_objects_sparse(struct meta *meta, unsigned percent, uint64_t small_bytes, size_t limit,
                        meta_object_fn *visit, void *context)
{
    int64_t kept_below = 0;

    /* Compacting what a rollback keeps would free nothing. Of the others, each half reads at most
     * `limit` rows of an index. */
    meta_number_get(meta, NOTE_KEPT_OBJECTS, &kept_below);
    return walk(meta,
                SELECT_OBJECTS
                "WHERE id IN ("
                "  SELECT id FROM (SELECT id FROM object INDEXED BY object_by_fill"
                "    WHERE state = 2 AND live > 0 AND live * 100.0 / size <= ?1 AND +id >= ?4"
                "    ORDER BY live * 100.0 / size LIMIT ?3)"
                "  UNION ALL SELECT id FROM (SELECT id FROM object INDEXED BY object_by_size"
                "    WHERE state = 2 AND class != 2 AND size < ?2 AND live > 0 AND +id >= ?4"
                "    ORDER BY size LIMIT ?3))"
                "ORDER BY live * 100.0 / size, size LIMIT ?3",
                VALUES(INT(percent), INT(MIN(small_bytes, INT64_MAX)), INT(MIN(limit, INT64_MAX)),
                       INT(kept_below)),
                visit, context);
}

int meta_objects_corrupt(struct meta *meta, meta_object_fn *visit, void *context)
{
    return walk(meta, SELECT_OBJECTS "WHERE id IN (SELECT object FROM corrupt)", NULL, visit,
                context);
}

int meta_objects_by_scrub(struct meta *meta, meta_object_fn *visit, void *context)
{
    return walk(meta,
                SELECT_OBJECTS "INDEXED BY object_by_scrub WHERE cohort != 0 ORDER BY scrubbed_ms",
                NULL, visit, context);
}

int meta_cohort_objects(struct meta *meta, uint64_t cohort, meta_object_fn *visit, void *context)
{
    return walk(meta,
                SELECT_OBJECTS "INDEXED BY object_by_cohort WHERE cohort = ? AND cohort != 0 "
                               "ORDER BY repaired_ms",
                VALUES(INT(cohort)), visit, context);
}
