#include "volume/cache/readahead.h"

#include "cluster/cluster.h"
#include "util/lock.h"
#include "util/mem.h"
#include "volume/cache/streams.h"

/* Bounds the time that a reader spends looking ahead in a file that is in very many pieces. */
#define MAPPINGS_PER_WINDOW 8

/* A request costs about as much as moving this many bytes. */
#define REQUEST_COST_BYTES (64 * KIB)

struct readahead {
    struct shared_state *shared;
    struct cluster *cluster;
    struct prefetcher *prefetcher;

    /* Held until the planned ranges are reserved, or the stream's next read would fetch it
     * piecemeal. */
    struct mutex mutex;
    struct streams streams;
    struct mapping mapping;
    uint32_t k;
};

struct readahead *readahead_new(struct shared_state *shared, struct cluster *cluster,
                                struct prefetcher *prefetcher)
{
    struct readahead *readahead = xcalloc(1, sizeof(*readahead));

    readahead->shared = shared;
    readahead->cluster = cluster;
    readahead->prefetcher = prefetcher;
    mutex_init(&readahead->mutex, shared->os, RANK_READAHEAD);
    return readahead;
}

void readahead_free(struct readahead *readahead)
{
    mutex_destroy(&readahead->mutex);
    free(readahead);
}

/* A long range ends with a block, so that the next one need not decode that block again. */
static void prefetch(struct readahead *readahead, const struct mapping_part *part, uint64_t offset,
                     uint64_t end, uint64_t reach)
{
    uint64_t block_bytes = (uint64_t)readahead->k * part->symbol_bytes;

    if (block_bytes > 0 && end - offset >= block_bytes)
        end = MIN(round_up(end, block_bytes), part->object.size);
    if (block_bytes > 0 && reach > end)
        reach = MIN(round_up(round_up(reach, block_bytes), CACHE_SECTOR_BYTES), part->object.size);
    prefetcher_add(readahead->prefetcher, &part->object, offset, end, MAX(reach, end));
}

static int by_place(const void *left, const void *right)
{
    const struct extent *a = &((const struct mapping_part *)left)->extent;
    const struct extent *b = &((const struct mapping_part *)right)->extent;

    if (a->object != b->object)
        return a->object < b->object ? -1 : 1;
    return (a->object_offset > b->object_offset) - (a->object_offset < b->object_offset);
}

/* Files that were written side by side alternate in their object. Fetching across a gap of up to
 * three times the next part saves its requests and cannot flood the cache. `following` is what the
 * reader is expected to want after the parts. */
static void prefetch_parts(struct readahead *readahead, struct mapping_part *parts, size_t count,
                           const struct extent *following)
{
    qsort(parts, count, sizeof(*parts), by_place);
    for (size_t first = 0, next; first < count; first = next) {
        uint64_t offset = parts[first].extent.object_offset, end = offset;
        bool goes_on;

        for (next = first; next < count && parts[next].object.id == parts[first].object.id;
             next++) {
            const struct extent *extent = &parts[next].extent;

            if (extent->object_offset > end + MAX(3 * extent->length, REQUEST_COST_BYTES))
                break;
            end = MAX(end, extent->object_offset + extent->length);
        }
        goes_on = following->object == parts[first].object.id && following->object_offset == end;
        if (!parts[first].staged)
            prefetch(readahead, &parts[first], offset, end,
                     goes_on ? end + following->length : end);
    }
}

/* The file's first extent between two offsets, or one of no length. */
static struct extent next_extent(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t end)
{
    struct extent extent;
    size_t count = 0;

    if (offset >= end || meta_extents(meta, ino, offset, end - offset, &extent, 1, &count) < 0 ||
        count == 0)
        return (struct extent){ 0 };
    return extent;
}

static void prefetch_file(struct readahead *readahead, uint64_t ino,
                          const struct readahead_plan *plan)
{
    struct meta *meta = readahead->shared->meta;
    struct mapping *mapping = &readahead->mapping;

    for (uint64_t window = plan->offset; window < plan->end; window += plan->window_bytes) {
        uint64_t at = window, end = MIN(window + plan->window_bytes, plan->end);

        for (int i = 0; i < MAPPINGS_PER_WINDOW && at < end; i++) {
            struct extent following;

            if (mapping_load(meta, ino, at, end, mapping) < 0)
                return;
            at = mapping->end;
            following = next_extent(meta, ino, at, at + plan->beyond_bytes);
            prefetch_parts(readahead, mapping->parts, mapping->count, &following);
        }
    }
}

static void follow_object(struct readahead *readahead, const struct window_limits *limits,
                          const struct mapping_part *part, int64_t now_ms)
{
    const struct extent *extent = &part->extent;
    struct stream_read access = { part->object.id, part->object.size, extent->object_offset,
                                  extent->object_offset + extent->length, now_ms };
    struct readahead_plan plan =
        streams_read_object(&readahead->streams, limits, &access, extent->offset == 0);

    for (uint64_t at = plan.offset; at < plan.end; at += plan.window_bytes)
        prefetch(readahead, part, at, MIN(at + plan.window_bytes, plan.end), 0);
}

void readahead_note(struct readahead *readahead, uint64_t ino, uint64_t offset,
                    const struct mapping *mapping)
{
    struct settings *settings = &readahead->shared->settings;
    struct stream_read access = { ino, mapping->file_bytes, offset, mapping->end,
                                  os_now_ms(readahead->shared->os) };
    uint32_t k = cluster_code(readahead->cluster).k;
    struct window_limits limits =
        window_limits(k, settings->medium == MEDIUM_HDD, (uint64_t)settings->cache_bytes);
    struct readahead_plan plan;

    mutex_lock(&readahead->mutex);
    readahead->k = k;
    plan = streams_read_file(&readahead->streams, &limits, &access);
    /* The object's windows first: they are the larger, and the file's usually lie within them. */
    if (plan.from_start && mapping->file_bytes <= limits.max_bytes && mapping->count > 0 &&
        !mapping->parts[0].staged)
        follow_object(readahead, &limits, &mapping->parts[0], access.now_ms);
    prefetch_file(readahead, ino, &plan);
    mutex_unlock(&readahead->mutex);
}
