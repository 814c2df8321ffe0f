/* Quotas against a walk of the tree, under random changes, crashes, restores and replays. */
#include <stdio.h>

#include "meta/quotas.h"
#include "meta/snapshots.h"
#include "tests/support/database.h"
#include "util/mem.h"
#include "util/number_set.h"
#include "util/rng.h"

#define SEEDS 8
#define STEPS 1200
#define QUOTAS_MAX 256
#define OBJECT_BYTES 1000

static struct error err;

struct tree_walk {
    struct number_set inodes, directories, files;
    uint64_t bytes;
};

static int note_entry(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct tree_walk *walk = context;

    (void)name, (void)cookie;
    if (S_ISREG(inode->mode) && !number_set_has(&walk->inodes, inode->ino))
        walk->bytes += inode->size;
    number_set_add(&walk->inodes, inode->ino);
    number_set_add(S_ISDIR(inode->mode) ? &walk->directories : &walk->files, inode->ino);
    return 0;
}

static struct tree_walk walk_below(struct meta *meta, uint64_t dir)
{
    struct tree_walk walk = { 0 };

    number_set_add(&walk.directories, dir);
    for (size_t i = 0; i < walk.directories.count; i++)
        assert_zero(meta_readdir(meta, walk.directories.items[i], 0, note_entry, &walk));
    return walk;
}

static void walk_free(struct tree_walk *walk)
{
    number_set_free(&walk->inodes);
    number_set_free(&walk->directories);
    number_set_free(&walk->files);
}

struct quotas {
    struct quota items[QUOTAS_MAX];
    size_t count;
};

static int append_quota(void *context, const struct quota *quota)
{
    struct quotas *quotas = context;

    assert_true(quotas->count < QUOTAS_MAX);
    quotas->items[quotas->count++] = *quota;
    return 0;
}

static struct quotas exact_quotas(struct meta *meta)
{
    struct quotas quotas = { 0 };

    assert_zero(meta_quotas(meta, append_quota, &quotas));
    for (size_t i = 0; i < quotas.count; i++) {
        struct tree_walk walk = walk_below(meta, quotas.items[i].dir);

        assert_int_equal(quotas.items[i].used.bytes, walk.bytes);
        assert_int_equal(quotas.items[i].used.inodes, walk.inodes.count);
        walk_free(&walk);
    }
    return quotas;
}

static struct quota set_quota(struct meta *meta, uint64_t dir, uint64_t bytes, uint64_t inodes)
{
    struct quota quota = { dir, .limit = { bytes, inodes } };

    assert_zero(meta_quota_set(meta, &quota));
    return quota;
}

static int resize(struct meta *meta, uint64_t ino, uint64_t size)
{
    return meta_truncate(meta, ino, size, SOME_TIME);
}

static int move(struct meta *meta, uint64_t dir, const char *name, uint64_t new_dir,
                const char *new_name)
{
    return meta_rename(meta, dir, name, new_dir, new_name, META_RENAME_REPLACE, SOME_TIME, NULL);
}

static uint64_t take_snapshot(struct meta *meta, const char *name)
{
    struct snapshot snapshot = { 0 };

    strcpy(snapshot.name, name);
    assert_zero(meta_snapshot_create(meta, &snapshot));
    return snapshot.id;
}

static void ignore_change(void *context, uint64_t ino, const char *name)
{
    (void)context, (void)ino, (void)name;
}

static void restore(struct meta *meta, uint64_t id)
{
    static unsigned restores;
    struct snapshot replaced = { 0 };

    sprintf(replaced.name, "replaced-%u", restores++);
    assert_zero(meta_snapshot_restore(meta, id, &replaced, ignore_change, NULL));
}

TEST(the_last_byte_and_the_last_inode_fit_in_every_quota_above)
{
    struct database db = database_new();
    uint64_t outer = database_make(db.meta, META_ROOT, "outer", S_IFDIR);
    uint64_t inner = database_make(db.meta, outer, "inner", S_IFDIR);
    uint64_t file = database_make(db.meta, inner, "file", S_IFREG);
    uint64_t beside = database_make(db.meta, outer, "beside", S_IFREG), cloned;
    struct inode inode = { .mode = S_IFREG };

    set_quota(db.meta, outer, 100, 4);
    set_quota(db.meta, inner, 70, QUOTA_KEEP_LIMIT);
    assert_int_equal(resize(db.meta, file, 71), -EDQUOT);
    assert_zero(resize(db.meta, file, 70));
    assert_int_equal(meta_clone(db.meta, file, 0, beside, 0, 31, SOME_TIME, &cloned), -EDQUOT);
    assert_zero(meta_clone(db.meta, file, 0, beside, 0, 30, SOME_TIME, &cloned));
    assert_zero(meta_make(db.meta, inner, "last", NULL, SOME_TIME, &inode));
    assert_int_equal(meta_make(db.meta, inner, "more", NULL, SOME_TIME, &inode), -EDQUOT);
    assert_zero(meta_link(db.meta, file, inner, "link", SOME_TIME, &inode));
    assert_int_equal(meta_link(db.meta, file, outer, "link", SOME_TIME, &inode), -EXDEV);
    assert_int_equal(move(db.meta, inner, "link", outer, "link"), -EXDEV);
    assert_int_equal(move(db.meta, outer, "inner", META_ROOT, "inner"), -EXDEV);
    assert_int_equal(move(db.meta, outer, "beside", inner, "last"), -EDQUOT);
    assert_zero(meta_unlink(db.meta, inner, "link", false, SOME_TIME, &inode));
    assert_zero(move(db.meta, outer, "beside", inner, "file"));
    assert_zero(move(db.meta, META_ROOT, "outer", META_ROOT, "renamed"));
    assert_int_equal(exact_quotas(db.meta).items[0].used.bytes, 30);

    /* What was replaced is still open. */
    assert_int_equal(resize(db.meta, file, 71), -EDQUOT);
    assert_zero(resize(db.meta, file, 0));
    assert_zero(resize(db.meta, file, 40));
    assert_int_equal(resize(db.meta, file, 41), -EDQUOT);
    database_free(&db);
}

TEST(a_replaced_file_makes_room_in_the_quotas_where_it_has_no_other_name)
{
    struct database db = database_new();
    uint64_t outer = database_make(db.meta, META_ROOT, "outer", S_IFDIR);
    uint64_t inner = database_make(db.meta, outer, "inner", S_IFDIR);
    uint64_t old = database_make(db.meta, inner, "old", S_IFREG);
    uint64_t new = database_make(db.meta, META_ROOT, "new", S_IFREG);
    struct inode inode;

    assert_zero(resize(db.meta, old, 50));
    assert_zero(meta_link(db.meta, old, outer, "link", SOME_TIME, &inode));
    assert_zero(meta_link(db.meta, old, inner, "link", SOME_TIME, &inode));
    set_quota(db.meta, outer, 110, QUOTA_KEEP_LIMIT);
    set_quota(db.meta, inner, 70, 1);
    assert_zero(resize(db.meta, new, 60));
    assert_int_equal(move(db.meta, META_ROOT, "new", inner, "old"), -EDQUOT);
    assert_zero(meta_unlink(db.meta, inner, "link", false, SOME_TIME, &inode));
    assert_zero(resize(db.meta, new, 61));
    assert_int_equal(move(db.meta, META_ROOT, "new", inner, "old"), -EDQUOT);
    assert_zero(resize(db.meta, new, 60));
    assert_zero(move(db.meta, META_ROOT, "new", inner, "old"));
    assert_int_equal(exact_quotas(db.meta).items[0].used.bytes, 110);
    database_free(&db);
}

TEST(a_nameless_file_and_a_whiteout_must_fit)
{
    struct database db = database_new();
    uint64_t dir = database_make(db.meta, META_ROOT, "dir", S_IFDIR);
    uint64_t named = database_make(db.meta, dir, "named", S_IFREG);
    struct inode nameless = { .mode = S_IFREG }, inode;
    const struct caller root = { 0 };

    set_quota(db.meta, dir, 100, 3);
    assert_zero(meta_make(db.meta, dir, NULL, NULL, SOME_TIME, &nameless));
    assert_int_equal(resize(db.meta, nameless.ino, 101), -EDQUOT);
    assert_zero(resize(db.meta, nameless.ino, 60));
    assert_zero(resize(db.meta, named, 41));
    assert_int_equal(meta_link(db.meta, nameless.ino, dir, "linked", SOME_TIME, &inode), -EDQUOT);
    assert_zero(resize(db.meta, named, 40));
    assert_zero(meta_link(db.meta, nameless.ino, dir, "linked", SOME_TIME, &inode));
    assert_int_equal(exact_quotas(db.meta).items[0].used.bytes, 100);

    assert_zero(meta_rename_whiteout(db.meta, &root, dir, "named", dir, "first",
                                     META_RENAME_REPLACE, SOME_TIME, NULL));
    assert_int_equal(meta_rename_whiteout(db.meta, &root, dir, "first", dir, "second",
                                          META_RENAME_REPLACE, SOME_TIME, NULL),
                     -EDQUOT);
    assert_int_equal(exact_quotas(db.meta).items[0].used.inodes, 3);
    database_free(&db);
}

TEST(a_restore_brings_a_deleted_directory_back_with_its_quota)
{
    struct database db = database_new();
    uint64_t dir = database_make(db.meta, META_ROOT, "home", S_IFDIR), snapshot;
    struct inode inode;

    assert_zero(resize(db.meta, database_make(db.meta, dir, "file", S_IFREG), 50));
    snapshot = take_snapshot(db.meta, "before");
    set_quota(db.meta, dir, 10, 0);
    for (int round = 0; round < 2; round++) {
        assert_zero(meta_unlink(db.meta, dir, "file", false, SOME_TIME, &inode));
        assert_zero(meta_unlink(db.meta, META_ROOT, "home", true, SOME_TIME, &inode));
        assert_zero(meta_inodes_release_all(db.meta));
        assert_int_equal(exact_quotas(db.meta).count, 0);
        restore(db.meta, snapshot);
        assert_int_equal(exact_quotas(db.meta).items[0].limit.bytes, 10);
        dir = exact_quotas(db.meta).items[0].dir;
    }
    assert_database_sound(db.meta);
    database_free(&db);
}

TEST(the_largest_files_are_counted_and_uncounted)
{
    struct database db = database_new();
    uint64_t files[3];

    for (size_t i = 0; i < ARRAY_COUNT(files); i++) {
        files[i] = database_make(db.meta, META_ROOT, (char[]){ (char)('a' + i), 0 }, S_IFREG);
        assert_zero(resize(db.meta, files[i], META_FILE_MAX_BYTES));
    }
    set_quota(db.meta, META_ROOT, 0, 10);
    assert_database_sound(db.meta);
    for (size_t i = 0; i < ARRAY_COUNT(files); i++)
        assert_zero(resize(db.meta, files[i], 1));
    assert_int_equal(exact_quotas(db.meta).items[0].used.bytes, 3);
    database_free(&db);
}

struct history {
    struct rng rng;
    struct database writer, follower;
    uint64_t object, snapshot;
    unsigned over_quota, cross_device;
};

static uint64_t draw(struct history *history, uint64_t bound)
{
    return rng_below(&history->rng, bound);
}

static uint64_t draw_from(struct history *history, const struct number_set *set)
{
    return set->count > 0 ? set->items[draw(history, set->count)] : META_ROOT;
}

static int change_tree(struct history *history, const struct tree_walk *tree)
{
    static const uint32_t modes[] = { S_IFDIR, S_IFREG, S_IFREG, S_IFLNK };
    struct meta *meta = history->writer.meta;
    uint64_t dir = draw_from(history, &tree->directories),
             new_dir = draw_from(history, &tree->directories);
    uint64_t file = draw_from(history, &tree->files), offset = draw(history, 200),
             length = draw(history, 200);
    const char name[] = { (char)('a' + draw(history, 3)), 0 },
               new_name[] = { (char)('a' + draw(history, 3)), 0 };
    struct inode inode = { .mode = modes[draw(history, ARRAY_COUNT(modes))] };
    uint64_t choice = draw(history, 20);

    if (choice < 4)
        return meta_make(meta, dir, name, "target", SOME_TIME, &inode);
    if (choice < 6)
        return meta_link(meta, file, dir, name, SOME_TIME, &inode);
    if (choice < 9)
        return meta_unlink(meta, dir, name, choice == 8, SOME_TIME, &inode);
    if (choice < 15)
        return meta_rename(meta, dir, name, new_dir, new_name, (enum rename_mode)(choice % 3),
                           SOME_TIME, NULL);
    if (choice < 17)
        return meta_write(meta, file, &(struct extent){ offset, length, history->object, 0 },
                          SOME_TIME);
    if (choice < 18)
        return meta_clone(meta, draw_from(history, &tree->files), 0, file, offset, length,
                          SOME_TIME, &length);
    if (choice < 19)
        return meta_allocate(meta, file, offset, length, ALLOCATE_PUNCH | ALLOCATE_GROW, SOME_TIME);
    return resize(meta, file, offset);
}

static void assert_within(uint64_t limit, uint64_t before, uint64_t after)
{
    assert_true(limit == QUOTA_NO_LIMIT || after <= MAX(limit, before));
}

static void change_and_check(struct history *history, const struct tree_walk *tree)
{
    struct quotas before = { 0 }, after;
    int rc;

    assert_zero(meta_quotas(history->writer.meta, append_quota, &before));
    rc = change_tree(history, tree);
    assert_int_not_equal(rc, -EIO);
    history->over_quota += rc == -EDQUOT;
    history->cross_device += rc == -EXDEV;
    after = exact_quotas(history->writer.meta);
    if (rc < 0)
        assert_memory_equal(&before, &after, sizeof(before));
    for (size_t i = 0; before.count == after.count && i < after.count; i++) {
        assert_within(after.items[i].limit.bytes, before.items[i].used.bytes,
                      after.items[i].used.bytes);
        assert_within(after.items[i].limit.inodes, before.items[i].used.inodes,
                      after.items[i].used.inodes);
    }
}

/* Now and then the follower goes on as the writer. */
static void publish(struct history *history)
{
    bool whole = draw(history, 4) == 0;
    struct buffer records = database_commit(history->writer.meta, whole);
    struct database former = history->writer;
    struct quotas written = exact_quotas(former.meta), replayed;

    assert_zero(database_replay(history->follower.meta, whole, &records));
    buffer_free(&records);
    replayed = exact_quotas(history->follower.meta);
    assert_memory_equal(&written, &replayed, sizeof(written));
    if (draw(history, 4) > 0)
        return;
    assert_ok(meta_flush(history->follower.meta, &err), &err);
    history->writer = history->follower;
    history->follower = former;
}

static void take_step(struct history *history)
{
    struct database *db = &history->writer;
    struct tree_walk tree = walk_below(db->meta, META_ROOT);
    uint64_t choice = draw(history, 200);

    if (choice < 5) {
        set_quota(db->meta, draw_from(history, &tree.directories),
                  draw(history, 3) * draw(history, 500), draw(history, 2) * draw(history, 20));
    } else if (choice < 8) {
        publish(history);
    } else if (choice < 9) {
        meta_close(db->meta);
        assert_ok(meta_open(&system_os, db->dir, false, &db->meta, &err), &err);
    } else if (choice < 10 && history->snapshot) {
        restore(db->meta, history->snapshot);
    } else if (choice < 14) {
        assert_zero(meta_inodes_release_all(db->meta));
    } else {
        change_and_check(history, &tree);
    }
    walk_free(&tree);
}

TEST(the_counts_are_those_of_a_walk_whatever_happens)
{
    struct history history = { 0 };

    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct meta_object object;

        history.rng = (struct rng){ seed };
        history.writer = database_new();
        history.follower = database_new();
        history.snapshot = 0;
        database_file(history.writer.meta, "never-removed", OBJECT_BYTES, &object);
        history.object = object.id;
        publish(&history);
        for (unsigned step = 0; step < STEPS; step++) {
            take_step(&history);
            if (step == STEPS / 3) {
                history.snapshot = take_snapshot(history.writer.meta, "third");
                publish(&history);
            }
        }
        assert_database_sound(history.writer.meta);
        database_free(&history.writer);
        database_free(&history.follower);
    }
    assert_true(history.over_quota > SEEDS && history.cross_device > SEEDS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_last_byte_and_the_last_inode_fit_in_every_quota_above),
        cmocka_unit_test(a_replaced_file_makes_room_in_the_quotas_where_it_has_no_other_name),
        cmocka_unit_test(a_nameless_file_and_a_whiteout_must_fit),
        cmocka_unit_test(a_restore_brings_a_deleted_directory_back_with_its_quota),
        cmocka_unit_test(the_largest_files_are_counted_and_uncounted),
        cmocka_unit_test(the_counts_are_those_of_a_walk_whatever_happens),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
