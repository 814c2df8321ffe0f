/* Objects, cohorts, listings, garbage, nodes and groups. */
#include "tests/support/database.h"
#include "util/rng.h"

struct ids {
    uint64_t items[16];
    size_t count;
};

static int note_id(void *context, const struct meta_object *object)
{
    struct ids *ids = context;

    ids->items[ids->count++] = object->id;
    return 0;
}

/* The walk, which is given `&ids`, visits these objects in this order. */
#define assert_visits(walk, ...)                                                                   \
    do {                                                                                           \
        const uint64_t expected[] = { 0, __VA_ARGS__ };                                            \
        struct ids ids = { .count = 1 };                                                           \
                                                                                                   \
        assert_zero(walk);                                                                         \
        assert_int_equal(ids.count, ARRAY_COUNT(expected));                                        \
        assert_memory_equal(ids.items, expected, sizeof(expected));                                \
    } while (0)

static uint64_t missing_of(struct meta *meta, uint64_t id)
{
    struct meta_object object;
    struct cohort cohort;

    assert_zero(meta_object_get(meta, id, &object));
    assert_zero(meta_cohort_get(meta, object.cohort, &cohort));
    return cohort.missing.words[0];
}

static int count_cohort(void *context, const struct cohort *cohort)
{
    assert_true(cohort->objects > 0);
    ++*(unsigned *)context;
    return 0;
}

static unsigned count_cohorts(struct meta *meta)
{
    unsigned count = 0;

    assert_zero(meta_cohorts(meta, count_cohort, &count));
    return count;
}

static size_t due(struct meta *meta, struct garbage *first)
{
    struct garbage all[16] = { 0 };
    size_t count;

    assert_zero(meta_garbage_due(meta, UINT64_MAX, all, ARRAY_COUNT(all), &count));
    *first = all[0];
    return count;
}

TEST(an_object_goes_from_staging_to_the_garbage)
{
    struct database db = database_new();
    struct meta_object object = { .state = OBJECT_SEALED, .size = 9, .staged = true }, moved;
    uint64_t ino = database_make(db.meta, META_ROOT, "f", S_IFREG);
    struct garbage garbage;

    assert_zero(meta_object_new(db.meta, CLASS_SMALL, &object.id));
    assert_zero(meta_write(db.meta, ino, &(struct extent){ 0, 10, object.id, 0 }, SOME_TIME));
    assert_int_equal(meta_object_stage(db.meta, &object), -EINVAL);
    object.size = 10;
    assert_zero(meta_object_stage(db.meta, &object));
    assert_int_equal(database_totals(db.meta).live_bytes, 0);

    object = database_store(db.meta, object.id, 10);
    assert_true(object.staged && object.class == CLASS_SMALL && object.live_bytes == 10);
    assert_int_equal(database_totals(db.meta).packed_bytes, 5);
    assert_visits(meta_objects_staged(db.meta, note_id, &ids), object.id);
    object.staged = false;
    assert_zero(meta_object_stage(db.meta, &object));
    assert_visits(meta_objects_staged(db.meta, note_id, &ids));

    moved = database_store(db.meta, object.id, 10);
    assert_int_equal(due(db.meta, &garbage), 1);
    assert_true(id_equal(&garbage.name, &object.name) && garbage.group == 1);
    assert_int_equal(meta_object_scrubbed(db.meta, &object.name, 1), -ENOENT);
    garbage.name = moved.name;
    assert_int_equal(meta_garbage_put(db.meta, &garbage), -EEXIST);

    assert_int_equal(meta_object_drop(db.meta, object.id), -EBUSY);
    assert_zero(meta_truncate(db.meta, ino, 0, SOME_TIME));
    assert_zero(meta_object_drop(db.meta, object.id));
    assert_int_equal(database_totals(db.meta).garbage_bytes, 2 * DATABASE_FRAGMENT_BYTES);
    assert_int_equal(meta_group_delete(db.meta, 1), -EBUSY);
    while (due(db.meta, &garbage) > 0)
        assert_zero(meta_garbage_forget(db.meta, &garbage));
    assert_zero(meta_group_delete(db.meta, 1));
    assert_database_sound(db.meta);
    database_free(&db);
}

TEST(a_name_that_is_being_uploaded_is_due_only_after_a_restart)
{
    struct database db = database_new();
    struct garbage failed = { .name = id_random(&system_os), .group = 1, .uploading = true },
                   done = failed;
    struct meta_object log = { .class = CLASS_LOG, .name = id_random(&system_os), .group = 1 };
    size_t count;

    done.name = log.name;
    assert_zero(meta_garbage_put(db.meta, &failed));
    assert_zero(meta_garbage_put(db.meta, &done));
    assert_zero(meta_object_store(db.meta, &log, &(struct slots){ 0 }));
    assert_visits(meta_objects_of_log(db.meta, note_id, &ids), log.id);
    assert_int_equal(due(db.meta, &done), 0);
    database_reopen(&db);
    assert_int_equal(due(db.meta, &done), 1);
    assert_true(id_equal(&done.name, &failed.name));
    assert_zero(meta_garbage_due(db.meta, failed.era - 1, &done, 1, &count));
    assert_int_equal(count, 0);
    database_free(&db);
}

static int note_ino(void *context, uint64_t ino)
{
    return note_id(context, &(struct meta_object){ .id = ino });
}

TEST(queues_come_in_their_order)
{
    struct database db = database_new();
    struct meta_object full, half, tenth, tiny;
    struct slots none = { 0 };
    uint64_t holed;

    database_file(db.meta, "full", 1000, &full);
    holed = database_file(db.meta, "half", 1000, &half);
    assert_zero(meta_punch(db.meta, holed, 100, 500, SOME_TIME));
    assert_zero(
        meta_truncate(db.meta, database_file(db.meta, "tenth", 1000, &tenth), 100, SOME_TIME));
    database_file(db.meta, "tiny", 10, &tiny);
    assert_visits(meta_objects_sparse(db.meta, 50, 11, 9, note_id, &ids), tenth.id, half.id,
                  tiny.id);
    assert_visits(meta_objects_sparse(db.meta, 49, 10, 9, note_id, &ids), tenth.id);
    assert_visits(meta_objects_sparse(db.meta, 100, 0, 2, note_id, &ids), tenth.id, half.id);
    assert_visits(meta_objects(db.meta, full.id, 2, note_id, &ids), half.id, tenth.id);
    assert_visits(meta_object_users(db.meta, half.id, note_ino, &ids), holed);

    assert_zero(meta_object_scrubbed(db.meta, &full.name, 7));
    assert_zero(meta_object_scrubbed(db.meta, &half.name, 5));
    assert_visits(meta_objects_by_scrub(db.meta, note_id, &ids), tenth.id, tiny.id, half.id,
                  full.id);
    assert_zero(meta_object_repaired(db.meta, &half.name, &none, 9));
    assert_visits(meta_cohort_objects(db.meta, full.cohort, note_id, &ids), full.id, tenth.id,
                  tiny.id, half.id);
    database_free(&db);
}

#define OBJECTS 600

struct fragments {
    struct meta_object object;
    uint64_t missing, corrupt;
};

/* Each fragment is whole with a chance of `eighths`, and otherwise absent or short. */
static void list_at_random(struct meta *meta, struct rng *rng, uint32_t slot, uint64_t eighths,
                           struct fragments *all)
{
    struct listing_result result, expected = { 0 };
    struct meta_listing *listing;
    uint64_t bit = UINT64_C(1) << slot;

    assert_zero(meta_listing_begin(meta, slot + 1, &listing));
    for (struct fragments *one = all; one < all + OBJECTS; one++) {
        bool whole = rng_below(rng, 8) < eighths, was_missing = one->missing & bit;

        if (whole || rng_below(rng, 2))
            assert_zero(meta_listing_add(listing, &one->object.name, slot,
                                         DATABASE_FRAGMENT_BYTES - !whole));
        one->missing = whole && !(one->corrupt & bit) ? one->missing & ~bit : one->missing | bit;
        expected.lost += !was_missing && (one->missing & bit);
        expected.found += was_missing && !(one->missing & bit);
    }
    assert_zero(meta_listing_apply(listing, true, &result));
    assert_memory_equal(&result, &expected, sizeof(result));
    meta_listing_free(listing);
}

static void change_fragments(struct meta *meta, struct rng *rng, struct fragments *all)
{
    struct fragments *one = &all[rng_below(rng, OBJECTS)];
    uint32_t slot = (uint32_t)rng_below(rng, DATABASE_SLOTS);
    struct slots written = { { rng_below(rng, 1 << DATABASE_SLOTS) } };
    uint64_t choice = rng_below(rng, 100), bit = UINT64_C(1) << slot;

    if (choice == 0) {
        list_at_random(meta, rng, slot, 4 + rng_below(rng, 5), all);
    } else if (choice == 1) {
        assert_zero(meta_slot_emptied(meta, 1, slot));
        for (size_t i = 0; i < OBJECTS; i++)
            all[i].missing |= bit;
    } else if (choice < 40) {
        assert_zero(meta_fragment_lost(meta, &one->object.name, slot, choice % 2));
        one->missing |= bit;
        one->corrupt |= choice % 2 ? bit : 0;
    } else if (choice < 90) {
        assert_zero(meta_object_repaired(meta, &one->object.name, &written, 1));
        one->missing &= ~written.words[0];
        one->corrupt &= ~written.words[0];
    } else {
        *one = (struct fragments){ .object = database_store(meta, one->object.id, 10) };
    }
}

static int cross_out_corrupt(void *context, const struct meta_object *object)
{
    struct fragments *one = (struct fragments *)context + object->id - 1;

    assert_true(one->corrupt);
    one->corrupt = 0;
    return 0;
}

TEST(missing_fragments_match_a_model)
{
    static struct fragments all[OBJECTS];
    struct database db = database_new();
    struct rng rng = { 1 };

    for (size_t i = 0; i < OBJECTS; i++)
        all[i].object = database_store(db.meta, 0, 10);
    for (int round = 0; round < 10; round++) {
        for (int step = 0; step < 200; step++)
            change_fragments(db.meta, &rng, all);
        for (size_t i = 0; i < OBJECTS; i++)
            assert_int_equal(missing_of(db.meta, all[i].object.id), all[i].missing);
        assert_in_range(count_cohorts(db.meta), 1, 1 << DATABASE_SLOTS);
        assert_database_sound(db.meta);
    }
    assert_zero(meta_objects_corrupt(db.meta, cross_out_corrupt, all));
    for (size_t i = 0; i < OBJECTS; i++)
        assert_zero(all[i].corrupt);
    for (uint32_t slot = 0; slot < DATABASE_SLOTS; slot++)
        list_at_random(db.meta, &rng, slot, 0, all);
    assert_int_equal(count_cohorts(db.meta), 1);
    database_free(&db);
}

TEST(a_listing_yields_to_what_happened_since_it_began)
{
    struct database db = database_new();
    struct meta_object repaired = database_store(db.meta, 0, 10),
                       lost = database_store(db.meta, 0, 10);
    struct meta_listing *listing, *outdated;
    struct listing_result result;
    struct meta_object stored;

    assert_zero(meta_listing_begin(db.meta, 1, &listing));
    assert_zero(meta_listing_begin(db.meta, 2, &outdated));
    assert_zero(meta_listing_add(listing, &lost.name, 0, DATABASE_FRAGMENT_BYTES));
    stored = database_store(db.meta, 0, 10);
    assert_zero(meta_object_repaired(db.meta, &repaired.name, &(struct slots){ { 1 } }, 1));
    assert_zero(meta_fragment_lost(db.meta, &lost.name, 0, false));
    assert_zero(meta_listing_apply(listing, false, &result));
    assert_zero(missing_of(db.meta, stored.id) | missing_of(db.meta, repaired.id));
    assert_int_equal(missing_of(db.meta, lost.id), 1);
    meta_listing_free(listing);
    meta_listing_free(outdated);

    assert_zero(meta_listing_begin(db.meta, 2, &outdated));
    assert_zero(meta_listing_add(outdated, &stored.name, 1, DATABASE_FRAGMENT_BYTES));
    assert_zero(meta_slot_emptied(db.meta, 1, 1));
    assert_zero(meta_listing_apply(outdated, false, &result));
    assert_int_equal(missing_of(db.meta, stored.id), 2);
    meta_listing_free(outdated);
    database_free(&db);
}

static uint64_t orphans(struct meta *meta, uint32_t node, const struct id *name, bool collect)
{
    struct listing_result result;
    struct meta_listing *listing;

    assert_zero(meta_listing_begin(meta, node, &listing));
    assert_zero(meta_listing_add(listing, name, 3, 77));
    assert_zero(meta_listing_apply(listing, collect, &result));
    meta_listing_free(listing);
    return result.orphans;
}

TEST(only_a_name_that_nothing_has_is_an_orphan)
{
    struct database db = database_new();
    struct meta_object object = database_store(db.meta, 0, 10);
    struct garbage garbage = { .name = id_random(&system_os), .group = 1, .uploading = true };
    struct id stray = id_random(&system_os);

    assert_zero(meta_garbage_put(db.meta, &garbage));
    assert_int_equal(orphans(db.meta, 9, &object.name, true), 0);
    assert_int_equal(orphans(db.meta, 9, &garbage.name, true), 0);
    assert_int_equal(orphans(db.meta, 9, &stray, false), 1);
    assert_int_equal(due(db.meta, &garbage), 0);
    assert_int_equal(orphans(db.meta, 9, &stray, true), 1);
    assert_int_equal(orphans(db.meta, 9, &stray, true), 0);
    assert_int_equal(orphans(db.meta, 8, &stray, false), 1);
    assert_int_equal(due(db.meta, &garbage), 1);
    assert_true(garbage.group == 0 && garbage.node == 9 && garbage.slot == 3);
    database_free(&db);
}

static int describe_node(void *context, const struct meta_node *node)
{
    buffer_printf(context, "%u %s %u %.*s;", node->number, node->address, node->role,
                  (int)node->health_bytes, (const char *)node->health);
    return 0;
}

static int describe_group(void *context, const struct meta_group *group)
{
    const struct meta_slot *last = &group->slots[group->n - 1];

    buffer_printf(context, "%u %u %d %u (%u, %u) %u<%u;", group->number, group->class,
                  group->current, group->codec, group->n, group->k, last->node, last->former_node);
    return 0;
}

TEST(nodes_groups_and_notes_come_back)
{
    const struct meta_slot slots[] = { { 1, 0 }, { 7, 2 } };
    struct database db = database_new();
    struct buffer text = { 0 };
    int64_t number;

    assert_zero(meta_node_put(db.meta,
                              &(struct meta_node){ 7, id_random(&system_os), "/a", 1, "well", 4 }));
    assert_zero(meta_node_put(db.meta, &(struct meta_node){ .number = 2, .address = "/b" }));
    assert_zero(meta_node_put(db.meta, &(struct meta_node){ .number = 3, .address = "/c" }));
    assert_zero(meta_node_delete(db.meta, 3));
    assert_int_equal(meta_node_delete(db.meta, 3), -ENOENT);
    assert_zero(
        meta_group_put(db.meta, &(struct meta_group){ 2, CLASS_SMALL, true, 5, 2, 1, slots }));
    assert_zero(meta_number_put(db.meta, "number", -5));
    assert_zero(meta_note_put(db.meta, "kept", "old", 3));
    assert_zero(meta_note_put(db.meta, "kept", "note;", 5));
    assert_zero(meta_note_put(db.meta, "gone", "", 0));
    assert_zero(meta_note_get(db.meta, "gone", &text));
    assert_zero(meta_note_put(db.meta, "gone", NULL, 0));
    database_reopen(&db);
    assert_int_equal(meta_note_get(db.meta, "gone", &text), -ENOENT);
    assert_zero(meta_note_get(db.meta, "kept", &text));
    assert_zero(meta_nodes(db.meta, describe_node, &text));
    assert_zero(meta_groups(db.meta, describe_group, &text));
    assert_string_equal(text.data,
                        "note;2 /b 0 ;7 /a 1 well;1 0 0 0 (6, 4) 6<0;2 1 1 5 (2, 1) 7<2;");
    assert_true(meta_number_get(db.meta, "number", &number) == 0 && number == -5);
    assert_true(meta_number_get(db.meta, "never", &number) == 0 && number == 0);
    buffer_free(&text);
    database_free(&db);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_object_goes_from_staging_to_the_garbage),
        cmocka_unit_test(a_name_that_is_being_uploaded_is_due_only_after_a_restart),
        cmocka_unit_test(queues_come_in_their_order),
        cmocka_unit_test(missing_fragments_match_a_model),
        cmocka_unit_test(a_listing_yields_to_what_happened_since_it_began),
        cmocka_unit_test(only_a_name_that_nothing_has_is_an_orphan),
        cmocka_unit_test(nodes_groups_and_notes_come_back),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
