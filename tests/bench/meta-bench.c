/* Times the database alone: a tree of small files in one directory, its commits and their replay,
 * and many objects. Each line gives the rate by the wall clock and the CPU time of one operation.
 *
 * usage: meta-bench EMPTY-DIRECTORY [FILES [OBJECTS]] */
#include <inttypes.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "meta/log.h"
#include "meta/nodes.h"
#include "meta/tree.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/rng.h"
#include "util/units.h"

#define FILE_BYTES 4096
#define FLUSH_EVERY 50000
#define SLOT_COUNT 402
#define MUST(call) must(call, #call)

static struct error err;
static int64_t start_us, start_cpu_us;

static void must(int rc, const char *what)
{
    if (rc < 0) {
        fprintf(stderr, "meta-bench: %s: %s; %s\n", what, strerror(-rc), err.message);
        exit(EXIT_FAILURE);
    }
}

static int64_t cpu_us(void)
{
    struct timespec now;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void restart(void)
{
    start_us = clock_us();
    start_cpu_us = cpu_us();
}

static void report(const char *work, uint64_t count)
{
    printf("%-26s %10.0f /s %10.2f us of CPU\n", work,
           1e6 * (double)count / (double)MAX(clock_us() - start_us, 1),
           (double)(cpu_us() - start_cpu_us) / (double)count);
    restart();
}

/* Scattered, since names in order would flatter the index. */
static const char *name_of(uint64_t number)
{
    static char name[24];

    snprintf(name, sizeof(name), "%016" PRIx64, rng_next(&(struct rng){ number }));
    return name;
}

static struct meta *create(const char *parent, const char *name)
{
    char *dir = xasprintf("%s/%s", parent, name);
    struct id volume = id_random(&system_os);
    struct meta_slot slots[SLOT_COUNT];
    struct meta *meta;

    for (uint32_t slot = 0; slot < SLOT_COUNT; slot++)
        slots[slot] = (struct meta_slot){ .node = slot + 1 };
    MUST(mkdir(dir, 0700) < 0 ? -errno : 0);
    MUST(meta_create(&system_os, dir, &volume, &meta, &err));
    MUST(
        meta_group_put(meta, &(struct meta_group){ .number = 1, .n = SLOT_COUNT, .slots = slots }));
    free(dir);
    return meta;
}

static void flush_now_and_then(struct meta *meta, uint64_t done)
{
    if ((done + 1) % FLUSH_EVERY == 0)
        MUST(meta_flush(meta, &err));
}

static void store(struct meta *meta, uint64_t id, uint64_t size, const struct id *name)
{
    struct meta_object object = {
        .id = id, .size = size, .name = *name, .group = 1, .packed_bytes = size, .fragment_bytes = 1
    };

    MUST(meta_object_store(meta, &object, &(struct slots){ 0 }));
}

static void make_files(struct meta *meta, uint64_t first, uint64_t count, bool flush_each)
{
    struct extent extent = { .length = FILE_BYTES };
    struct id name = id_random(&system_os);

    MUST(meta_object_new(meta, CLASS_DATA, &extent.object));
    for (uint64_t i = 0; i < count; i++, extent.object_offset += FILE_BYTES) {
        struct inode inode = { .mode = S_IFREG | 0644 };

        MUST(meta_make(meta, META_ROOT, name_of(first + i), NULL, os_wall(&system_os), &inode));
        MUST(meta_write(meta, inode.ino, &extent, os_wall(&system_os)));
        flush_now_and_then(meta, flush_each ? FLUSH_EVERY - 1 : i);
    }
    store(meta, extent.object, count * FILE_BYTES, &name);
    MUST(meta_flush(meta, &err));
}

static void append(struct meta *meta, uint64_t count)
{
    struct inode inode = { .mode = S_IFREG | 0644 };
    struct extent extent = { .length = FILE_BYTES };
    struct id name = id_random(&system_os);

    MUST(meta_object_new(meta, CLASS_DATA, &extent.object));
    MUST(meta_make(meta, META_ROOT, "large", NULL, os_wall(&system_os), &inode));
    for (uint64_t i = 0; i < count; i++) {
        extent.offset = extent.object_offset = i * FILE_BYTES;
        MUST(meta_write(meta, inode.ino, &extent, os_wall(&system_os)));
    }
    store(meta, extent.object, count * FILE_BYTES, &name);
}

static int write_records(void *context, const uint8_t *records, size_t bytes)
{
    return fwrite(records, 1, bytes, context) == bytes ? 0 : -EIO;
}

static void commit(struct meta *meta, bool whole, FILE *log)
{
    struct meta_dump *dump;

    MUST(meta_dump_begin(meta, &dump, &err));
    MUST(meta_dump_tree(dump, whole, write_records, log, &err));
    MUST(meta_dump_objects(dump, whole, write_records, log, &err));
    MUST(meta_dump_published(dump));
    meta_dump_free(dump);
}

static void replay(const char *parent, FILE *log)
{
    struct meta *meta = create(parent, "copy");
    struct meta_replay *replay;
    uint8_t records[65536];

    rewind(log);
    MUST(meta_replay_begin(meta, true, NULL, NULL, &replay, &err));
    for (size_t bytes; (bytes = fread(records, 1, sizeof(records), log)) > 0;)
        MUST(meta_replay_feed(replay, records, bytes, &err));
    MUST(meta_replay_end(replay, true, &err));
    MUST(meta_flush(meta, &err));
    meta_close(meta);
}

static int skip_entry(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    (void)context, (void)name, (void)cookie, (void)inode;
    return 0;
}

static void fail_on_finding(void *context, const char *message, bool mended)
{
    (void)context, (void)mended;
    must(-EIO, message);
}

static void read_tree(struct meta *meta, uint64_t files)
{
    struct rng rng = { 1 };
    struct inode inode;

    for (uint64_t i = 0; i < files; i++)
        MUST(meta_lookup(meta, META_ROOT, name_of(rng_below(&rng, files)), &inode));
    report("look up at random", files);
    MUST(meta_readdir(meta, META_ROOT, 0, skip_entry, NULL));
    report("read the directory", files);
}

static void remove_files(struct meta *meta, uint64_t files)
{
    struct inode inode;

    for (uint64_t i = 0; i < files; i++) {
        MUST(meta_unlink(meta, META_ROOT, name_of(i), false, os_wall(&system_os), &inode));
        MUST(meta_inode_release(meta, inode.ino));
        flush_now_and_then(meta, i);
    }
    MUST(meta_flush(meta, &err));
}

static void bench_tree(const char *parent, uint64_t files)
{
    struct meta *meta = create(parent, "tree");
    char *dir = xasprintf("%s/tree", parent);
    FILE *log = tmpfile();

    MUST(log ? 0 : -errno);
    restart();
    make_files(meta, 0, files, false);
    report("create and write", files);
    make_files(meta, files, 1000, true);
    report("create, write and flush", 1000);
    append(meta, files);
    report("append", files);
    read_tree(meta, files);
    MUST(meta_flush(meta, &err));
    MUST(meta_check(meta, false, fail_on_finding, NULL, &err));
    report("check, per file", files);
    commit(meta, true, log);
    report("checkpoint, per file", files);
    for (uint64_t i = 0; i < 20; i++) {
        make_files(meta, files + 1000 + i, 1, false);
        commit(meta, false, log);
    }
    report("commit one file", 20);
    meta_close(meta);
    restart();
    MUST(meta_open(&system_os, dir, false, &meta, &err));
    report("open", 1);
    remove_files(meta, files);
    report("unlink and release", files);
    meta_close(meta);
    restart();
    replay(parent, log);
    report("replay, per file", files);
    fclose(log);
    free(dir);
}

static struct id object_name(uint64_t number)
{
    struct id name;

    rng_fill(&(struct rng){ 2 * number }, &name, sizeof(name));
    return name;
}

static int stop_at_object(void *context, const struct meta_object *object)
{
    (void)context, (void)object;
    return 1;
}

static int peek_into_cohort(void *context, const struct cohort *cohort)
{
    return MIN(meta_cohort_objects(context, cohort->id, stop_at_object, NULL), 0);
}

static void list_node(struct meta *meta, uint32_t slot, uint64_t objects)
{
    struct listing_result result;
    struct meta_listing *listing;

    MUST(meta_listing_begin(meta, slot + 1, &listing));
    for (uint64_t i = 0; i < objects; i++) {
        struct id name = object_name(i);

        MUST(meta_listing_add(listing, &name, slot, 1));
    }
    MUST(meta_listing_apply(listing, true, &result));
    meta_listing_free(listing);
}

static void bench_objects(const char *parent, uint64_t objects)
{
    struct meta *meta = create(parent, "objects");

    restart();
    for (uint64_t i = 0, id; i < objects; i++) {
        struct id name = object_name(i);

        MUST(meta_object_new(meta, CLASS_DATA, &id));
        store(meta, id, 256 * MIB, &name);
        MUST(meta_object_stage(meta, &(struct meta_object){ .id = id }));
        flush_now_and_then(meta, i);
    }
    report("store an object", objects);
    for (uint32_t slot = 0; slot < 100; slot++)
        MUST(meta_slot_emptied(meta, 1, slot));
    report("lose a node", 100);
    for (int i = 0; i < 100; i++) {
        MUST(meta_cohorts(meta, peek_into_cohort, meta));
        MUST(meta_objects_by_scrub(meta, stop_at_object, NULL));
        MUST(meta_objects_sparse(meta, 50, MIB, 16, stop_at_object, NULL));
        MUST(meta_objects_staged(meta, stop_at_object, NULL));
    }
    report("ask every queue", 100);
    list_node(meta, SLOT_COUNT - 1, objects);
    report("list a node, per object", objects);
    meta_close(meta);
}

int main(int argc, char **argv)
{
    uint64_t files = 100000, objects = 100000;
    struct rusage usage;

    if (argc < 2 || argc > 4) {
        fprintf(stderr, "usage: meta-bench EMPTY-DIRECTORY [FILES [OBJECTS]]\n");
        return EXIT_FAILURE;
    }
    if (argc > 2)
        MUST(units_parse_count(argv[2], 1, 100000000, &files, &err));
    if (argc > 3)
        MUST(units_parse_count(argv[3], 1, 100000000, &objects, &err));
    bench_tree(argv[1], files);
    bench_objects(argv[1], objects);
    getrusage(RUSAGE_SELF, &usage);
    printf("%-26s %s\n", "peak memory", units_size((uint64_t)usage.ru_maxrss * KIB).text);
    return EXIT_SUCCESS;
}
