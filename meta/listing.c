/* Comparing what a node holds with the records. The entries wait in a temporary database of their
 * own, so adding one needs no lock; the comparison goes in batches, and lets others in between. */
#include "meta/internal.h"
#include "meta/nodes.h"

#define BATCH_ROWS 512

struct place {
    uint32_t group, slot;
    uint64_t newest_object; /* in `shown` */
};

struct places {
    struct place *items;
    size_t count, capacity;
};

struct meta_listing {
    struct meta *meta;
    struct list link;
    uint32_t node;
    uint64_t tick;
    struct db seen;
    struct places held;
    struct places shown;   /* found only if `held` does not account for every entry */
    struct places emptied; /* since it began, so that it says nothing about them */
    uint64_t entries, recognized;
};

static struct place *places_add(struct places *places, uint32_t group, uint32_t slot)
{
    places->items =
        xgrow(places->items, &places->capacity, places->count + 1, sizeof(struct place));
    places->items[places->count] = (struct place){ .group = group, .slot = slot };
    return &places->items[places->count++];
}

static struct place *places_find(const struct places *places, uint32_t group, uint32_t slot)
{
    for (size_t i = 0; i < places->count; i++)
        if (places->items[i].group == group && places->items[i].slot == slot)
            return &places->items[i];
    return NULL;
}

int meta_slot_emptied(struct meta *meta, uint32_t group, uint32_t slot)
{
    if (slot >= SLOTS_MAX)
        return -EINVAL;
    meta_lock(meta);
    db_cohorts_slot_emptied(meta, group, slot);
    LIST_FOR_EACH (link, &meta->listings)
        places_add(&CONTAINER_OF(link, struct meta_listing, link)->emptied, group, slot);
    return db_leave(meta, 0);
}

int meta_listing_begin(struct meta *meta, uint32_t node, struct meta_listing **out)
{
    struct meta_listing *listing = xcalloc(1, sizeof(*listing));
    int rc;

    listing->meta = meta;
    listing->node = node;
    db_open(&listing->seen, meta->disk, DB_TEMPORARY);
    db_script(&listing->seen, "CREATE TABLE seen (name BLOB, slot INTEGER, bytes INTEGER)");
    meta_lock(meta);
    listing->tick = meta->counters.tick;
    list_append(&meta->listings, &listing->link);
    rc = db_leave(meta, listing->seen.failure ? -EIO : 0);
    if (rc < 0)
        meta_listing_free(listing);
    else
        *out = listing;
    return rc;
}

void meta_listing_free(struct meta_listing *listing)
{
    if (!listing)
        return;
    meta_lock(listing->meta);
    list_remove(&listing->link);
    meta_unlock(listing->meta);
    db_close(&listing->seen);
    free(listing->held.items);
    free(listing->shown.items);
    free(listing->emptied.items);
    free(listing);
}

static int status(const struct meta_listing *listing)
{
    if (listing->seen.failure == SQLITE_FULL)
        return -ENOSPC;
    return listing->seen.failure ? -EIO : 0;
}

int meta_listing_add(struct meta_listing *listing, const struct id *name, uint32_t slot,
                     uint64_t bytes)
{
    db_run(&listing->seen, "INSERT INTO seen VALUES (?, ?, ?)", ID(name), INT(slot),
           INT(MIN(bytes, OBJECT_MAX_BYTES + 1)));
    listing->entries++;
    return status(listing);
}

static int note_slots(void *context, const struct meta_group *group)
{
    struct meta_listing *listing = context;

    for (uint32_t slot = 0; slot < group->n; slot++)
        if (group->slots[slot].node == listing->node)
            places_add(&listing->held, group->number, slot);
    return 0;
}

struct correction {
    uint64_t object;
    bool missing;
};

struct correction_batch {
    uint64_t last_object;
    size_t rows, count;
    struct correction corrections[BATCH_ROWS];
};

/* Compares the group's next objects with the listing. */
static void compare(struct meta_listing *listing, struct place place,
                    struct correction_batch *batch)
{
    struct db_rows rows =
        db_query(&listing->meta->db,
                 "SELECT o.id, o.name, o.fragment_bytes, o.tick, c.missing "
                 "FROM object o INDEXED BY object_by_group CROSS JOIN cohort c ON c.id = o.cohort "
                 "WHERE o.grp = ? AND o.cohort != 0 AND o.id > ? ORDER BY o.id",
                 INT(place.group), INT(batch->last_object));

    for (batch->rows = batch->count = 0; batch->rows < BATCH_ROWS && db_next(&rows);
         batch->rows++) {
        size_t name_bytes, bitmap_bytes;
        const void *name = db_blob(&rows, 1, &name_bytes);
        const uint8_t *bitmap = db_blob(&rows, 4, &bitmap_bytes);
        bool was_missing =
            place.slot / 8 < bitmap_bytes && (bitmap[place.slot / 8] >> (place.slot % 8) & 1);
        uint64_t seen =
            db_number(&listing->seen, "SELECT bytes + 1 FROM seen WHERE name = ? AND slot = ?",
                      BLOB(name, name_bytes), INT(place.slot));
        bool missing = seen != db_u64(&rows, 2) + 1;

        batch->last_object = db_u64(&rows, 0);
        listing->recognized += seen != 0;
        if (missing != was_missing && db_u64(&rows, 3) <= listing->tick)
            batch->corrections[batch->count++] = (struct correction){ batch->last_object, missing };
    }
    db_done(&rows);
}

static void correct(struct meta *meta, uint32_t slot, struct correction correction,
                    struct listing_result *result)
{
    struct meta_object object;

    if (!correction.missing &&
        db_number(&meta->db, "SELECT 1 FROM corrupt WHERE object = ? AND slot = ?",
                  INT(correction.object), INT(slot)))
        return;
    if (db_object_load(meta, correction.object, &object) == 0 &&
        db_fragment_set(meta, &object, slot, correction.missing))
        ++*(correction.missing ? &result->lost : &result->found);
}

static void correct_slot(struct meta_listing *listing, struct place place,
                         struct listing_result *result)
{
    struct correction_batch batch = { .rows = BATCH_ROWS };

    while (batch.rows == BATCH_ROWS && !places_find(&listing->emptied, place.group, place.slot)) {
        compare(listing, place, &batch);
        if (listing->seen.failure)
            return;
        for (size_t i = 0; i < batch.count; i++)
            correct(listing->meta, place.slot, batch.corrections[i], result);
        db_pause(listing->meta);
    }
}

/* Garbage that names a fragment on another node does not count. */
static bool is_orphan(struct meta *meta, const struct garbage *fragment)
{
    return db_number(&meta->db,
                     "SELECT NOT EXISTS (SELECT 1 FROM object WHERE name = ?1 AND cohort != 0) "
                     "AND NOT EXISTS (SELECT 1 FROM garbage WHERE name = ?1 AND grp > 0) "
                     "AND NOT EXISTS (SELECT 1 FROM garbage "
                     "                WHERE name = ?1 AND grp = 0 AND node = ?2 AND slot = ?3)",
                     ID(&fragment->name), INT(fragment->node), INT(fragment->slot));
}

/* Garbage counts too: the commit on the nodes may still refer to it. */
static void note_shown(struct meta_listing *listing, const struct garbage *fragment)
{
    struct db_rows rows =
        db_query(&listing->meta->db,
                 "SELECT grp, iif(class = 2, 0, id) FROM object WHERE name = ?1 AND cohort != 0 "
                 "UNION ALL SELECT grp, 0 FROM garbage WHERE name = ?1 AND grp > 0",
                 ID(&fragment->name));

    if (db_next(&rows) && fragment->slot < SLOTS_MAX) {
        uint32_t group = db_u32(&rows, 0);
        struct place *place = places_find(&listing->shown, group, fragment->slot);

        if (!place)
            place = places_add(&listing->shown, group, fragment->slot);
        place->newest_object = MAX(place->newest_object, db_u64(&rows, 1));
    }
    db_done(&rows);
}

bool meta_listing_shows_slot(const struct meta_listing *listing, uint32_t group, uint32_t slot,
                             uint64_t *newest_object)
{
    const struct place *place = places_find(&listing->shown, group, slot);

    if (place)
        *newest_object = place->newest_object;
    return place != NULL;
}

static void sort_out_the_rest(struct meta_listing *listing, bool collect,
                              struct listing_result *result)
{
    struct meta *meta = listing->meta;
    struct db_rows rows =
        db_query(&listing->seen, "SELECT name, slot, bytes FROM seen GROUP BY name, slot");

    for (uint64_t count = 1; !meta->db.failure && db_next(&rows); count++) {
        struct garbage fragment = { .node = listing->node,
                                    .slot = db_u32(&rows, 1),
                                    .fragment_bytes = db_u64(&rows, 2) };

        db_copy(&rows, 0, fragment.name.bytes, ID_BYTES);
        if (is_orphan(meta, &fragment)) {
            result->orphans++;
            if (collect)
                db_garbage_put(meta, &fragment);
        } else {
            note_shown(listing, &fragment);
        }
        if (count % BATCH_ROWS == 0)
            db_pause(meta);
    }
    db_done(&rows);
}

int meta_listing_apply(struct meta_listing *listing, bool collect, struct listing_result *out)
{
    struct meta *meta = listing->meta;
    int rc;

    *out = (struct listing_result){ 0 };
    listing->held.count = listing->shown.count = listing->recognized = 0;
    /* Sorting once is much quicker than inserting random names into an index. */
    db_script(&listing->seen, "CREATE INDEX IF NOT EXISTS sorted ON seen (name, slot, bytes)");
    meta_lock(meta);
    rc = meta_groups(meta, note_slots, listing);
    for (size_t i = 0; rc == 0 && i < listing->held.count; i++)
        correct_slot(listing, listing->held.items[i], out);
    if (rc == 0 && listing->recognized < listing->entries)
        sort_out_the_rest(listing, collect, out);
    return db_leave(meta, rc < 0 ? rc : status(listing));
}
