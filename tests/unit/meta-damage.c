/* Crashes, rot, a full disk, and tables that contradict each other. */
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

#include "meta/internal.h"
#include "tests/support/database.h"
#include "util/file.h"
#include "util/rng.h"

static struct error err;

static int open_in(const char *dir, const char *name)
{
    char *path = xasprintf("%s/%s", dir, name);
    int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);

    assert_true(fd >= 0);
    free(path);
    return fd;
}

static struct buffer contents(const char *dir, const char *name)
{
    char *path = xasprintf("%s/%s", dir, name);
    struct buffer bytes = { 0 };

    assert_ok(file_read(path, GIB, &bytes, &err), &err);
    free(path);
    return bytes;
}

static void overwrite(const char *dir, const char *name, const struct buffer *bytes)
{
    int fd = open_in(dir, name);

    assert_zero(pwrite_full(&system_os, fd, bytes->data, bytes->size, 0));
    assert_zero(ftruncate(fd, (off_t)bytes->size));
    close(fd);
}

static int make_numbered(struct meta *meta, unsigned number)
{
    struct inode inode = { .mode = S_IFREG };
    char name[128];

    snprintf(name, sizeof(name), "%0100u", number);
    return meta_make(meta, META_ROOT, name, NULL, SOME_TIME, &inode);
}

static void close_flushed(struct database *db)
{
    assert_ok(meta_flush(db->meta, &err), &err);
    meta_close(db->meta);
    db->meta = NULL;
}

/* Runs SQL behind the back of the caches. */
static void tamper(struct database *db, const char *sql)
{
    assert_ok(meta_flush(db->meta, &err), &err);
    db_script(&db->meta->db, sql);
    close_flushed(db);
}

static void assert_refused(const char *dir, int code, const char *words)
{
    struct meta *meta;

    assert_int_equal(meta_open(&system_os, dir, false, &meta, &err), code);
    assert_non_null(strstr(err.message, words));
}

TEST(only_a_volume_of_a_known_format_opens)
{
    struct database db = database_new();
    char *empty = scratch_dir_new();
    struct meta *meta;

    assert_refused(empty, -ENOENT, "is not a liquidfs volume");
    close(open_in(empty, DB_FILE));
    assert_refused(empty, -EINVAL, "is not the database of a liquidfs volume");
    assert_int_equal(meta_create(&system_os, empty, &(struct id){ 0 }, &meta, &err), -EEXIST);
    tamper(&db, "PRAGMA user_version = 1000");
    assert_refused(db.dir, -EPROTONOSUPPORT, "use a newer liquidfs");
    scratch_dir_remove(empty);
    database_free(&db);
}

TEST(a_feature_is_kept_and_an_unknown_one_is_refused_by_name)
{
    struct database db = database_new();
    struct buffer records = database_commit(db.meta, true);
    struct features features;

    assert_ok(meta_features(db.meta, &features, &err), &err);
    assert_int_equal(features_count(&features), 0);
    assert_zero(meta_feature_use(db.meta, FEATURE_SNAPSHOTS));
    assert_zero(meta_feature_use(db.meta, FEATURE_SNAPSHOTS));
    assert_zero(database_replay(db.meta, true, &records));
    database_reopen(&db);
    assert_ok(meta_features(db.meta, &features, &err), &err);
    assert_true(features.has[FEATURE_SNAPSHOTS]);
    tamper(&db, "INSERT INTO feature VALUES ('time-travel' || char(27))");
    assert_refused(db.dir, -EPROTONOSUPPORT, "the feature 'time-travel\\x1b'");
    buffer_free(&records);
    database_free(&db);
}

/* As later versions of SQLite read them. */
TEST(a_part_of_a_page_is_read_and_checked_like_the_whole)
{
    struct database db = database_new();
    uint8_t part[DB_PAGE_BYTES - DB_CHECKSUM_BYTES];
    struct buffer stored;
    sqlite3_file *file;

    database_reopen(&db);
    stored = contents(db.dir, DB_FILE);
    assert_zero(sqlite3_file_control(db.meta->db.handle, "main", SQLITE_FCNTL_FILE_POINTER, &file));
    assert_zero(file->pMethods->xRead(file, part, sizeof(part), DB_PAGE_BYTES));
    assert_memory_equal(part, stored.data + DB_PAGE_BYTES, sizeof(part));
    stored.data[DB_PAGE_BYTES + 10] ^= 1;
    overwrite(db.dir, DB_FILE, &stored);
    assert_int_equal(file->pMethods->xRead(file, part, 20, DB_PAGE_BYTES), DB_BAD_PAGE);
    buffer_free(&stored);
    database_free(&db);
}

/* Leaves 100 files flushed in the log, and 100 that are not. */
static void crash(struct database *db)
{
    pid_t child;
    int status;

    close_flushed(db);
    child = fork();
    if (child == 0) {
        int rc = meta_open(&system_os, db->dir, false, &db->meta, &err);

        for (unsigned i = 0; rc == 0 && i < 200; i++)
            rc = make_numbered(db->meta, i) |
                 (i % 50 == 49 && i < 100 ? meta_flush(db->meta, &err) : 0);
        _exit(rc != 0);
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_zero(status);
}

TEST(a_crash_keeps_what_was_flushed_and_inspection_changes_nothing)
{
    static const char *const files[] = { DB_FILE, DB_FILE "-wal" };
    struct database db = database_new();
    struct buffer before[2];
    struct meta_dump *dump;

    crash(&db);
    for (size_t i = 0; i < 2; i++)
        before[i] = contents(db.dir, files[i]);
    assert_ok(meta_open(&system_os, db.dir, true, &db.meta, &err), &err);
    assert_zero(make_numbered(db.meta, 100));
    assert_int_equal(meta_dump_begin(db.meta, &dump, &err), -EROFS);
    assert_database_sound(db.meta);
    meta_close(db.meta);
    for (size_t i = 0; i < 2; i++) {
        struct buffer after = contents(db.dir, files[i]);
        int fd = open_in(db.dir, files[i]);
        struct stat status;

        assert_true(after.size > 0 && after.size == before[i].size);
        assert_memory_equal(after.data, before[i].data, after.size);
        assert_true(fstat(fd, &status) == 0 && (status.st_mode & ALLPERMS) == 0600);
        close(fd);
        buffer_free(&after);
        buffer_free(&before[i]);
    }
    assert_ok(meta_open(&system_os, db.dir, false, &db.meta, &err), &err);
    assert_int_equal(database_totals(db.meta).inodes, 101);
    database_free(&db);
}

TEST(a_torn_flush_is_lost_whole)
{
    struct database db = database_new();
    struct buffer log;

    crash(&db);
    log = contents(db.dir, DB_FILE "-wal");
    log.data[log.size - 1] ^= 1;
    overwrite(db.dir, DB_FILE "-wal", &log);
    assert_ok(meta_open(&system_os, db.dir, false, &db.meta, &err), &err);
    assert_int_equal(database_totals(db.meta).inodes, 51);
    assert_database_sound(db.meta);
    buffer_free(&log);
    database_free(&db);
}

static void ignore_finding(void *context, const char *message, bool mended)
{
    (void)context, (void)message, (void)mended;
}

/* The damage is reported, and whatever can still be read is right. */
static void assert_damage_found(const char *dir, const uint8_t *value)
{
    struct buffer found = { 0 };
    struct meta *meta;
    int rc = meta_open(&system_os, dir, true, &meta, &err);

    if (rc == 0) {
        rc = meta_xattr_get(meta, META_ROOT, "large", &found);
        assert_true(rc == -EIO || (rc == 0 && !memcmp(found.data, value, META_XATTR_VALUE_MAX)));
        rc = meta_check(meta, false, ignore_finding, NULL, &err);
        meta_close(meta);
    }
    assert_int_equal(rc, -EIO);
    assert_non_null(strstr(err.message, "liquidfsck --recover"));
    buffer_free(&found);
}

TEST(every_flipped_misplaced_or_missing_page_is_noticed)
{
    static uint8_t value[META_XATTR_VALUE_MAX];
    struct database db = database_new();
    struct rng rng = { 1 };
    struct buffer file;

    rng_fill(&rng, value, sizeof(value));
    assert_zero(meta_xattr_set(db.meta, META_ROOT, "large", value, sizeof(value), 0, SOME_TIME));
    close_flushed(&db);
    file = contents(db.dir, DB_FILE);
    for (size_t at = 0; at < file.size; at += DB_PAGE_BYTES) {
        struct buffer damaged = { xmemdup(file.data, file.size), file.size, file.size };

        damaged.data[at + rng_below(&rng, DB_PAGE_BYTES)] ^= 0x10;
        overwrite(db.dir, DB_FILE, &damaged);
        assert_damage_found(db.dir, value);
        memcpy(damaged.data + at, file.data + (at + DB_PAGE_BYTES) % file.size, DB_PAGE_BYTES);
        overwrite(db.dir, DB_FILE, &damaged);
        assert_damage_found(db.dir, value);
        buffer_free(&damaged);
    }
    file.size -= 100;
    overwrite(db.dir, DB_FILE, &file);
    assert_damage_found(db.dir, value);
    buffer_free(&file);
    database_free(&db);
}

static void garble(const char *dir, const char *name, const char *text)
{
    struct buffer file = contents(dir, name);
    uint8_t *place = memmem(file.data, file.size, text, strlen(text));

    assert_non_null(place);
    memset(place, '?', 1);
    overwrite(dir, name, &file);
    buffer_free(&file);
}

TEST(rot_in_the_log_fails_a_read_once_and_a_change_for_good)
{
    struct database db = database_new();
    struct buffer value = { 0 };
    struct inode inode;

    assert_zero(meta_note_put(db.meta, "key", "will rot", 8));
    assert_ok(meta_flush(db.meta, &err), &err);
    sqlite3_db_release_memory(db.meta->db.handle);
    garble(db.dir, DB_FILE "-wal", "will rot");
    assert_int_equal(meta_note_get(db.meta, "key", &value), -EIO);
    assert_int_equal(meta_explain(db.meta, -EIO, &err), -EIO);
    assert_non_null(strstr(err.message, "checksum"));
    assert_zero(make_numbered(db.meta, 1));
    assert_int_equal(meta_note_put(db.meta, "key", "new", 3), -EIO);
    assert_int_equal(meta_inode_get(db.meta, META_ROOT, &inode), -EIO);
    assert_int_equal(meta_flush(db.meta, &err), -EIO);
    database_free(&db);
}

/* Of /d (2), /d/e (3), /f (4), /d/e/g (5) and /l (6). Object 1 is that of /f. */
static const struct {
    const char *sql, *finding;
    bool mendable;
} faults[] = {
    { "UPDATE counter SET value = 3 WHERE name = 'next_ino'", "counter next_ino is 3, not 7",
      true },
    { "UPDATE counter SET value = 3 WHERE name = 'live_bytes'", "counter live_bytes", true },
    { "UPDATE inode SET names = 2 WHERE ino = 4", "inode 4 has 1 names", true },
    { "UPDATE inode SET names = 0 WHERE ino = 4", "inode 4 has 1 names", true },
    { "UPDATE inode SET subdirectories = 5 WHERE ino = 1", "inode 1 has a wrong", true },
    { "UPDATE inode SET parent = 1 WHERE ino = 3", "inode 3 has a wrong", true },
    { "UPDATE inode SET mapped = 0 WHERE ino = 4", "inode 4 has a wrong", true },
    { "UPDATE inode SET xattr_bytes = 9 WHERE ino = 4", "inode 4 has a wrong", true },
    { "DELETE FROM entry WHERE ino = 4", "inode 4 has 0 names", true },
    { "DELETE FROM entry WHERE ino = 2", "inode 2 has 0 names", true },
    { "DELETE FROM entry WHERE ino = 2; UPDATE inode SET names = 0 WHERE ino = 2",
      "directory 2 has entries but no name", true },
    { "DELETE FROM inode WHERE ino = 3", "inode 5 is named in 3", true },
    { "DELETE FROM inode WHERE ino = 5", "inode 5, which is missing", true },
    { "UPDATE entry SET dir = 3 WHERE ino = 2", "cut off from the root", true },
    { "INSERT INTO quota VALUES (1, 0, 9, 0, 0, 0)", "quota of directory 1 miscounts", true },
    { "UPDATE usage SET extents = 2", "object 1 miscounts", true },
    { "DELETE FROM usage", "object 1 miscounts", true },
    { "UPDATE object SET live = 1", "object 1 miscounts", true },
    { "UPDATE cohort SET packed_bytes = 1", "cohort 1 miscounts", true },
    { "INSERT INTO garbage SELECT name, 1, 0, 0, 1, 1, 0 FROM object", "waits to be deleted",
      true },
    { "UPDATE entry SET name = x'66' WHERE ino = 6", "holds a name twice", false },
    { "INSERT INTO entry VALUES (1, 99, 3, x'78', 0)", "directory 3 has several names", false },
    { "DELETE FROM symlink", "link 6 has no target", false },
    { "INSERT INTO xattr VALUES (9, x'61', x'', 0)", "inode 9 is missing", false },
    { "UPDATE inode SET size = 99 WHERE ino = 4", "lies outside any file", false },
    { "INSERT INTO extent VALUES (4, 50, 10, 1, 0, 0)", "overlap at 50", false },
    { "UPDATE object SET size = 99", "bytes that object 1 does not have", false },
    { "DELETE FROM object", "bytes that object 1 does not have", false },
    { "DELETE FROM cohort", "which fragments it lacks", false },
    { "DELETE FROM placement", "group 1, which is missing", false },
    { "PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = replace(sql, '(ino)', '(dir)') "
      "WHERE name = 'entry_by_ino'",
      "the database is inconsistent", false },
};

static int has_path(void *context, const char *path)
{
    (void)context, (void)path;
    return 1;
}

static void assert_fault_handled(size_t index)
{
    struct database db = database_new();
    uint64_t d = database_make(db.meta, META_ROOT, "d", S_IFDIR);
    uint64_t e = database_make(db.meta, d, "e", S_IFDIR),
             f = database_file(db.meta, "f", 100, NULL);

    database_make(db.meta, e, "g", S_IFREG);
    database_make(db.meta, META_ROOT, "l", S_IFLNK);
    tamper(&db, faults[index].sql);
    assert_ok(meta_open(&system_os, db.dir, false, &db.meta, &err), &err);
    assert_zero(database_check(db.meta, false, faults[index].finding).mended);
    assert_zero(meta_unflushed(db.meta));
    if (faults[index].mendable) {
        assert_zero(database_check(db.meta, true, faults[index].finding).left);
        assert_database_sound(db.meta);
        assert_int_equal(meta_paths(db.meta, f, has_path, NULL), 1);
        assert_int_equal(meta_paths(db.meta, d, has_path, NULL), 1);
        assert_int_equal(database_totals(db.meta).live_bytes, 100);
    }
    database_free(&db);
}

TEST(the_check_finds_each_fault_and_mends_what_can_be_derived)
{
    for (size_t i = 0; i < ARRAY_COUNT(faults); i++)
        assert_fault_handled(i);
}

/* In a namespace of this process's own, so that it cannot be left behind. */
static bool mount_small_disk(const char *dir)
{
    return unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0 &&
           mount("tmpfs", dir, "tmpfs", 0, "size=12m") == 0;
}

static void fill_disk(const char *dir)
{
    static const char block[4096];
    int fd = open_in(dir, "filler");

    lseek(fd, 0, SEEK_END);
    while (write(fd, block, sizeof(block)) > 0)
        continue;
    close(fd);
}

static int remove_numbered(struct meta *meta, unsigned number)
{
    struct inode inode;
    char name[128];

    snprintf(name, sizeof(name), "%0100u", number);
    return meta_unlink(meta, META_ROOT, name, false, SOME_TIME, &inode) ||
           meta_inode_release(meta, inode.ino);
}

TEST(a_full_disk_refuses_new_files_but_opens_and_deletes)
{
    struct database db = { .dir = scratch_dir_new() };
    unsigned files = 0;
    int rc;

    if (!mount_small_disk(db.dir)) {
        scratch_dir_remove(db.dir);
        print_message("mounting a small tmpfs needs root\n");
        skip();
        return;
    }
    assert_ok(meta_create(&system_os, db.dir, &(struct id){ 0 }, &db.meta, &err), &err);
    while ((rc = make_numbered(db.meta, files)) == 0)
        if (++files % 1000 == 0)
            assert_ok(meta_flush(db.meta, &err), &err);
    assert_int_equal(rc, -ENOSPC);
    assert_true(files > 1000);
    for (unsigned third = 0; third < 3; third++) {
        fill_disk(db.dir);
        close_flushed(&db);
        fill_disk(db.dir);
        assert_ok(meta_open(&system_os, db.dir, false, &db.meta, &err), &err);
        assert_int_equal(make_numbered(db.meta, files), -ENOSPC);
        /* Together these flushes write several times the reserve. */
        for (unsigned i = third; i < files; i += 3) {
            assert_zero(remove_numbered(db.meta, i));
            assert_ok(meta_flush(db.meta, &err), &err);
        }
    }
    database_reopen(&db);
    assert_int_equal(database_totals(db.meta).inodes, 1);
    assert_zero(mount(NULL, db.dir, NULL, MS_REMOUNT, "size=32m"));
    assert_zero(make_numbered(db.meta, files));
    assert_database_sound(db.meta);
    meta_close(db.meta);
    assert_zero(umount(db.dir));
    scratch_dir_remove(db.dir);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_volume_of_a_known_format_opens),
        cmocka_unit_test(a_feature_is_kept_and_an_unknown_one_is_refused_by_name),
        cmocka_unit_test(a_part_of_a_page_is_read_and_checked_like_the_whole),
        cmocka_unit_test(a_crash_keeps_what_was_flushed_and_inspection_changes_nothing),
        cmocka_unit_test(a_torn_flush_is_lost_whole),
        cmocka_unit_test(every_flipped_misplaced_or_missing_page_is_noticed),
        cmocka_unit_test(rot_in_the_log_fails_a_read_once_and_a_change_for_good),
        cmocka_unit_test(the_check_finds_each_fault_and_mends_what_can_be_derived),
        cmocka_unit_test(a_full_disk_refuses_new_files_but_opens_and_deletes),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
