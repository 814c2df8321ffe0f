/* Which fragments are missing. */
#include "meta/internal.h"
#include "meta/objects.h"

#define COHORT_COLUMNS "id, grp, class, missing, objects, packed_bytes, fragment_bytes"

/* Merging rewrites the rows of a cohort's objects, so a larger one is left to drain by repair. */
#define MERGE_OBJECTS_MAX 256

/* Slot i is bit i % 8 of byte i / 8. Final zero bytes are left out, so equal sets are equal. */
struct bitmap {
    uint8_t bytes[SLOTS_MAX / 8];
    size_t size;
};

static void pack(const struct slots *set, struct bitmap *out)
{
    for (size_t i = 0; i < ARRAY_COUNT(set->words); i++)
        store_le64(out->bytes + 8 * i, set->words[i]);
    out->size = sizeof(out->bytes);
    while (out->size > 0 && out->bytes[out->size - 1] == 0)
        out->size--;
}

static void read_cohort(const struct db_rows *rows, struct cohort *out)
{
    out->id = db_u64(rows, 0);
    out->group = db_u32(rows, 1);
    out->class = (enum object_class)db_u32(rows, 2);
    db_copy(rows, 3, &out->missing, sizeof(out->missing));
    for (size_t i = 0; i < ARRAY_COUNT(out->missing.words); i++)
        out->missing.words[i] = le64toh(out->missing.words[i]);
    out->objects = db_u64(rows, 4);
    out->packed_bytes = db_u64(rows, 5);
    out->fragment_bytes = db_u64(rows, 6);
}

static int first(struct db_rows rows, struct cohort *out)
{
    bool found = db_next(&rows);

    if (found)
        read_cohort(&rows, out);
    db_done(&rows);
    return found ? 0 : -ENOENT;
}

static int load(struct meta *meta, uint64_t id, struct cohort *out)
{
    return first(db_query(&meta->db, "SELECT " COHORT_COLUMNS " FROM cohort WHERE id = ?", INT(id)),
                 out);
}

static int load_for(struct meta *meta, const struct meta_object *object, struct cohort *out)
{
    if (load(meta, object->cohort, out) == 0)
        return 0;
    db_damaged(&meta->db, "an object has no cohort");
    return -EIO;
}

static void store_sums(struct meta *meta, const struct cohort *cohort)
{
    if (cohort->objects == 0)
        db_run(&meta->db, "DELETE FROM cohort WHERE id = ?", INT(cohort->id));
    else
        db_run(&meta->db,
               "UPDATE OR FAIL cohort SET objects = ?, packed_bytes = ?, fragment_bytes = ? "
               "WHERE id = ?",
               INT(cohort->objects), INT(cohort->packed_bytes), INT(cohort->fragment_bytes),
               INT(cohort->id));
}

static uint64_t find(struct meta *meta, uint32_t group, enum object_class class,
                     const struct bitmap *missing)
{
    return db_number(&meta->db, "SELECT id FROM cohort WHERE grp = ? AND class = ? AND missing = ?",
                     INT(group), INT(class), BLOB(missing->bytes, missing->size));
}

uint64_t db_cohort_for(struct meta *meta, const struct meta_object *object,
                       const struct slots *missing)
{
    struct bitmap bitmap;
    uint64_t id;

    pack(missing, &bitmap);
    id = find(meta, object->group, object->class, &bitmap);
    if (id == 0) {
        id = meta->counters.next_cohort++;
        db_run(&meta->db, "INSERT OR FAIL INTO cohort VALUES (?, ?, ?, ?, 0, 0, 0)", INT(id),
               INT(object->group), INT(object->class), BLOB(bitmap.bytes, bitmap.size));
    }
    return id;
}

void db_cohort_count(struct meta *meta, const struct meta_object *object, int delta)
{
    struct cohort cohort;

    if (load_for(meta, object, &cohort) < 0)
        return;
    cohort.objects += (uint64_t)delta;
    cohort.packed_bytes += (uint64_t)delta * object->packed_bytes;
    cohort.fragment_bytes += (uint64_t)delta * object->fragment_bytes;
    store_sums(meta, &cohort);
}

int meta_cohort_get(struct meta *meta, uint64_t id, struct cohort *out)
{
    meta_lock(meta);
    return db_leave(meta, load(meta, id, out));
}

int meta_object_missing(struct meta *meta, uint64_t id, struct meta_object *object,
                        struct slots *missing)
{
    struct cohort cohort = { 0 };
    int rc;

    meta_lock(meta);
    rc = db_object_load(meta, id, object);
    if (rc == 0 && object->state == OBJECT_STORED)
        rc = load(meta, object->cohort, &cohort);
    *missing = cohort.missing;
    return db_leave(meta, rc);
}

int meta_cohorts(struct meta *meta, meta_cohort_fn *visit, void *context)
{
    struct cohort cohort;
    struct db_rows rows;
    int rc = 0;

    meta_lock(meta);
    rows = db_query(&meta->db, "SELECT " COHORT_COLUMNS " FROM cohort ORDER BY id");
    while (rc == 0 && db_next(&rows)) {
        read_cohort(&rows, &cohort);
        rc = visit(context, &cohort);
    }
    db_done(&rows);
    return db_leave(meta, rc);
}

int meta_cohort_count_newer(struct meta *meta, uint64_t cohort, uint64_t after, uint64_t *count)
{
    meta_lock(meta);
    *count =
        db_number(&meta->db, "SELECT count(*) FROM object NOT INDEXED WHERE id > ? AND cohort = ?",
                  INT(MIN(after, INT64_MAX)), INT(cohort));
    return db_leave(meta, 0);
}

static void merge(struct meta *meta, struct cohort *a, struct cohort *b)
{
    struct cohort *small = a->objects < b->objects ? a : b, *large = small == a ? b : a;

    if (small->objects > MERGE_OBJECTS_MAX)
        return;
    db_run(&meta->db, "UPDATE OR FAIL object SET cohort = ? WHERE cohort = ? AND cohort != 0",
           INT(large->id), INT(small->id));
    large->objects += small->objects;
    large->packed_bytes += small->packed_bytes;
    large->fragment_bytes += small->fragment_bytes;
    small->objects = 0;
    store_sums(meta, large);
    store_sums(meta, small);
}

static void add_missing(struct meta *meta, struct cohort *cohort, uint32_t slot)
{
    struct bitmap bitmap;
    struct cohort twin;
    uint64_t twin_id;

    slots_add(&cohort->missing, slot);
    pack(&cohort->missing, &bitmap);
    twin_id = find(meta, cohort->group, cohort->class, &bitmap);
    db_run(&meta->db, "UPDATE OR FAIL cohort SET missing = ? WHERE id = ?",
           BLOB(bitmap.bytes, bitmap.size), INT(cohort->id));
    if (load(meta, twin_id, &twin) == 0)
        merge(meta, cohort, &twin);
}

void db_cohorts_slot_emptied(struct meta *meta, uint32_t group, uint32_t slot)
{
    struct cohort cohort = { 0 };

    while (first(db_query(&meta->db,
                          "SELECT " COHORT_COLUMNS " FROM cohort NOT INDEXED "
                          "WHERE id > ? AND grp = ? ORDER BY id",
                          INT(cohort.id), INT(group)),
                 &cohort) == 0)
        if (!slots_has(&cohort.missing, slot))
            add_missing(meta, &cohort, slot);
}

static void move(struct meta *meta, const struct meta_object *object, const struct slots *missing)
{
    struct meta_object moved = *object;

    moved.cohort = db_cohort_for(meta, object, missing);
    db_run(&meta->db, "UPDATE OR FAIL object SET cohort = ? WHERE id = ?", INT(moved.cohort),
           INT(object->id));
    db_cohort_count(meta, &moved, 1);
    db_cohort_count(meta, object, -1);
}

bool db_fragment_set(struct meta *meta, const struct meta_object *object, uint32_t slot,
                     bool missing)
{
    struct cohort cohort;

    if (load_for(meta, object, &cohort) < 0 || slots_has(&cohort.missing, slot) == missing)
        return false;
    if (missing)
        slots_add(&cohort.missing, slot);
    else
        slots_remove(&cohort.missing, slot);
    move(meta, object, &cohort.missing);
    return true;
}

/* Listings that are under way began before this change, so they must not undo it. */
static void outrank_listings(struct meta *meta, uint64_t id)
{
    db_run(&meta->db, "UPDATE OR FAIL object SET tick = ? WHERE id = ?", INT(++meta->counters.tick),
           INT(id));
}

static void clear_corrupt(struct meta *meta, uint64_t id, const struct slots *written)
{
    struct db_rows rows = db_query(&meta->db, "SELECT slot FROM corrupt WHERE object = ?", INT(id));

    while (db_next(&rows)) {
        uint32_t slot = db_u32(&rows, 0);

        if (slot < SLOTS_MAX && slots_has(written, slot))
            db_run(&meta->db, "DELETE FROM corrupt WHERE object = ? AND slot = ?", INT(id),
                   INT(slot));
    }
    db_done(&rows);
}

int meta_object_repaired(struct meta *meta, const struct id *name, const struct slots *written,
                         int64_t now_ms)
{
    struct meta_object object;
    struct cohort cohort;
    int rc;

    meta_lock(meta);
    rc = db_object_named(meta, name, &object);
    if (rc == 0)
        rc = load_for(meta, &object, &cohort);
    if (rc == 0) {
        slots_remove_all(&cohort.missing, written);
        move(meta, &object, &cohort.missing);
        clear_corrupt(meta, object.id, written);
        db_run(&meta->db, "UPDATE OR FAIL object SET repaired_ms = ? WHERE id = ?", INT(now_ms),
               INT(object.id));
        outrank_listings(meta, object.id);
    }
    return db_leave(meta, rc);
}

int meta_object_scrubbed(struct meta *meta, const struct id *name, int64_t now_ms)
{
    struct meta_object object;
    int rc;

    meta_lock(meta);
    rc = db_object_named(meta, name, &object);
    if (rc == 0)
        db_run(&meta->db, "UPDATE OR FAIL object SET scrubbed_ms = ? WHERE id = ?", INT(now_ms),
               INT(object.id));
    return db_leave(meta, rc);
}

int meta_fragment_lost(struct meta *meta, const struct id *name, uint32_t slot, bool corrupt)
{
    struct meta_object object;
    int rc;

    if (slot >= SLOTS_MAX)
        return -EINVAL;
    meta_lock(meta);
    rc = db_object_named(meta, name, &object);
    if (rc == 0 && db_fragment_set(meta, &object, slot, true))
        outrank_listings(meta, object.id);
    if (rc == 0 && corrupt)
        db_run(&meta->db, "INSERT OR IGNORE INTO corrupt VALUES (?, ?)", INT(object.id), INT(slot));
    return db_leave(meta, rc);
}
