#include "fs/cache/fetcher.h"

#include "fs/cache/disk.h"
#include "fs/cache/gate.h"
#include "repair/cluster/cluster.h"
#include "util/clock.h"
#include "util/list.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/worker.h"

#define THREADS 8

/* After a failure, readers of that object fetch just what they need for a while. */
#define BACK_OFF_MS (2 * SECOND_MS)

struct fetch {
    struct fetcher *fetcher;
    struct span claim;
    uint64_t done; /* the offset up to which the claim is filled */
    struct list link;
};

struct fetch_thread {
    struct fetcher *fetcher;
    struct worker *worker;
    bool busy;
    uint64_t running_bytes;
};

struct fetcher {
    struct volume *volume;
    struct cache *cache;
    struct disk_cache *disk;
    struct gate *gate;
    _Atomic uint64_t node_bytes, disk_bytes, ahead_bytes;

    pthread_mutex_t mutex;
    struct list queue;
    struct fetch_thread threads[THREADS];
    uint64_t failed_object;
    int64_t failed_ms;
};

struct delivery {
    struct gate *gate;
    object_sink_fn *sink;
    void *context;
};

static int deliver(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct delivery *delivery = context;

    gate_moved(delivery->gate);
    return delivery->sink(delivery->context, offset, data, bytes);
}

int fetcher_read(struct fetcher *fetcher, uint64_t object, uint64_t offset, uint64_t bytes,
                 object_sink_fn *sink, void *context, const struct object_io *io, struct error *err)
{
    uint32_t k = cluster_code(fetcher->volume).k;
    uint32_t requests = (uint32_t)MIN(div_round_up(bytes, CACHE_SECTOR_BYTES), k);
    struct delivery delivery = { fetcher->gate, sink, context };
    struct object_io own = { .timeout_ms = io->timeout_ms, .cancel = io->cancel };
    int rc = gate_enter(fetcher->gate, requests, &own.timeout_ms, io->cancel);

    if (rc < 0)
        return error_set(err, rc == -EINTR ? rc : -EIO,
                         "the nodes do not answer; 'liquidctl status' says which");
    rc = volume_read(fetcher->volume, object, offset, bytes, deliver, &delivery, &own, err);
    gate_leave(fetcher->gate, requests);
    fetcher->node_bytes += own.read_bytes;
    return rc;
}

static int fill(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct fetch *fetch = context;
    struct fetcher *fetcher = fetch->fetcher;
    const struct cache_object *object = &fetch->claim.object;

    if (offset != fetch->done || bytes > fetch->claim.end - offset)
        return -EIO;
    while (fetch->done < offset + bytes) {
        uint64_t at = fetch->done, page_offset = at - at % CACHE_PAGE_BYTES;
        const uint8_t *page;

        fetch->done = MIN(offset + bytes, page_offset + CACHE_PAGE_BYTES);
        page =
            cache_fill(fetcher->cache, &fetch->claim, at, data + (at - offset), fetch->done - at);
        if (page)
            disk_cache_put(fetcher->disk, cache_page_key(object, page_offset), page,
                           MIN(object->size - page_offset, CACHE_PAGE_BYTES));
    }
    return 0;
}

static bool is_on_disk(struct fetch *fetch, uint64_t offset)
{
    uint64_t key = cache_page_key(&fetch->claim.object, offset - offset % CACHE_PAGE_BYTES);

    return disk_cache_has(fetch->fetcher->disk, key);
}

static bool fill_from_disk(struct fetch *fetch)
{
    const struct cache_object *object = &fetch->claim.object;
    uint64_t skipped = fetch->done % CACHE_PAGE_BYTES, offset = fetch->done - skipped;
    size_t bytes = MIN(offset + CACHE_PAGE_BYTES, fetch->claim.end) - fetch->done;
    uint8_t *page = xmalloc(CACHE_PAGE_BYTES);
    bool found = disk_cache_get(fetch->fetcher->disk, cache_page_key(object, offset), page,
                                MIN(object->size - offset, CACHE_PAGE_BYTES));

    if (found) {
        fill(fetch, fetch->done, page + skipped, bytes);
        fetch->fetcher->disk_bytes += bytes;
    }
    free(page);
    return found;
}

/* One request round, up to the last page that is not on disk: more rounds would cost more than
 * the pages in between. */
static int fill_from_nodes(struct fetch *fetch, const struct object_io *io, struct error *err)
{
    uint64_t end = fetch->claim.end;
    int rc;

    for (uint64_t last; (last = (end - 1) / CACHE_PAGE_BYTES * CACHE_PAGE_BYTES) > fetch->done &&
                        is_on_disk(fetch, last);)
        end = last;
    rc = fetcher_read(fetch->fetcher, fetch->claim.object.id, fetch->done, end - fetch->done, fill,
                      fetch, io, err);
    return rc == 0 && fetch->done < end ? error_set(err, -EIO, "a read ended early") : rc;
}

static int run(struct fetch *fetch, const struct object_io *io, struct error *err)
{
    int rc = 0;

    fetch->done = fetch->claim.offset;
    while (rc == 0 && fetch->done < fetch->claim.end)
        if (!is_on_disk(fetch, fetch->done) || !fill_from_disk(fetch))
            rc = fill_from_nodes(fetch, io, err);
    return rc;
}

int fetcher_fetch(struct fetcher *fetcher, const struct cache_object *object, uint64_t offset,
                  uint64_t end, const struct object_io *io, struct error *err)
{
    struct fetch fetch = { .fetcher = fetcher };
    int rc;

    if (!cache_claim(fetcher->cache, object, offset, end, false, &fetch.claim))
        return 0;
    rc = run(&fetch, io, err);
    cache_release(fetcher->cache, &fetch.claim);
    return rc;
}

static void discard(struct fetch *fetch)
{
    cache_release(fetch->fetcher->cache, &fetch->claim);
    free(fetch);
}

static void back_off(struct fetcher *fetcher, uint64_t object)
{
    pthread_mutex_lock(&fetcher->mutex);
    fetcher->failed_object = object;
    fetcher->failed_ms = clock_ms();
    LIST_FOR_EACH (link, &fetcher->queue) {
        struct fetch *fetch = CONTAINER_OF(link, struct fetch, link);

        if (fetch->claim.object.id == object) {
            list_remove(link);
            discard(fetch);
        }
    }
    pthread_mutex_unlock(&fetcher->mutex);
}

/* A running fetch takes buffers in proportion to its size, so large ones take turns. */
static struct fetch *runnable(struct fetcher *fetcher)
{
    uint64_t running_bytes = 0, limit_bytes = (uint64_t)fetcher->volume->settings.cache_bytes / 4;

    for (size_t i = 0; i < THREADS; i++)
        running_bytes += fetcher->threads[i].running_bytes;
    if (list_is_empty(&fetcher->queue) || running_bytes >= limit_bytes)
        return NULL;
    return CONTAINER_OF(fetcher->queue.next, struct fetch, link);
}

/* The first idle one, so that a single stream keeps to few threads and their warm buffers. */
static void wake_a_thread(struct fetcher *fetcher)
{
    for (size_t i = 0; i < THREADS; i++) {
        if (!fetcher->threads[i].busy) {
            fetcher->threads[i].busy = true;
            worker_wake(fetcher->threads[i].worker);
            return;
        }
    }
}

static struct fetch *next_fetch(struct fetch_thread *thread)
{
    struct fetcher *fetcher = thread->fetcher;
    struct fetch *fetch;

    pthread_mutex_lock(&fetcher->mutex);
    thread->running_bytes = 0;
    fetch = runnable(fetcher);
    thread->busy = fetch != NULL;
    if (fetch) {
        list_remove(&fetch->link);
        thread->running_bytes = fetch->claim.end - fetch->claim.offset;
        if (runnable(fetcher))
            wake_a_thread(fetcher);
    }
    pthread_mutex_unlock(&fetcher->mutex);
    return fetch;
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct fetch_thread *thread = context;
    struct object_io io = volume_io(thread->fetcher->volume, stop);
    struct fetch *fetch = next_fetch(thread);
    struct error err = { 0 };

    if (!fetch)
        return WORKER_IDLE;
    if (run(fetch, &io, &err) < 0) {
        log_debug("cannot read ahead: %s", err.message);
        back_off(thread->fetcher, fetch->claim.object.id);
    }
    thread->fetcher->ahead_bytes += fetch->done - fetch->claim.offset;
    discard(fetch);
    return 0;
}

void fetcher_prefetch(struct fetcher *fetcher, const struct cache_object *object, uint64_t offset,
                      uint64_t end)
{
    struct span claim;

    pthread_mutex_lock(&fetcher->mutex);
    if ((object->id != fetcher->failed_object || clock_ms() >= fetcher->failed_ms + BACK_OFF_MS) &&
        cache_claim(fetcher->cache, object, offset, end, true, &claim)) {
        struct fetch *fetch = xmalloc(sizeof(*fetch));

        *fetch = (struct fetch){ .fetcher = fetcher, .claim = claim };
        list_append(&fetcher->queue, &fetch->link);
        wake_a_thread(fetcher);
    }
    pthread_mutex_unlock(&fetcher->mutex);
}

void fetcher_hurry(struct fetcher *fetcher, const struct span *span)
{
    pthread_mutex_lock(&fetcher->mutex);
    LIST_FOR_EACH (link, &fetcher->queue) {
        const struct span *claim = &CONTAINER_OF(link, struct fetch, link)->claim;

        if (claim->object.id == span->object.id && claim->offset < span->end &&
            span->offset < claim->end) {
            list_remove(link);
            list_append(fetcher->queue.next, link);
        }
    }
    pthread_mutex_unlock(&fetcher->mutex);
}

void fetcher_status(struct fetcher *fetcher, json_t *status)
{
    json_object_update_new(status, json_pack("{sI sI sI sI}", "disk_bytes",
                                             (json_int_t)disk_cache_used_bytes(fetcher->disk),
                                             "disk_read_bytes", (json_int_t)fetcher->disk_bytes,
                                             "node_read_bytes", (json_int_t)fetcher->node_bytes,
                                             "read_ahead_bytes", (json_int_t)fetcher->ahead_bytes));
}

struct fetcher *fetcher_new(struct volume *volume, struct cache *cache)
{
    struct fetcher *fetcher = xcalloc(1, sizeof(*fetcher));
    char *dir = settings_get(&volume->settings, "disk_cache_dir");

    fetcher->volume = volume;
    fetcher->cache = cache;
    fetcher->disk = disk_cache_new(*dir ? dir : volume->dir, &volume->settings.disk_cache_bytes);
    free(dir);
    fetcher->gate = gate_new();
    pthread_mutex_init(&fetcher->mutex, NULL);
    list_init(&fetcher->queue);
    for (size_t i = 0; i < THREADS; i++) {
        fetcher->threads[i].fetcher = fetcher;
        fetcher->threads[i].worker = worker_start("read-ahead", step, &fetcher->threads[i]);
    }
    return fetcher;
}

void fetcher_free(struct fetcher *fetcher)
{
    for (size_t i = 0; i < THREADS; i++)
        worker_free(fetcher->threads[i].worker);
    LIST_FOR_EACH (link, &fetcher->queue)
        discard(CONTAINER_OF(link, struct fetch, link));
    gate_free(fetcher->gate);
    disk_cache_free(fetcher->disk);
    pthread_mutex_destroy(&fetcher->mutex);
    free(fetcher);
}
