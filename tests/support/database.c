#include "tests/support/database.h"

#include <ftw.h>
#include <inttypes.h>
#include <stdio.h>

#include "util/mem.h"

static struct error err;

char *scratch_dir_new(void)
{
    const char *parent = getenv("TMPDIR");
    char *dir = xasprintf("%s/liquidfs-test-XXXXXX", parent ? parent : "/tmp");

    assert_non_null(mkdtemp(dir));
    return dir;
}

static int remove_one(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status, (void)kind, (void)place;
    return remove(path);
}

void scratch_dir_remove(char *dir)
{
    assert_zero(nftw(dir, remove_one, 16, FTW_DEPTH | FTW_PHYS));
    free(dir);
}

struct database database_new(void)
{
    struct database database = { .dir = scratch_dir_new() };
    struct meta_slot slots[DATABASE_SLOTS];
    struct meta_group group = { .number = 1, .n = DATABASE_SLOTS, .k = 4, .slots = slots };
    struct id volume = id_random(&system_os);

    for (uint32_t slot = 0; slot < DATABASE_SLOTS; slot++)
        slots[slot] = (struct meta_slot){ .node = slot + 1 };
    assert_ok(meta_create(&system_os, database.dir, &volume, &database.meta, &err), &err);
    assert_zero(meta_group_put(database.meta, &group));
    return database;
}

void database_reopen(struct database *database)
{
    assert_ok(meta_flush(database->meta, &err), &err);
    meta_close(database->meta);
    assert_ok(meta_open(&system_os, database->dir, false, &database->meta, &err), &err);
}

void database_free(struct database *database)
{
    meta_close(database->meta);
    scratch_dir_remove(database->dir);
}

uint64_t database_make(struct meta *meta, uint64_t dir, const char *name, uint32_t mode)
{
    struct inode inode = { .mode = mode | 0644 };

    assert_zero(meta_make(meta, dir, name, "target", SOME_TIME, &inode));
    return inode.ino;
}

struct meta_object database_store(struct meta *meta, uint64_t id, uint64_t size)
{
    struct meta_object object = { .id = id,
                                  .size = size,
                                  .name = id_random(&system_os),
                                  .group = 1,
                                  .packed_bytes = size / 2,
                                  .fragment_bytes = DATABASE_FRAGMENT_BYTES,
                                  .symbol_bytes = 64,
                                  .compression = 2 };

    os_random(&system_os, object.hash, sizeof(object.hash));
    if (id == 0)
        assert_zero(meta_object_new(meta, CLASS_DATA, &object.id));
    assert_zero(meta_object_store(meta, &object, &(struct slots){ 0 }));
    return object;
}

uint64_t database_file(struct meta *meta, const char *name, uint64_t size, struct meta_object *out)
{
    uint64_t ino = database_make(meta, META_ROOT, name, S_IFREG);
    struct meta_object object = database_store(meta, 0, size);

    assert_zero(meta_write(meta, ino, &(struct extent){ 0, size, object.id, 0 }, SOME_TIME));
    if (out)
        *out = object;
    return ino;
}

struct meta_totals database_totals(struct meta *meta)
{
    struct meta_totals totals;

    assert_zero(meta_totals(meta, &totals));
    return totals;
}

int database_gather(void *context, const uint8_t *records, size_t bytes)
{
    buffer_put(context, records, bytes);
    return 0;
}

struct buffer database_commit(struct meta *meta, bool whole)
{
    struct buffer records = { 0 };
    struct meta_dump *dump;

    assert_ok(meta_dump_begin(meta, &dump, &err), &err);
    assert_ok(meta_dump_tree(dump, whole, database_gather, &records, &err), &err);
    assert_ok(meta_dump_objects(dump, whole, database_gather, &records, &err), &err);
    assert_zero(meta_dump_published(dump));
    meta_dump_free(dump);
    return records;
}

int database_replay(struct meta *meta, bool whole, const struct buffer *records)
{
    const size_t piece_bytes = 7;
    struct meta_replay *replay;

    assert_ok(meta_replay_begin(meta, whole, NULL, NULL, &replay, &err), &err);
    for (size_t at = 0; at < records->size; at += piece_bytes)
        meta_replay_feed(replay, records->data + at, MIN(piece_bytes, records->size - at), &err);
    return meta_replay_end(replay, true, &err);
}

static int describe_entry(void *context, const char *name, uint64_t cookie,
                          const struct inode *inode)
{
    buffer_printf(context, " %" PRIu64 ":%s=%" PRIu64, cookie, name, inode->ino);
    return 0;
}

static int describe_setting(void *context, const char *key, const char *value)
{
    buffer_printf(context, "%s=%s\n", key, value);
    return 0;
}

static void describe_numbers(struct buffer *text, const uint64_t *numbers, size_t count)
{
    for (size_t i = 0; i < count; i++)
        buffer_printf(text, "%s%" PRIu64, i ? "," : " ", numbers[i]);
}

void database_describe_attributes(struct meta *meta, const struct inode *inode, struct buffer *text)
{
    const struct timespec *times[] = { &inode->atime, &inode->mtime, &inode->ctime };
    uint64_t fields[] = { inode->mode, inode->uid,        inode->gid,   inode->rdev,
                          inode->size, inode->has_xattrs, inode->nlink, inode->mapped_bytes };
    char target[META_SYMLINK_MAX + 1];
    struct buffer names = { 0 };

    describe_numbers(text, fields, ARRAY_COUNT(fields));
    for (size_t i = 0; i < ARRAY_COUNT(times); i++)
        buffer_printf(text, " %jd.%ld", (intmax_t)times[i]->tv_sec, times[i]->tv_nsec);
    if (meta_readlink(meta, inode->ino, target) == 0)
        buffer_printf(text, " -> %s", target);
    assert_zero(meta_xattr_list(meta, inode->ino, &names));
    for (size_t at = 0; at < names.size; at += strlen((char *)names.data + at) + 1) {
        buffer_printf(text, " %s=", (char *)names.data + at);
        assert_zero(meta_xattr_get(meta, inode->ino, (char *)names.data + at, text));
    }
    buffer_free(&names);
}

static void describe_inode(struct meta *meta, const struct inode *inode, struct buffer *text)
{
    struct extent extents[256];
    size_t count;

    describe_numbers(text, (uint64_t[]){ inode->ino, inode->parent }, 2);
    database_describe_attributes(meta, inode, text);
    if (S_ISDIR(inode->mode))
        assert_zero(meta_readdir(meta, inode->ino, 0, describe_entry, text));
    assert_zero(
        meta_extents(meta, inode->ino, 0, UINT64_MAX, extents, ARRAY_COUNT(extents), &count));
    for (const struct extent *e = extents; e < extents + count; e++)
        describe_numbers(text, (uint64_t[]){ e->offset, e->length, e->object, e->object_offset },
                         4);
    buffer_printf(text, "\n");
}

char *database_describe(struct meta *meta, uint64_t last_ino)
{
    struct buffer text = { 0 };
    struct inode inode;

    assert_zero(meta_settings(meta, describe_setting, &text));
    for (uint64_t ino = META_ROOT; ino <= last_ino; ino++)
        if (meta_inode_get(meta, ino, &inode) == 0)
            describe_inode(meta, &inode, &text);
    return (char *)text.data;
}

struct tally {
    struct findings findings;
    struct buffer messages;
};

static void count_finding(void *context, const char *message, bool mended)
{
    struct tally *tally = context;

    ++*(mended ? &tally->findings.mended : &tally->findings.left);
    buffer_printf(&tally->messages, "%s\n", message);
}

static struct tally check(struct meta *meta, bool mend)
{
    struct tally tally = { 0 };

    buffer_printf(&tally.messages, "%s", "");
    assert_ok(meta_flush(meta, &err), &err);
    assert_ok(meta_check(meta, mend, count_finding, &tally, &err), &err);
    return tally;
}

struct findings database_check(struct meta *meta, bool mend, const char *expected)
{
    struct tally tally = check(meta, mend);

    if (expected && !strstr((char *)tally.messages.data, expected))
        fail_msg("\"%s\" is not among: %s", expected, (char *)tally.messages.data);
    buffer_free(&tally.messages);
    return tally.findings;
}

void assert_database_sound(struct meta *meta)
{
    struct tally tally = check(meta, false);

    assert_string_equal(tally.messages.data, "");
    buffer_free(&tally.messages);
}
