#include "volume/cache/reader.h"

#include "cluster/cluster.h"
#include "staging/staging.h"
#include "util/mem.h"
#include "volume/cache/readahead.h"

/* What a reader that has already waited out the timeout still allows the nodes. */
#define RETRY_TIMEOUT_MS SECOND_MS

/* Each attempt that is lost needs another compaction to finish in the middle of it. */
#define ATTEMPTS_MAX 16

struct file_reader {
    struct shared_state *shared;
    struct cluster *cluster;
    struct staging *staging;
    struct cache *cache;
    struct fetcher *fetcher;
    struct prefetcher *prefetcher;
    struct readahead *readahead;
    _Atomic uint64_t read_bytes, hit_bytes;

    /* By inode number: until when reads count as the kernel's retries of one that timed out. */
    _Atomic int64_t retry_until_ms[1024];
};

/* A read in progress. */
struct read_attempt {
    struct file_reader *reader;
    struct file_read *reading;
    int64_t deadline_ms;
    struct error *err;
};

struct copy_target {
    uint8_t *data;
    uint64_t offset;
};

struct file_reader *file_reader_new(struct shared_state *shared, struct cluster *cluster,
                                    struct staging *staging)
{
    struct file_reader *reader = xcalloc(1, sizeof(*reader));

    reader->shared = shared;
    reader->cluster = cluster;
    reader->staging = staging;
    reader->cache = cache_new(shared->os, &shared->settings.cache_bytes);
    reader->fetcher = fetcher_new(shared, cluster, staging, reader->cache);
    reader->prefetcher = prefetcher_new(shared, reader->cache, reader->fetcher);
    reader->readahead = readahead_new(shared, cluster, reader->prefetcher);
    return reader;
}

void file_reader_free(struct file_reader *reader)
{
    readahead_free(reader->readahead);
    prefetcher_free(reader->prefetcher);
    fetcher_free(reader->fetcher);
    cache_free(reader->cache);
    free(reader);
}

void file_reader_start(struct file_reader *reader)
{
    prefetcher_start(reader->prefetcher);
}

void file_reader_stop(struct file_reader *reader)
{
    prefetcher_stop(reader->prefetcher);
}

struct cache_status file_reader_status(struct file_reader *reader)
{
    struct cache_status status = {
        .memory_bytes = cache_used_bytes(reader->cache),
        .read_bytes = reader->read_bytes,
        .hit_bytes = reader->hit_bytes,
        .read_ahead_bytes = prefetcher_bytes(reader->prefetcher),
    };

    fetcher_status(reader->fetcher, &status);
    return status;
}

static struct object_io remaining_io(const struct read_attempt *attempt)
{
    struct shared_state *shared = attempt->reader->shared;
    struct object_io io = volume_io(shared, attempt->reading->cancel);
    int64_t left_ms = attempt->deadline_ms - os_now_ms(shared->os);

    io.timeout_ms = MIN(io.timeout_ms, MAX(left_ms, RETRY_TIMEOUT_MS));
    return io;
}

/* Adds the next bytes of the reply as a part of its own buffer, for the caller to fill. */
static uint8_t *add_own(struct file_read *reading, uint64_t offset, size_t bytes)
{
    struct iovec *last = reading->piece_count ? &reading->pieces[reading->piece_count - 1] : NULL;
    uint8_t *data;

    if (!reading->buffer)
        reading->buffer = xmalloc(reading->bytes);
    data = reading->buffer + (offset - reading->offset);
    if (last && (uint8_t *)last->iov_base + last->iov_len == data)
        last->iov_len += bytes;
    else
        reading->pieces[reading->piece_count++] = (struct iovec){ data, bytes };
    return data;
}

static void add_hole(struct file_read *reading, uint64_t offset, uint64_t end)
{
    if (offset < end)
        memset(add_own(reading, offset, end - offset), 0, end - offset);
}

/* Takes the span. A read in very many pieces is copied, so that it pins few pages. */
static void add_span(struct cache *cache, struct file_read *reading, uint64_t offset,
                     struct cache_span *span)
{
    bool in_place = reading->page_count + span->count <= FILE_READ_PAGES_MAX;

    for (size_t i = 0; i < span->count; i++) {
        struct iovec piece = span_piece(span, i);

        if (in_place)
            reading->pieces[reading->piece_count++] = piece;
        else
            memcpy(add_own(reading, offset, piece.iov_len), piece.iov_base, piece.iov_len);
        offset += piece.iov_len;
    }
    if (in_place) {
        reading->page_count += span->count;
        reading->spans[reading->span_count++] = *span;
    } else {
        cache_release(cache, span);
    }
}

static int copy_to_target(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct copy_target *target = context;

    memcpy(target->data + (offset - target->offset), data, bytes);
    return 0;
}

static int read_past_cache(struct read_attempt *attempt, const struct mapping_part *part)
{
    const struct extent *extent = &part->extent;
    struct file_reader *reader = attempt->reader;
    struct copy_target target = { add_own(attempt->reading, extent->offset, extent->length),
                                  extent->object_offset };
    struct object_io io = remaining_io(attempt);

    if (part->staged && staging_read(reader->staging, extent->object, extent->object_offset,
                                     target.data, extent->length, attempt->err) == 0)
        return 0;
    return fetcher_read(reader->fetcher, extent->object, extent->object_offset, extent->length,
                        copy_to_target, &target, &io, attempt->err);
}

/* Grows a range to all that the nodes' reader will decode for it anyway. */
static void widen(struct file_reader *reader, uint64_t id, uint64_t *offset, uint64_t *bytes)
{
    struct placement *placement;
    struct meta_object record;
    struct object object;

    if (meta_object_get(reader->shared->meta, id, &record) < 0 || record.state != OBJECT_STORED ||
        cluster_place(reader->cluster, &record, &placement, NULL) < 0)
        return;
    object = object_from_record(&record);
    object_widen(placement, &object, offset, bytes);
    cluster_unplace(placement);
}

static int fetch_missing(struct read_attempt *attempt, const struct cache_span *span)
{
    uint64_t offset = span->offset, bytes = span->end - span->offset, end;
    struct object_io io = remaining_io(attempt);
    int rc;

    widen(attempt->reader, span->object.id, &offset, &bytes);
    /* The cache takes only whole sectors. */
    end = MIN(round_up(offset + bytes, CACHE_SECTOR_BYTES), span->object.size);
    offset -= offset % CACHE_SECTOR_BYTES;
    rc = fetcher_fetch(attempt->reader->fetcher, &span->object, offset, end, &io, attempt->err);
    return rc == -EIO && (offset < span->offset || end > span->end) ? -ENODATA : rc;
}

/* Gives -ENODATA if a fetch of more than the span has failed, perhaps over bytes that this
 * reader does not need. */
static int complete_span(struct read_attempt *attempt, const struct cache_span *span)
{
    struct file_reader *reader = attempt->reader;
    enum span_state state = cache_state(reader->cache, span);
    int rc;

    if (state == SPAN_READY) {
        reader->hit_bytes += span->end - span->offset;
        return 0;
    }
    prefetcher_prioritize(reader->prefetcher, span);
    rc = state == SPAN_MISSING ? fetch_missing(attempt, span) : 0;
    if (rc < 0)
        return rc;
    rc = cache_await(reader->cache, span, remaining_io(attempt).timeout_ms,
                     attempt->reading->cancel);
    return rc == -ETIMEDOUT ? -ENODATA : rc;
}

/* The kernel keeps what it has read. A lone small read that brings nothing else would only take a
 * page here, nearly all of it empty. */
static bool is_worth_caching(struct file_reader *reader, const struct mapping_part *part)
{
    uint64_t offset = part->extent.object_offset, bytes = part->extent.length;

    if (part->staged)
        return false;
    if (bytes >= CACHE_PAGE_BYTES / 2 || reader->shared->settings.disk_cache_bytes > 0 ||
        cache_has_page(reader->cache, &part->object, offset))
        return true;
    widen(reader, part->object.id, &offset, &bytes);
    return bytes > part->extent.length;
}

static int read_part(struct read_attempt *attempt, const struct mapping_part *part,
                     uint64_t file_bytes)
{
    const struct extent *extent = &part->extent;
    struct file_reader *reader = attempt->reader;
    struct cache *cache = reader->cache;
    struct cache_span span;
    int rc;

    if (!is_worth_caching(reader, part) ||
        cache_pin(cache, &part->object, extent->object_offset,
                  extent->object_offset + extent->length, &span) < 0)
        return read_past_cache(attempt, part);
    rc = complete_span(attempt, &span);
    if (rc == 0) {
        /* A file that does not fit would only push everything else out. */
        span.read_once = file_bytes > (uint64_t)reader->shared->settings.cache_bytes;
        add_span(cache, attempt->reading, extent->offset, &span);
        return 0;
    }
    cache_release(cache, &span);
    return rc == -ENODATA ? read_past_cache(attempt, part) : rc;
}

static int read_mapping(struct read_attempt *attempt, uint64_t offset,
                        const struct mapping *mapping)
{
    struct shared_state *shared = attempt->reader->shared;

    for (size_t i = 0; i < mapping->count; i++) {
        const struct extent *extent = &mapping->parts[i].extent;
        int rc;

        add_hole(attempt->reading, offset, extent->offset);
        rc = read_part(attempt, &mapping->parts[i], mapping->file_bytes);
        if (rc < 0)
            return rc == -ESTALE || rc == -EINTR ? rc : -EIO;
        offset = extent->offset + extent->length;
        /* The timeout is for nodes that make no progress, not for a read that has many parts. */
        attempt->deadline_ms = os_now_ms(shared->os) + shared->settings.io_timeout_ms;
    }
    add_hole(attempt->reading, offset, mapping->end);
    if (shared->follower && !mapping_is_current(shared->meta, mapping))
        return error_set(attempt->err, -ESTALE, "the file keeps changing");
    return 0;
}

static int read_once(struct read_attempt *attempt)
{
    struct file_read *reading = attempt->reading;
    struct meta *meta = attempt->reader->shared->meta;
    uint64_t at = reading->offset, end = at + reading->bytes;
    struct mapping mapping;
    int rc;

    do {
        rc = mapping_load(meta, reading->ino, at, end, &mapping);
        if (rc < 0)
            return meta_explain(meta, rc, attempt->err);
        if (mapping.end > at)
            readahead_note(attempt->reader->readahead, reading->ino, at, &mapping);
        rc = read_mapping(attempt, at, &mapping);
        at = mapping.end;
    } while (rc == 0 && at < MIN(end, mapping.file_bytes));
    if (rc == 0)
        attempt->reader->read_bytes += at - reading->offset;
    return rc;
}

int file_reader_read(struct file_reader *reader, struct file_read *reading, struct error *err)
{
    _Atomic int64_t *retry_until_ms =
        &reader->retry_until_ms[reading->ino % ARRAY_COUNT(reader->retry_until_ms)];
    int64_t timeout_ms = reader->shared->settings.io_timeout_ms;
    bool is_retry = reading->arrived_ms < *retry_until_ms;
    struct read_attempt attempt = { reader, reading,
                                    reading->arrived_ms + (is_retry ? 0 : timeout_ms), err };
    int rc = read_once(&attempt);

    for (int i = 1; rc == -ESTALE && i < ATTEMPTS_MAX; i++) {
        file_reader_finish(reader, reading);
        rc = read_once(&attempt);
    }
    if (rc == -EIO && !is_retry &&
        os_now_ms(reader->shared->os) - reading->arrived_ms >= timeout_ms / 2)
        *retry_until_ms = os_now_ms(reader->shared->os) + RETRY_TIMEOUT_MS;
    return rc == -ESTALE ? -EIO : rc;
}

void file_reader_finish(struct file_reader *reader, struct file_read *reading)
{
    while (reading->span_count > 0)
        cache_release(reader->cache, &reading->spans[--reading->span_count]);
    free(reading->buffer);
    reading->buffer = NULL;
    reading->piece_count = reading->page_count = 0;
}
