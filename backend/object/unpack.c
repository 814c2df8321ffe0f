/* The reading half of chunks.h. */
#include <zlib.h>
#include <zstd.h>

#include "backend/object/chunks.h"
#include "util/lock.h"
#include "util/mem.h"

#define PAGE_ENTRIES 512
#define CACHED_PAGES 2048 /* 8 MiB, for 64 GiB of data */
#define RUN_CHUNKS 2048   /* the most that one read of packed bytes covers */

struct index_page {
    struct id name;
    uint64_t number;
    uint8_t entries[PAGE_ENTRIES * INDEX_ENTRY_BYTES];
};

struct index_cache {
    struct mutex lock;
    struct index_page *pages[CACHED_PAGES]; /* each page has one place */
};

/* Consecutive chunks on their way to the caller. */
struct chunk_run {
    const struct object *object;
    uint64_t offset, end; /* what the caller wants of them */
    object_sink_fn *sink;
    void *context;

    uint64_t first, count;
    uint64_t bounds[RUN_CHUNKS + 1]; /* where each begins in the packed bytes, and the last ends */
    uint64_t current;
    bool malformed;

    ZSTD_DCtx *zstd;
    uint8_t packed[CHUNK_BYTES], plain[CHUNK_BYTES];
};

struct index_cache *index_cache_new(struct os *os)
{
    struct index_cache *cache = xcalloc(1, sizeof(*cache));

    mutex_init(&cache->lock, os, RANK_LEAF);
    return cache;
}

void index_cache_free(struct index_cache *cache)
{
    for (size_t i = 0; i < CACHED_PAGES; i++)
        free(cache->pages[i]);
    mutex_destroy(&cache->lock);
    free(cache);
}

static struct index_page **place_of(struct index_cache *cache, const struct index_page *page)
{
    return &cache->pages[(hash64(&page->name, ID_BYTES, 0) + page->number) % CACHED_PAGES];
}

static bool cache_get(struct index_cache *cache, struct index_page *page)
{
    const struct index_page *held;
    bool found;

    mutex_lock(&cache->lock);
    held = *place_of(cache, page);
    found = held && held->number == page->number && id_equal(&held->name, &page->name);
    if (found)
        *page = *held;
    mutex_unlock(&cache->lock);
    return found;
}

static void cache_put(struct index_cache *cache, const struct index_page *page)
{
    struct index_page **place = place_of(cache, page);

    mutex_lock(&cache->lock);
    free(*place);
    *place = xmemdup(page, sizeof(*page));
    mutex_unlock(&cache->lock);
}

static uint64_t index_bytes(const struct object *object)
{
    return div_round_up(object->size, CHUNK_BYTES) * INDEX_ENTRY_BYTES;
}

static int append_entries(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    (void)offset;
    *(uint8_t **)context = mempcpy(*(uint8_t **)context, data, bytes);
    return 0;
}

static int load_page(struct index_cache *cache, struct packed *packed, struct index_page *page,
                     struct error *err)
{
    uint64_t to_end = index_bytes(packed->object) - page->number * sizeof(page->entries);
    uint8_t *next = page->entries;
    int rc;

    if (cache_get(cache, page))
        return 0;
    rc = packed->read(packed, packed->object->packed_bytes - to_end,
                      MIN(to_end, sizeof(page->entries)), append_entries, &next, err);
    if (rc == 0)
        cache_put(cache, page);
    return rc;
}

static int load_bounds(struct index_cache *cache, struct packed *packed, struct chunk_run *run,
                       struct error *err)
{
    struct index_page page = { .name = run->object->name, .number = UINT64_MAX };

    run->bounds[0] = 0;
    for (uint64_t i = run->first == 0 ? 1 : 0; i <= run->count; i++) {
        uint64_t entry = run->first + i - 1;

        if (page.number != entry / PAGE_ENTRIES) {
            int rc;

            page.number = entry / PAGE_ENTRIES;
            rc = load_page(cache, packed, &page, err);
            if (rc < 0)
                return rc;
        }
        run->bounds[i] = load_le64(page.entries + entry % PAGE_ENTRIES * INDEX_ENTRY_BYTES);
    }
    return 0;
}

/* These take a chunk's number within the run. */
static uint64_t plain_start(const struct chunk_run *run, uint64_t i)
{
    return (run->first + i) * CHUNK_BYTES;
}

static size_t plain_bytes(const struct chunk_run *run, uint64_t i)
{
    return MIN(CHUNK_BYTES, run->object->size - plain_start(run, i));
}

static bool is_raw(const struct chunk_run *run, uint64_t i)
{
    return run->bounds[i + 1] - run->bounds[i] == plain_bytes(run, i);
}

static bool bounds_are_sound(const struct chunk_run *run)
{
    for (uint64_t i = 0; i < run->count; i++)
        if (run->bounds[i + 1] <= run->bounds[i] ||
            run->bounds[i + 1] - run->bounds[i] > plain_bytes(run, i))
            return false;
    return run->bounds[run->count] <= run->object->packed_bytes - index_bytes(run->object);
}

/* Both libraries write straight into run->plain, so no length stated in a chunk makes them
 * allocate. */
static bool expand(struct chunk_run *run, const uint8_t *data, size_t bytes, size_t expected_bytes)
{
    uLongf inflated_bytes = expected_bytes;

    if (run->object->compression == COMPRESSION_ZLIB)
        return uncompress(run->plain, &inflated_bytes, data, bytes) == Z_OK &&
               inflated_bytes == expected_bytes;
    /* The library would also take its formats of old, whose decoders do allocate. */
    if (bytes < sizeof(uint32_t) || load_le32(data) != ZSTD_MAGICNUMBER ||
        ZSTD_findFrameCompressedSize(data, bytes) != bytes)
        return false;
    if (!run->zstd)
        run->zstd = ZSTD_createDCtx();
    return run->zstd && ZSTD_decompressDCtx(run->zstd, run->plain, expected_bytes, data, bytes) ==
                            expected_bytes;
}

/* Takes bytes of the current chunk, from `at` within it. */
static int take_piece(struct chunk_run *run, size_t at, const uint8_t *data, size_t bytes)
{
    uint64_t i = run->current, start = plain_start(run, i), from = MAX(start, run->offset);
    size_t packed_bytes = run->bounds[i + 1] - run->bounds[i];

    if (at + bytes == packed_bytes)
        run->current++;
    if (is_raw(run, i))
        return run->sink(run->context, start + at, data, bytes);
    if (bytes < packed_bytes) {
        memcpy(run->packed + at, data, bytes);
        if (at + bytes < packed_bytes)
            return 0;
        data = run->packed;
    }
    run->malformed = !expand(run, data, packed_bytes, plain_bytes(run, i));
    if (run->malformed)
        return -EIO;
    return run->sink(run->context, from, run->plain + (from - start),
                     MIN(start + plain_bytes(run, i), run->end) - from);
}

static int take_packed(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct chunk_run *run = context;
    int rc = 0;

    for (size_t done = 0, piece; rc >= 0 && done < bytes; done += piece) {
        const uint64_t *bounds = &run->bounds[run->current];

        piece = MIN(bytes - done, bounds[1] - (offset + done));
        rc = take_piece(run, offset + done - bounds[0], data + done, piece);
    }
    return rc;
}

/* Of a chunk that is stored as it is, only the wanted part is fetched. */
static int read_run(struct index_cache *cache, struct packed *packed, struct chunk_run *run,
                    struct error *err)
{
    uint64_t last = run->count - 1, from, to;
    int rc = load_bounds(cache, packed, run, err);

    if (rc < 0)
        return rc;
    run->malformed = !bounds_are_sound(run);
    if (run->malformed)
        return -EIO;
    from = run->bounds[0] + (is_raw(run, 0) ? run->offset - plain_start(run, 0) : 0);
    to = is_raw(run, last) ? run->bounds[last] + (run->end - plain_start(run, last))
                           : run->bounds[last + 1];
    run->current = 0;
    return packed->read(packed, from, to - from, take_packed, run, err);
}

int chunks_read(struct index_cache *cache, struct packed *packed, uint64_t offset, uint64_t bytes,
                object_sink_fn *sink, void *context, struct error *err)
{
    const struct object *object = packed->object;
    struct chunk_run *run = xmalloc(sizeof(*run));
    int rc = 0;

    run->object = object;
    run->sink = sink;
    run->context = context;
    run->zstd = NULL;
    run->malformed = index_bytes(object) > object->packed_bytes;
    for (run->offset = offset; rc == 0 && !run->malformed && run->offset < offset + bytes;
         run->offset = run->end) {
        run->first = run->offset / CHUNK_BYTES;
        run->count = MIN(div_round_up(offset + bytes, CHUNK_BYTES) - run->first, RUN_CHUNKS);
        run->end = MIN(offset + bytes, plain_start(run, run->count));
        rc = read_run(cache, packed, run, err);
    }
    if (run->malformed)
        rc = error_set(err, -EIO, "object %s does not decompress; run 'liquidfsck --deep TARGET'",
                       id_hex(&object->name).text);
    ZSTD_freeDCtx(run->zstd);
    free(run);
    return rc;
}
