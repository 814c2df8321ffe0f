/* The log's records. Whatever a replay accepts must be a sound tree whose own checkpoint replays.
 * The first byte chooses whether the rest is a checkpoint or a delta, and how it is split. */
#include <ftw.h>
#include <stdio.h>
#include <sys/stat.h>

#include "meta/log.h"
#include "meta/nodes.h"
#include "meta/tree.h"
#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static char dir[] = "/dev/shm/liquidfs-fuzz-XXXXXX";
static struct meta *meta;
static struct buffer base;
static struct error err;

static void must(int rc)
{
    if (rc < 0) {
        fprintf(stderr, "%s: %s\n", strerror(-rc), err.message);
        abort();
    }
}

static int gather(void *context, const uint8_t *records, size_t bytes)
{
    buffer_put(context, records, bytes);
    return 0;
}

static void checkpoint(struct buffer *out)
{
    struct meta_dump *dump;

    must(meta_dump_begin(meta, &dump, &err));
    must(meta_dump_tree(dump, true, gather, out, &err));
    must(meta_dump_objects(dump, true, gather, out, &err));
    meta_dump_free(dump);
}

static int replay(bool whole, const uint8_t *records, size_t bytes, size_t piece_bytes)
{
    struct meta_replay *replay;

    must(meta_replay_begin(meta, whole, NULL, NULL, &replay, &err));
    for (size_t at = 0; at < bytes; at += piece_bytes)
        meta_replay_feed(replay, records + at, MIN(piece_bytes, bytes - at), &err);
    return meta_replay_end(replay, true, &err);
}

static int erase(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status, (void)kind, (void)place;
    return remove(path);
}

static void clean_up(void)
{
    meta_close(meta);
    nftw(dir, erase, 4, FTW_DEPTH | FTW_PHYS);
}

static void set_up(void)
{
    static const uint32_t kinds[] = { S_IFDIR, S_IFDIR, S_IFREG, S_IFREG, S_IFLNK };
    struct meta_object object = { .size = 100, .name = { { 1 } }, .group = 1 };
    const struct timespec now = { 0 };

    must(mkdtemp(dir) ? 0 : -errno);
    must(meta_create(&system_os, dir, &object.name, &meta, &err));
    atexit(clean_up);
    for (size_t i = 0; i < ARRAY_COUNT(kinds); i++)
        must(meta_make(meta, MIN(i + 1, 2), (char[]){ (char)('a' + i), '\0' }, "t", now,
                       &(struct inode){ .mode = kinds[i] }));
    must(meta_object_new(meta, CLASS_DATA, &object.id));
    must(meta_object_store(meta, &object, &(struct slots){ 0 }));
    must(meta_write(meta, 4, &(struct extent){ 0, 60, object.id, 0 }, now));
    must(meta_write(meta, 5, &(struct extent){ 10, 60, object.id, 40 }, now));
    must(meta_xattr_set(meta, 4, "x", "y", 1, 0, now));
    must(meta_setting_put(meta, "k", "v"));
    checkpoint(&base);
}

/* Groups come from the roster, so a record may name one that is unknown. A name in a snapshot is
 * checked when it is read. */
static void fail_on_finding(void *context, const char *message, bool mended)
{
    (void)context, (void)mended;
    if (!strstr(message, "stored in group") && !strstr(message, "a name in snapshot"))
        must(error_set(&err, -EIO, "%s", message));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct buffer records = { 0 };
    int rc;

    if (size < 2)
        return 0;
    if (!meta)
        set_up();
    /* Starting from a valid stream lets short inputs get past the checks at the end. */
    if (data[0] & 2)
        buffer_put(&records, base.data, data[0] & 1 ? base.size : 2 + (size_t)base.data[1]);
    buffer_put(&records, data + 1, size - 1);
    rc = replay(data[0] & 1, records.data, records.size, 1 + data[0] / 4);
    must(rc == -EBADMSG || rc == -EPROTONOSUPPORT ? 0 : rc);
    if (rc == 0) {
        records.size = 0;
        checkpoint(&records);
        must(meta_check(meta, false, fail_on_finding, NULL, &err));
        must(replay(true, records.data, records.size, records.size));
        must(replay(true, base.data, base.size, base.size));
    }
    buffer_free(&records);
    return 0;
}
