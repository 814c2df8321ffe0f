#include "volume/cache/fetcher.h"

#include "cluster/cluster.h"
#include "staging/staging.h"
#include "util/mem.h"
#include "volume/cache/disk.h"
#include "volume/cache/limiter.h"

struct fetcher {
    struct cluster *cluster;
    struct staging *staging;
    struct cache *cache;
    struct disk_cache *disk;
    struct limiter *limiter;
    _Atomic uint64_t node_bytes, disk_bytes;
};

struct limited_sink {
    struct limiter *limiter;
    object_sink_fn *sink;
    void *context;
};

static int deliver(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct limited_sink *delivery = context;

    limiter_note_progress(delivery->limiter);
    return delivery->sink(delivery->context, offset, data, bytes);
}

int fetcher_read(struct fetcher *fetcher, uint64_t object, uint64_t offset, uint64_t bytes,
                 object_sink_fn *sink, void *context, const struct object_io *io, struct error *err)
{
    uint32_t k = cluster_code(fetcher->cluster).k;
    uint32_t requests = (uint32_t)MIN(div_round_up(bytes, CACHE_SECTOR_BYTES), k);
    struct limited_sink delivery = { fetcher->limiter, sink, context };
    struct object_io own = { .timeout_ms = io->timeout_ms, .cancel = io->cancel };
    int rc = limiter_enter(fetcher->limiter, requests, &own.timeout_ms, io->cancel);

    if (rc < 0)
        return error_set(err, rc == -EINTR ? rc : -EIO,
                         "the nodes do not answer; 'liquidctl status TARGET' says which");
    rc =
        staging_read_object(fetcher->staging, object, offset, bytes, deliver, &delivery, &own, err);
    limiter_leave(fetcher->limiter, requests);
    fetcher->node_bytes += own.read_bytes;
    return rc;
}

/* Takes what fits the reservation's next page. */
static void fill_page(struct cache_fetch *fetch, const uint8_t *data, uint64_t end)
{
    const struct cache_object *object = &fetch->reservation.object;
    uint64_t at = fetch->done, page_offset = at - at % CACHE_PAGE_BYTES;
    const uint8_t *page;

    fetch->done = MIN(MIN(end, fetch->reservation.end), page_offset + CACHE_PAGE_BYTES);
    page = cache_fill(fetch->fetcher->cache, &fetch->reservation, at, data, fetch->done - at);
    if (page)
        disk_cache_put(fetch->fetcher->disk, cache_page_key(object, page_offset), page,
                       MIN(object->size - page_offset, CACHE_PAGE_BYTES));
}

static int fill(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct cache_fetch *fetch = context;

    if (offset != fetch->done ||
        (!fetch->next_reservation && bytes > fetch->reservation.end - offset))
        return -EIO;
    while (fetch->done < offset + bytes) {
        fetch->abandoned = fetch->done == fetch->reservation.end &&
                           !(fetch->next_reservation && fetch->next_reservation(fetch));
        if (fetch->abandoned)
            return -ECANCELED;
        fill_page(fetch, data + (fetch->done - offset), offset + bytes);
    }
    return 0;
}

static bool is_on_disk(struct cache_fetch *fetch, uint64_t offset)
{
    uint64_t key = cache_page_key(&fetch->reservation.object, offset - offset % CACHE_PAGE_BYTES);

    return disk_cache_has(fetch->fetcher->disk, key);
}

static bool fill_from_disk(struct cache_fetch *fetch)
{
    const struct cache_object *object = &fetch->reservation.object;
    uint64_t skipped = fetch->done % CACHE_PAGE_BYTES, offset = fetch->done - skipped;
    size_t bytes = MIN(offset + CACHE_PAGE_BYTES, fetch->reservation.end) - fetch->done;
    uint8_t *page = xmalloc(CACHE_PAGE_BYTES);
    bool found = disk_cache_get(fetch->fetcher->disk, cache_page_key(object, offset), page,
                                MIN(object->size - offset, CACHE_PAGE_BYTES));

    if (found) {
        fill_page(fetch, page + skipped, fetch->done + bytes);
        fetch->fetcher->disk_bytes += bytes;
    }
    free(page);
    return found;
}

/* One request round, up to the last page that is not on disk: more rounds would cost more than
 * the pages in between. */
static int fill_from_nodes(struct cache_fetch *fetch, const struct object_io *io, struct error *err)
{
    uint64_t end = fetch->reservation.end;
    int rc;

    for (uint64_t last; (last = (end - 1) / CACHE_PAGE_BYTES * CACHE_PAGE_BYTES) > fetch->done &&
                        is_on_disk(fetch, last);)
        end = last;
    if (end == fetch->reservation.end)
        end = MAX(end, fetch->reach);
    rc = fetcher_read(fetch->fetcher, fetch->reservation.object.id, fetch->done, end - fetch->done,
                      fill, fetch, io, err);
    if (fetch->abandoned)
        return 0;
    return rc == 0 && fetch->done < end ? error_set(err, -EIO, "a read ended early") : rc;
}

int fetcher_run(struct fetcher *fetcher, struct cache_fetch *fetch, const struct object_io *io,
                struct error *err)
{
    int rc = 0;

    fetch->fetcher = fetcher;
    fetch->done = fetch->reservation.offset;
    fetch->abandoned = false;
    while (rc == 0 && !fetch->abandoned && fetch->done < fetch->reservation.end)
        if (!is_on_disk(fetch, fetch->done) || !fill_from_disk(fetch))
            rc = fill_from_nodes(fetch, io, err);
    return rc;
}

int fetcher_fetch(struct fetcher *fetcher, const struct cache_object *object, uint64_t offset,
                  uint64_t end, const struct object_io *io, struct error *err)
{
    struct cache_fetch fetch = { 0 };
    int rc;

    if (!cache_reserve(fetcher->cache, object, offset, end, false, &fetch.reservation))
        return 0;
    rc = fetcher_run(fetcher, &fetch, io, err);
    cache_release(fetcher->cache, &fetch.reservation);
    return rc;
}

void fetcher_status(struct fetcher *fetcher, struct cache_status *status)
{
    status->disk_bytes = disk_cache_used_bytes(fetcher->disk);
    status->disk_read_bytes = fetcher->disk_bytes;
    status->node_read_bytes = fetcher->node_bytes;
}

struct fetcher *fetcher_new(struct shared_state *shared, struct cluster *cluster,
                            struct staging *staging, struct cache *cache)
{
    struct fetcher *fetcher = xcalloc(1, sizeof(*fetcher));
    char *dir = settings_get(&shared->settings, "disk_cache_dir");

    fetcher->cluster = cluster;
    fetcher->staging = staging;
    fetcher->cache = cache;
    fetcher->disk =
        disk_cache_new(shared->os, *dir ? dir : shared->dir, &shared->settings.disk_cache_bytes);
    free(dir);
    fetcher->limiter = limiter_new(shared->os);
    return fetcher;
}

void fetcher_free(struct fetcher *fetcher)
{
    limiter_free(fetcher->limiter);
    disk_cache_free(fetcher->disk);
    free(fetcher);
}
