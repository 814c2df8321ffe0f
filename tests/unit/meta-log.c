/* Cuts, the bytes of records, and what a replay refuses.
 * sanitizers: asan tsan */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

#include "meta/records.h"
#include "tests/support/database.h"
#include "util/mem.h"

static struct error err;

/* Appends a record. In `fields`, a word is a number, and one after a quote is a blob. */
static void put(struct buffer *records, enum record_type type, const char *fields)
{
    struct buffer body = { 0 };

    for (size_t length; *fields; fields += length + (fields[length] == ' ')) {
        length = strcspn(fields, " ");
        if (*fields == '\'')
            buffer_put_blob(&body, fields + 1, length - 1);
        else
            buffer_put_varint(&body, strtoull(fields, NULL, 0));
    }
    buffer_put_u8(records, (uint8_t)type);
    buffer_put_blob(records, body.data, body.size);
    buffer_free(&body);
}

#define OWNER_AND_RDEV " 7 8 0 "
#define TIMES " -1 1 2 3 4 999999999 "
#define DIRECTORY " 040755" OWNER_AND_RDEV "4096" TIMES "'"
#define NAME_1 "'name-of-object-1"
#define LAYOUT " 1 40 100 64 2 'hash-of-the-data"

/* /d/e, /f and /l, in the order in which a checkpoint has them. */
static struct buffer small_tree(void)
{
    struct buffer records = { 0 };

    put(&records, 1, "1 6 7 2");
    put(&records, 2, "'key 'value");
    put(&records, 4, "1" DIRECTORY);
    put(&records, 4, "2" DIRECTORY);
    put(&records, 4, "3" DIRECTORY);
    put(&records, 4, "4 0100644" OWNER_AND_RDEV "300" TIMES "'");
    put(&records, 4, "5 0120777" OWNER_AND_RDEV "2" TIMES "'to");
    put(&records, 6, "1 3 2 'd");
    put(&records, 6, "1 5 4 'f");
    put(&records, 6, "1 6 5 'l");
    put(&records, 6, "2 4 3 'e");
    put(&records, 8, "4 'user.a 'b");
    put(&records, 10, "4 200 50 1 10");
    put(&records, 12, "1 0 60 " NAME_1 LAYOUT);
    return records;
}

static struct database with_small_tree(void)
{
    struct database db = database_new();
    struct buffer records = small_tree();

    assert_zero(database_replay(db.meta, true, &records));
    buffer_free(&records);
    return db;
}

static bool has_changes(struct meta *meta)
{
    bool changes;

    assert_zero(meta_has_changes(meta, &changes));
    return changes;
}

static void assert_commit(struct meta *meta, bool whole, struct buffer *expected)
{
    struct buffer records = database_commit(meta, whole);

    assert_int_equal(records.size, expected->size);
    assert_memory_equal(records.data, expected->data, expected->size);
    assert_false(has_changes(meta));
    buffer_free(&records);
    buffer_free(expected);
}

TEST(records_have_the_documented_bytes)
{
    struct database db = with_small_tree();
    struct buffer expected = small_tree();
    const struct timespec now = { 4, 999999999 };
    struct inode inode;

    assert_memory_equal(expected.data, "\1\4\1\6\7\2\2\12\3key\5value", 18);
    assert_false(has_changes(db.meta));
    assert_commit(db.meta, true, &expected);

    assert_zero(meta_setting_put(db.meta, "key", NULL));
    assert_zero(meta_xattr_remove(db.meta, 4, "user.a", now));
    assert_zero(meta_truncate(db.meta, 4, 0, now));
    assert_zero(meta_unlink(db.meta, 2, "e", true, now, &inode));
    assert_zero(meta_inode_release(db.meta, 3));
    put(&expected, 1, "1 6 7 2");
    put(&expected, 3, "'key");
    put(&expected, 4, "2 040755" OWNER_AND_RDEV "4096 -1 1 4 999999999 4 999999999 '");
    put(&expected, 4, "4 0100644" OWNER_AND_RDEV "0 -1 1 4 999999999 4 999999999 '");
    put(&expected, 7, "2 4");
    put(&expected, 5, "3");
    put(&expected, 9, "4 'user.a");
    put(&expected, 11, "4 200");
    put(&expected, 13, "1");
    assert_commit(db.meta, false, &expected);
    database_free(&db);
}

TEST(what_comes_and_goes_between_cuts_leaves_no_record)
{
    struct database db = with_small_tree();
    struct buffer expected = { 0 };
    struct inode inode;

    for (int i = 0; i < 100; i++) {
        database_file(db.meta, "brief", 10, NULL);
        assert_zero(meta_unlink(db.meta, META_ROOT, "brief", false, SOME_TIME, &inode));
        assert_zero(meta_inode_release(db.meta, inode.ino));
    }
    assert_true(has_changes(db.meta));
    put(&expected, RECORD_START, "1 106 107 102");
    put(&expected, RECORD_INODE, "1 040755" OWNER_AND_RDEV "4096 -1 1 1000 1 1000 1 '");
    assert_commit(db.meta, false, &expected);
    assert_int_equal(database_totals(db.meta).garbage_names, 100);
    database_free(&db);
}

TEST(garbage_alone_asks_for_a_cut_but_is_no_change_to_the_tree)
{
    struct database db = with_small_tree();
    struct garbage garbage = { .name = id_random(&system_os), .group = 1 };
    bool tree_changes;

    assert_zero(meta_garbage_put(db.meta, &garbage));
    assert_true(has_changes(db.meta));
    assert_zero(meta_has_tree_changes(db.meta, &tree_changes));
    assert_false(tree_changes);
    database_free(&db);
}

TEST(a_cut_waits_for_its_objects_and_keeps_them)
{
    struct database db = with_small_tree(), copy = with_small_tree();
    struct meta_object object = { .state = OBJECT_SEALED, .size = 10 };
    struct buffer records = { 0 };
    struct meta_dump *dump, *second;

    assert_zero(meta_object_new(db.meta, CLASS_DATA, &object.id));
    assert_zero(meta_write(db.meta, 4, &(struct extent){ 0, 10, object.id, 0 }, SOME_TIME));
    assert_zero(meta_object_stage(db.meta, &object));
    assert_ok(meta_dump_begin(db.meta, &dump, &err), &err);
    assert_int_equal(meta_dump_begin(db.meta, &second, &err), -EBUSY);
    assert_zero(meta_truncate(db.meta, 4, 0, SOME_TIME));
    assert_int_equal(meta_object_drop(db.meta, object.id), -EBUSY);
    assert_zero(meta_object_drop(db.meta, 1));
    assert_ok(meta_dump_tree(dump, false, database_gather, &records, &err), &err);
    assert_int_equal(meta_dump_objects(dump, false, database_gather, &records, &err), -EAGAIN);
    database_store(db.meta, object.id, 10);
    assert_ok(meta_dump_objects(dump, false, database_gather, &records, &err), &err);
    assert_zero(meta_dump_published(dump));
    meta_dump_free(dump);
    assert_zero(database_replay(copy.meta, false, &records));
    assert_int_equal(database_totals(copy.meta).live_bytes, 60);
    assert_int_equal(database_totals(db.meta).garbage_names, 0);
    buffer_free(&records);
    database_free(&db);
    database_free(&copy);
}

TEST(an_upload_that_a_cut_waited_for_needs_no_second_cut)
{
    struct database db = with_small_tree();
    struct buffer records = { 0 };
    struct meta_dump *dump;
    uint64_t id;

    assert_zero(meta_object_new(db.meta, CLASS_DATA, &id));
    assert_zero(meta_write(db.meta, 4, &(struct extent){ 0, 10, id, 0 }, SOME_TIME));
    assert_ok(meta_dump_begin(db.meta, &dump, &err), &err);
    database_store(db.meta, id, 10);
    assert_ok(meta_dump_objects(dump, false, database_gather, &records, &err), &err);
    assert_zero(meta_dump_published(dump));
    meta_dump_free(dump);
    assert_false(has_changes(db.meta));
    buffer_free(&records);
    database_free(&db);
}

TEST(a_whole_replay_keeps_what_is_known_of_fragments_and_the_log)
{
    struct database db = with_small_tree();
    struct meta_object log = { .class = CLASS_LOG, .name = id_random(&system_os), .group = 1 },
                       object;
    struct buffer records = small_tree();
    struct cohort cohort;

    database_file(db.meta, "vanishes", 10, NULL);
    assert_zero(meta_object_store(db.meta, &log, &(struct slots){ 0 }));
    assert_zero(meta_slot_emptied(db.meta, 1, 2));
    assert_zero(database_replay(db.meta, true, &records));
    assert_zero(meta_object_get(db.meta, 1, &object));
    assert_zero(meta_cohort_get(db.meta, object.cohort, &cohort));
    assert_true(slots_has(&cohort.missing, 2) && cohort.objects == 1);
    assert_zero(meta_object_get(db.meta, log.id, &log));
    assert_int_equal(database_totals(db.meta).objects, 2);
    assert_int_equal(database_totals(db.meta).garbage_names, 0);
    assert_int_equal(database_make(db.meta, META_ROOT, "new", S_IFREG), 7);
    assert_database_sound(db.meta);
    buffer_free(&records);
    database_free(&db);
}

static void note_change(void *context, uint64_t ino, const char *name)
{
    buffer_printf(context, "%d:%s ", (int)ino, name ? name : "");
}

TEST(a_follower_hears_what_to_forget_and_may_change_its_mind)
{
    struct database db = with_small_tree();
    struct buffer records = { 0 }, heard = { 0 };
    struct meta_replay *replay;
    struct inode inode;

    put(&records, RECORD_START, "1 6 8 2");
    put(&records, RECORD_ENTRY, "2 7 4 'g");
    put(&records, RECORD_INODE_DELETE, "5");
    assert_ok(meta_replay_begin(db.meta, false, note_change, &heard, &replay, &err), &err);
    assert_ok(meta_replay_feed(replay, records.data, records.size, &err), &err);
    assert_zero(meta_replay_end(replay, false, &err));
    assert_string_equal(heard.data, "2:g 1:l 5: ");
    assert_zero(meta_lookup(db.meta, META_ROOT, "l", &inode));
    assert_database_sound(db.meta);
    buffer_free(&records);
    buffer_free(&heard);
    database_free(&db);
}

static const struct {
    enum record_type type;
    const char *fields;
} bad_records[] = {
    { 0, "" },
    { 100, "1" },
    { RECORD_BIRTH_TIME, "9 1 2" },
    { RECORD_SNAPSHOT, "0 's 9 1 8 7" },
    { RECORD_SNAPSHOT, "1 'a/b 9 1 8 7" },
    { RECORD_BORN, "-1" },
    { RECORD_OLD_ENTRY, "0 1 1 1 5 4 'f" },
    { RECORD_OLD_EXTENT, "0 0 1 4 200 51 1 10" },
    { RECORD_OLD_EXTENT, "0 0 1 4 200 50 2 10" },
    { RECORD_OLD_DELETE, "4 0" },
    { RECORD_START, "1 6 7" },
    { RECORD_START, "1 6 7 2 0" },
    { RECORD_START, "1 -1 7 2" },
    { RECORD_SETTING, "' 'value" },
    { RECORD_INODE, "4" DIRECTORY },
    { RECORD_INODE, "9 0644" OWNER_AND_RDEV "0" TIMES "'" },
    { RECORD_INODE, "9 0100644" OWNER_AND_RDEV "-1" TIMES "'" },
    { RECORD_INODE, "9 0100644" OWNER_AND_RDEV "0 0 0 0 0 0 1000000000 '" },
    { RECORD_INODE, "9 0120777" OWNER_AND_RDEV "0" TIMES "'" },
    { RECORD_INODE, "5 0120777" OWNER_AND_RDEV "2" TIMES "'TO" },
    { RECORD_INODE_DELETE, "1" },
    { RECORD_ENTRY, "1 9 4 'a/b" },
    { RECORD_ENTRY, "1 9 4 '.." },
    { RECORD_ENTRY, "1 9 4 '" },
    { RECORD_ENTRY, "1 9 4 1 0" }, /* a NUL */
    { RECORD_ENTRY, "1 2 4 'cookie" },
    { RECORD_ENTRY, "1 9 9 'nothing" },
    { RECORD_ENTRY, "4 9 5 'in-a-file" },
    { RECORD_ENTRY, "2 9 1 'root" },
    { RECORD_ENTRY, "3 9 2 'loop" },
    { RECORD_ENTRY, "3 9 3 'itself" },
    { RECORD_ENTRY_DELETE, "1 3" }, /* its entries are left without a way to them */
    { RECORD_XATTR, "9 'a 'b" },
    { RECORD_EXTENT, "4 291 10 1 0" },
    { RECORD_EXTENT, "4 0 10 1 51" },
    { RECORD_EXTENT, "4 0 10 2 0" },
    { RECORD_EXTENT, "4 0 0 1 0" },
    { RECORD_EXTENT, "4 10 -5 1 0" },
    { RECORD_EXTENT, "2 0 10 1 0" },
    { RECORD_OBJECT, "1 0 59 " NAME_1 LAYOUT },
    { RECORD_OBJECT, "2 0 60 " NAME_1 LAYOUT },
    { RECORD_OBJECT, "2 2 60 'name-of-object-2" LAYOUT },
    { RECORD_OBJECT, "2 0 60 'short" LAYOUT },
    { RECORD_OBJECT_DELETE, "1" },
};

TEST(bad_records_change_nothing)
{
    struct database db = with_small_tree();
    char *before = database_describe(db.meta, 20), *after;
    struct buffer records = { 0 };

    for (size_t i = 0; i < 2 * ARRAY_COUNT(bad_records); i++) {
        bool whole = i % 2;

        records = small_tree();
        put(&records, RECORD_ENTRY, "1 20 4 'harmless");
        put(&records, bad_records[i / 2].type, bad_records[i / 2].fields);
        if (database_replay(db.meta, whole, &records) != -EBADMSG)
            fail_msg("accepted: %d %s", bad_records[i / 2].type, bad_records[i / 2].fields);
        buffer_free(&records);
    }
    assert_int_equal(database_replay(db.meta, true, &records), -EBADMSG);
    put(&records, RECORD_START, "2");
    assert_int_equal(database_replay(db.meta, true, &records), -EPROTONOSUPPORT);
    records.size--;
    assert_int_equal(database_replay(db.meta, false, &records), -EBADMSG);
    after = database_describe(db.meta, 20);
    assert_string_equal(after, before);
    assert_database_sound(db.meta);
    buffer_free(&records);
    free(before);
    free(after);
    database_free(&db);
}

#define RACED_FILES 3000

struct race {
    struct meta *meta;
    atomic_bool done;
};

/* A file and its object come in one stretch under the lock, so no dump sees half of them. */
static void *make_files(void *context)
{
    struct race *race = context;

    for (int i = 0; i < RACED_FILES; i++) {
        char name[16];

        snprintf(name, sizeof(name), "%d", i);
        meta_lock(race->meta);
        database_file(race->meta, name, 10, NULL);
        meta_unlock(race->meta);
    }
    race->done = true;
    return NULL;
}

TEST(dumps_and_checks_run_beside_a_writer)
{
    struct database db = database_new(), copy = database_new();
    struct race race = { .meta = db.meta };
    struct buffer log = { 0 };
    pthread_t thread;

    assert_zero(pthread_create(&thread, NULL, make_files, &race));
    for (bool last = false; !last;) {
        struct buffer records;

        last = race.done;
        records = database_commit(db.meta, log.size == 0);
        buffer_put(&log, records.data, records.size);
        buffer_free(&records);
        assert_database_sound(db.meta);
    }
    assert_zero(pthread_join(thread, NULL));
    assert_zero(database_replay(copy.meta, true, &log));
    assert_int_equal(database_totals(copy.meta).live_bytes, 10 * RACED_FILES);
    assert_database_sound(copy.meta);
    buffer_free(&log);
    database_free(&db);
    database_free(&copy);
}

TEST(records_of_snapshots_have_the_documented_bytes)
{
    struct database db = with_small_tree();
    struct snapshot snapshot = {
        .name = "s", .taken_ms = 9, .scheduled = true, .renewed = { 8, 7 }
    };
    const struct timespec now = { 4, 999999999 };
    struct buffer expected = { 0 };
    struct inode inode = { .mode = S_IFIFO, .uid = 7, .gid = 8 };

    assert_zero(meta_snapshot_create(db.meta, &snapshot));
    put(&expected, 1, "1 6 7 2");
    put(&expected, 15, "1 's 9 1 8 7");
    assert_commit(db.meta, false, &expected);

    assert_zero(meta_unlink(db.meta, META_ROOT, "f", false, now, &(struct inode){ 0 }));
    assert_zero(meta_inode_release(db.meta, 4));
    assert_zero(meta_make(db.meta, META_ROOT, "p", NULL, now, &inode));
    put(&expected, 1, "1 7 8 2");
    put(&expected, 17, "1");
    put(&expected, 4, "1 040755" OWNER_AND_RDEV "4096 -1 1 4 999999999 4 999999999 '");
    put(&expected, 4, "6 010000" OWNER_AND_RDEV "0 4 999999999 4 999999999 4 999999999 '");
    put(&expected, 14, "6 4 999999999");
    put(&expected, 7, "1 5");
    put(&expected, 6, "1 7 6 'p");
    put(&expected, 5, "4");
    put(&expected, 18, "1 0 1 0 0 50 0 1 0 7 4 0100644" OWNER_AND_RDEV "300" TIMES "'");
    put(&expected, 18, "2 0 1 0 0 0 1 1 1 0 1" DIRECTORY);
    put(&expected, 19, "0 0 1 1 5 4 'f");
    put(&expected, 20, "4 0 1 4 'user.a 'b");
    put(&expected, 21, "3 0 1 4 200 50 1 10");
    assert_commit(db.meta, false, &expected);

    assert_zero(meta_snapshots_delete(db.meta, &snapshot.id, 1));
    while (meta_snapshots_prune(db.meta) > 0)
        continue;
    put(&expected, 1, "1 7 8 2");
    put(&expected, 16, "1");
    put(&expected, 22, "1 0");
    put(&expected, 22, "0 1");
    put(&expected, 22, "0 2");
    put(&expected, 22, "3 3");
    put(&expected, 22, "2 4");
    put(&expected, 13, "1");
    assert_commit(db.meta, false, &expected);
    database_free(&db);
}

static void commit_to(struct meta *writer, struct meta *follower, bool whole)
{
    struct buffer records = database_commit(writer, whole);

    assert_zero(database_replay(follower, whole, &records));
    buffer_free(&records);
}

static size_t count_births(struct meta *meta, uint64_t last_ino)
{
    size_t count = 0;

    for (uint64_t ino = META_ROOT; ino <= last_ino; ino++) {
        struct inode inode;

        count += meta_inode_get(meta, ino, &inode) == 0 && inode_has_btime(&inode);
    }
    return count;
}

TEST(birth_times_follow_the_first_snapshot_and_a_follower_can_finish_pruning)
{
    const uint64_t files = 5000;
    struct database db = database_new(), copy = database_new();
    struct snapshot snapshot = { .name = "s" };
    char name[16];

    for (uint64_t i = 0; i < files; i++) {
        sprintf(name, "%u", (unsigned)i);
        database_make(db.meta, META_ROOT, name, S_IFREG);
    }
    commit_to(db.meta, copy.meta, true);
    assert_zero(count_births(copy.meta, 1 + files));
    assert_zero(meta_snapshot_create(db.meta, &snapshot));
    commit_to(db.meta, copy.meta, false);
    assert_in_range(count_births(copy.meta, 1 + files), 1, files);
    assert_true(has_changes(db.meta));
    commit_to(db.meta, copy.meta, false);
    assert_int_equal(count_births(copy.meta, 1 + files), 1 + files);
    assert_false(has_changes(db.meta));

    for (uint64_t ino = META_ROOT; ino <= 1 + files; ino++)
        assert_zero(meta_setattr(db.meta, ino, 0, SOME_TIME, &(struct inode){ 0 }));
    assert_zero(meta_snapshots_delete(db.meta, &snapshot.id, 1));
    assert_int_equal(meta_snapshots_prune(db.meta), 1);
    commit_to(db.meta, copy.meta, false);
    assert_false(has_changes(db.meta));
    assert_in_range(database_totals(copy.meta).old_rows, files - 1000, files);
    database_reopen(&copy);
    while (meta_snapshots_prune(copy.meta) > 0)
        continue;
    assert_zero(database_totals(copy.meta).old_rows);
    assert_database_sound(copy.meta);
    database_free(&db);
    database_free(&copy);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(records_have_the_documented_bytes),
        cmocka_unit_test(records_of_snapshots_have_the_documented_bytes),
        cmocka_unit_test(birth_times_follow_the_first_snapshot_and_a_follower_can_finish_pruning),
        cmocka_unit_test(what_comes_and_goes_between_cuts_leaves_no_record),
        cmocka_unit_test(garbage_alone_asks_for_a_cut_but_is_no_change_to_the_tree),
        cmocka_unit_test(a_cut_waits_for_its_objects_and_keeps_them),
        cmocka_unit_test(an_upload_that_a_cut_waited_for_needs_no_second_cut),
        cmocka_unit_test(a_whole_replay_keeps_what_is_known_of_fragments_and_the_log),
        cmocka_unit_test(a_follower_hears_what_to_forget_and_may_change_its_mind),
        cmocka_unit_test(bad_records_change_nothing),
        cmocka_unit_test(dumps_and_checks_run_beside_a_writer),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
