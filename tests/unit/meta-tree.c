/* The tree's limits, times and order, which the model does not cover. */
#include <stdio.h>
#include <sys/xattr.h>

#include "tests/support/database.h"
#include "util/mem.h"

#define LATER ((struct timespec){ 2000, 2 })

static struct inode get(struct meta *meta, uint64_t ino)
{
    struct inode inode;

    assert_zero(meta_inode_get(meta, ino, &inode));
    return inode;
}

static const char *repeated(char letter, size_t length)
{
    static char text[META_SYMLINK_MAX + 2];

    memset(text, letter, length);
    text[length] = '\0';
    return text;
}

TEST(names_and_targets_are_bytes_up_to_a_limit)
{
    struct database db = database_new();
    struct inode inode = { .mode = S_IFLNK | 0777 };
    char target[META_SYMLINK_MAX + 1];
    const char *odd = "\xff\n'; --";

    database_make(db.meta, META_ROOT, repeated('n', META_NAME_MAX), S_IFREG);
    assert_int_equal(meta_make(db.meta, 1, repeated('n', META_NAME_MAX + 1), "t", LATER, &inode),
                     -ENAMETOOLONG);
    assert_int_equal(meta_make(db.meta, 1, "a/b", "t", LATER, &inode), -EINVAL);
    assert_int_equal(meta_make(db.meta, 1, "..", "t", LATER, &inode), -EINVAL);
    assert_int_equal(meta_make(db.meta, 1, odd, "", LATER, &inode), -ENOENT);
    assert_int_equal(meta_make(db.meta, 1, odd, repeated('t', META_SYMLINK_MAX + 1), LATER, &inode),
                     -ENAMETOOLONG);
    assert_zero(meta_make(db.meta, 1, odd, repeated('t', META_SYMLINK_MAX), LATER, &inode));
    database_reopen(&db);
    assert_zero(meta_lookup(db.meta, META_ROOT, odd, &inode));
    assert_zero(meta_readlink(db.meta, inode.ino, target));
    assert_string_equal(target, repeated('t', META_SYMLINK_MAX));
    assert_int_equal(meta_readlink(db.meta, META_ROOT, target), -EINVAL);
    assert_int_equal(database_totals(db.meta).inodes, 3);
    database_free(&db);
}

TEST(a_file_has_a_limited_number_of_links)
{
    struct database db = database_new();
    uint64_t ino = database_make(db.meta, META_ROOT, "0", S_IFREG);
    struct inode inode;
    char name[16];

    for (unsigned i = 1; i <= META_LINKS_MAX; i++) {
        snprintf(name, sizeof(name), "%u", i);
        assert_int_equal(meta_link(db.meta, ino, META_ROOT, name, LATER, &inode),
                         i < META_LINKS_MAX ? 0 : -EMLINK);
    }
    database_free(&db);
}

TEST(changes_stamp_the_times_that_posix_names)
{
    struct database db = database_new();
    uint64_t from = database_make(db.meta, META_ROOT, "from", S_IFDIR);
    uint64_t to = database_make(db.meta, META_ROOT, "to", S_IFDIR);
    uint64_t moved = database_make(db.meta, from, "f", S_IFREG);
    uint64_t written = database_make(db.meta, to, "w", S_IFREG);
    struct inode replaced;

    assert_zero(meta_rename(db.meta, from, "f", to, "f", META_RENAME_REPLACE, LATER, &replaced));
    assert_zero(meta_truncate(db.meta, written, 10, LATER));
    assert_int_equal(get(db.meta, from).mtime.tv_sec, LATER.tv_sec);
    assert_int_equal(get(db.meta, to).ctime.tv_sec, LATER.tv_sec);
    assert_int_equal(get(db.meta, moved).ctime.tv_nsec, LATER.tv_nsec);
    assert_int_equal(get(db.meta, moved).mtime.tv_sec, SOME_TIME.tv_sec);
    assert_int_equal(get(db.meta, written).mtime.tv_sec, LATER.tv_sec);
    assert_int_equal(get(db.meta, written).atime.tv_sec, SOME_TIME.tv_sec);
    assert_int_equal(get(db.meta, META_ROOT).mtime.tv_sec, SOME_TIME.tv_sec);
    database_free(&db);
}

TEST(an_unlinked_inode_lasts_until_it_is_released_and_its_number_for_ever)
{
    struct database db = database_new();
    uint64_t dir = database_make(db.meta, META_ROOT, "d", S_IFDIR);
    uint64_t ino = database_file(db.meta, "f", 100, NULL);
    struct inode inode = { .mode = S_IFREG };

    assert_zero(meta_unlink(db.meta, META_ROOT, "d", true, LATER, &inode));
    assert_int_equal(inode.nlink, 0);
    assert_int_equal(meta_make(db.meta, dir, "f", NULL, LATER, &inode), -ENOENT);
    assert_zero(meta_unlink(db.meta, META_ROOT, "f", false, LATER, &inode));
    assert_int_equal(meta_link(db.meta, dir, META_ROOT, "d", LATER, &inode), -EPERM);
    database_reopen(&db);
    assert_int_equal(database_totals(db.meta).live_bytes, 100);
    assert_zero(meta_inodes_release_all(db.meta));
    assert_int_equal(database_totals(db.meta).live_bytes, 0);
    assert_int_equal(database_totals(db.meta).inodes, 1);
    database_reopen(&db);
    assert_true(database_make(db.meta, META_ROOT, "f", S_IFREG) > ino);
    database_free(&db);
}

TEST(a_file_made_without_a_name_stays_if_it_is_linked)
{
    struct database db = database_new();
    struct inode kept = { .mode = S_IFREG }, dropped = kept, dir = { .mode = S_IFDIR }, inode;

    assert_int_equal(meta_make(db.meta, META_ROOT, NULL, NULL, LATER, &dir), -EINVAL);
    assert_zero(meta_make(db.meta, META_ROOT, NULL, NULL, LATER, &kept));
    assert_zero(meta_make(db.meta, META_ROOT, NULL, NULL, LATER, &dropped));
    assert_int_equal(kept.nlink, 0);
    database_reopen(&db);
    assert_zero(meta_link(db.meta, kept.ino, META_ROOT, "f", LATER, &inode));
    assert_zero(meta_inode_release(db.meta, kept.ino));
    assert_zero(meta_inodes_release_all(db.meta));
    assert_zero(meta_lookup(db.meta, META_ROOT, "f", &inode));
    assert_int_equal(inode.nlink, 1);
    assert_int_equal(meta_link(db.meta, dropped.ino, META_ROOT, "g", LATER, &inode), -ENOENT);
    database_free(&db);
}

struct seen {
    char name[32];
    uint64_t cookie, ino;
};

static int take_one(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct seen *seen = context;

    snprintf(seen->name, sizeof(seen->name), "%s", name);
    seen->cookie = cookie;
    seen->ino = inode->ino;
    return 1;
}

/* More files than the cache of inodes holds. */
TEST(a_reader_that_renames_replaces_or_unlinks_meets_each_entry_once)
{
    const unsigned files = 10000;
    struct database db = database_new();
    struct seen seen = { 0 };
    struct inode inode;
    unsigned met = 0;
    char name[32];

    for (unsigned i = 0; i < files; i++) {
        snprintf(name, sizeof(name), "%u", i);
        database_make(db.meta, META_ROOT, name, S_IFREG);
    }
    for (; meta_readdir(db.meta, META_ROOT, seen.cookie, take_one, &seen) == 1; met++) {
        assert_int_equal(seen.ino, met + 2);
        snprintf(name, sizeof(name), "new %u", met);
        if (met % 3 == 0) {
            assert_zero(meta_unlink(db.meta, META_ROOT, seen.name, false, LATER, &inode));
        } else if (met % 3 == 1) {
            assert_zero(meta_rename(db.meta, 1, seen.name, 1, name, 0, LATER, &inode));
        } else {
            database_make(db.meta, META_ROOT, name, S_IFREG);
            assert_zero(meta_rename(db.meta, 1, name, 1, seen.name, 0, LATER, &inode));
            assert_int_equal(inode.ino, seen.ino);
        }
    }
    assert_int_equal(met, files);
    assert_database_sound(db.meta);
    database_free(&db);
}

static int descend(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct meta *meta = context;

    (void)cookie;
    if (S_ISDIR(inode->mode))
        return meta_readdir(meta, inode->ino, 0, descend, meta);
    return strcmp(name, "last") == 0;
}

TEST(a_visitor_may_start_the_same_walk)
{
    struct database db = database_new();

    database_make(db.meta, database_make(db.meta, META_ROOT, "d", S_IFDIR), "f", S_IFREG);
    database_make(db.meta, META_ROOT, "last", S_IFREG);
    assert_int_equal(meta_readdir(db.meta, META_ROOT, 0, descend, db.meta), 1);
    database_free(&db);
}

TEST(attributes_obey_their_flags_and_limits)
{
    struct database db = database_new();
    char *value = xcalloc(META_XATTR_VALUE_MAX + 1, 1), name[META_NAME_MAX + 1];
    struct buffer out = { 0 };

    assert_int_equal(meta_xattr_set(db.meta, 1, "a", "", 0, XATTR_REPLACE, LATER), -ENODATA);
    assert_int_equal(meta_xattr_set(db.meta, 1, "a", value, META_XATTR_VALUE_MAX + 1, 0, LATER),
                     -E2BIG);
    assert_zero(meta_xattr_set(db.meta, 1, "a", value, META_XATTR_VALUE_MAX, XATTR_CREATE, LATER));
    assert_int_equal(meta_xattr_set(db.meta, 1, "a", "", 0, XATTR_CREATE, LATER), -EEXIST);
    assert_zero(meta_xattr_get(db.meta, 1, "a", &out));
    assert_int_equal(out.size, META_XATTR_VALUE_MAX);
    assert_zero(meta_xattr_remove(db.meta, 1, "a", LATER));
    assert_false(get(db.meta, 1).has_xattrs);
    assert_int_equal(meta_xattr_get(db.meta, 1, repeated('a', META_NAME_MAX + 1), &out), -ERANGE);
    for (int i = 0; i <= 256; i++) {
        snprintf(name, sizeof(name), "%0255d", i);
        assert_int_equal(meta_xattr_set(db.meta, 1, name, NULL, 0, 0, LATER),
                         i < 256 ? 0 : -ENOSPC);
    }
    out.size = 0;
    assert_zero(meta_xattr_list(db.meta, 1, &out));
    assert_int_equal(out.size, META_XATTR_LIST_MAX);
    buffer_free(&out);
    free(value);
    database_free(&db);
}

static size_t count_extents(struct meta *meta, uint64_t ino)
{
    struct extent extents[1024];
    size_t count;

    assert_zero(meta_extents(meta, ino, 0, UINT64_MAX, extents, ARRAY_COUNT(extents), &count));
    return count;
}

TEST(extents_merge_and_reach_the_largest_size)
{
    static const uint64_t order[] = { 0, 1, 4, 3, 2 };
    const uint64_t base = META_FILE_MAX_BYTES - 50;
    struct database db = database_new();
    uint64_t ino = database_make(db.meta, META_ROOT, "f", S_IFREG);
    uint64_t id = database_store(db.meta, 0, 50).id, copy = database_store(db.meta, 0, 50).id;

    for (size_t i = 0; i < ARRAY_COUNT(order); i++)
        assert_zero(meta_write(
            db.meta, ino, &(struct extent){ base + 10 * order[i], 10, id, 10 * order[i] }, LATER));
    assert_int_equal(count_extents(db.meta, ino), 1);
    assert_int_equal(get(db.meta, ino).size, META_FILE_MAX_BYTES);
    assert_int_equal(meta_write(db.meta, ino, &(struct extent){ base + 41, 10, id, 0 }, LATER),
                     -EFBIG);
    assert_int_equal(meta_write(db.meta, ino, &(struct extent){ 0, 10, id, 41 }, LATER), -EINVAL);
    assert_int_equal(meta_write(db.meta, ino, &(struct extent){ 0, 10, 99, 0 }, LATER), -ENOENT);
    assert_int_equal(meta_truncate(db.meta, META_ROOT, 0, LATER), -EISDIR);
    for (uint64_t offset = 0; offset < 50; offset += 10)
        assert_zero(meta_object_relocate(db.meta, id, offset, 10, copy, offset));
    assert_int_equal(count_extents(db.meta, ino), 1);
    assert_database_sound(db.meta);
    database_free(&db);
}

TEST(a_long_clone_comes_in_parts_and_takes_no_space)
{
    const uint64_t pieces = 600, size = 2 * pieces;
    struct database db = database_new();
    uint64_t from = database_file(db.meta, "from", size, NULL);
    uint64_t to = database_make(db.meta, META_ROOT, "to", S_IFREG), at = 0, cloned;
    unsigned calls = 0;

    for (uint64_t i = 0; i < pieces; i++)
        assert_zero(meta_punch(db.meta, from, 2 * i + 1, 1, LATER));
    do {
        assert_zero(meta_clone(db.meta, from, at, to, at, UINT64_MAX, LATER, &cloned));
        at += cloned;
        calls++;
    } while (cloned > 0);
    assert_true(calls > 2);
    assert_int_equal(get(db.meta, to).size, size);
    assert_int_equal(count_extents(db.meta, to), pieces);
    assert_int_equal(database_totals(db.meta).live_bytes, pieces);
    database_free(&db);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(names_and_targets_are_bytes_up_to_a_limit),
        cmocka_unit_test(a_file_has_a_limited_number_of_links),
        cmocka_unit_test(changes_stamp_the_times_that_posix_names),
        cmocka_unit_test(an_unlinked_inode_lasts_until_it_is_released_and_its_number_for_ever),
        cmocka_unit_test(a_file_made_without_a_name_stays_if_it_is_linked),
        cmocka_unit_test(a_reader_that_renames_replaces_or_unlinks_meets_each_entry_once),
        cmocka_unit_test(a_visitor_may_start_the_same_walk),
        cmocka_unit_test(attributes_obey_their_flags_and_limits),
        cmocka_unit_test(extents_merge_and_reach_the_largest_size),
        cmocka_unit_test(a_long_clone_comes_in_parts_and_takes_no_space),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
