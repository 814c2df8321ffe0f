#include "volume/cache/prefetcher.h"

#include "util/list.h"
#include "util/lock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/worker.h"

#define THREADS 8
#define WINDOW_WAIT_MS SECOND_MS

/* After a failure, readers of that object fetch just what they need for a while. */
#define BACK_OFF_MS (2 * SECOND_MS)

struct prefetch_window {
    struct cache_span reservation;
    struct list link;
};

/* Windows that follow one another in an object, filled by one round of requests. */
struct prefetch_round {
    struct prefetcher *prefetcher;
    struct cache_object object;
    struct list link;
    struct list windows;  /* that are not begun */
    uint64_t tail, reach; /* a window can join at the tail until that is the reach */
    uint64_t first_window_bytes;

    /* Its thread's: */
    struct cache_fetch fetch;
    const struct cancel *stop;
};

struct prefetch_thread {
    struct prefetcher *prefetcher;
    struct worker *worker;
    bool busy;
};

struct prefetcher {
    struct shared_state *shared;
    struct os *os;
    struct cache *cache;
    struct fetcher *fetcher;
    _Atomic uint64_t bytes;

    struct mutex mutex;
    bool started;
    struct cond joined;
    struct list queued, running; /* rounds */
    struct prefetch_thread threads[THREADS];
    uint64_t failed_object;
    int64_t failed_ms;
};

static void round_free(struct prefetch_round *round)
{
    LIST_FOR_EACH (link, &round->windows) {
        struct prefetch_window *window = CONTAINER_OF(link, struct prefetch_window, link);

        cache_release(round->prefetcher->cache, &window->reservation);
        free(window);
    }
    list_remove(&round->link);
    free(round);
}

static bool is_backing_off(const struct prefetcher *prefetcher, uint64_t object)
{
    return object == prefetcher->failed_object &&
           os_now_ms(prefetcher->os) < prefetcher->failed_ms + BACK_OFF_MS;
}

/* Requires the mutex. */
static void back_off(struct prefetcher *prefetcher, uint64_t object)
{
    prefetcher->failed_object = object;
    prefetcher->failed_ms = os_now_ms(prefetcher->os);
    LIST_FOR_EACH (link, &prefetcher->queued) {
        struct prefetch_round *round = CONTAINER_OF(link, struct prefetch_round, link);

        if (round->object.id == object)
            round_free(round);
    }
}

/* A running round takes buffers in proportion to its windows, so large ones take turns. */
static struct prefetch_round *runnable(struct prefetcher *prefetcher)
{
    uint64_t running_bytes = 0;

    LIST_FOR_EACH (link, &prefetcher->running)
        running_bytes += CONTAINER_OF(link, struct prefetch_round, link)->first_window_bytes;
    if (list_is_empty(&prefetcher->queued) ||
        running_bytes >= (uint64_t)prefetcher->shared->settings.cache_bytes / 4)
        return NULL;
    return CONTAINER_OF(prefetcher->queued.next, struct prefetch_round, link);
}

/* The first idle one, so that a single stream keeps to few threads and their warm buffers. */
static void wake_a_thread(struct prefetcher *prefetcher)
{
    for (size_t i = 0; i < THREADS; i++) {
        if (!prefetcher->threads[i].busy) {
            prefetcher->threads[i].busy = true;
            worker_wake(prefetcher->threads[i].worker);
            return;
        }
    }
}

static struct prefetch_round *next_round(struct prefetch_thread *thread)
{
    struct prefetcher *prefetcher = thread->prefetcher;
    struct prefetch_round *round;

    mutex_lock(&prefetcher->mutex);
    round = runnable(prefetcher);
    thread->busy = round != NULL;
    if (round) {
        list_remove(&round->link);
        list_append(&prefetcher->running, &round->link);
        if (runnable(prefetcher))
            wake_a_thread(prefetcher);
    }
    mutex_unlock(&prefetcher->mutex);
    return round;
}

static void end_window(struct prefetch_round *round)
{
    if (round->fetch.reservation.count == 0)
        return;
    round->prefetcher->bytes += round->fetch.done - round->fetch.reservation.offset;
    cache_release(round->prefetcher->cache, &round->fetch.reservation);
}

/* Moves the fetch on to the next window. If none has come by the deadline, none can join later. */
static bool begin_window(struct prefetch_round *round, int64_t deadline_ms)
{
    struct prefetcher *prefetcher = round->prefetcher;
    struct list *link;

    end_window(round);
    mutex_lock(&prefetcher->mutex);
    while (list_is_empty(&round->windows) && round->tail < round->reach &&
           os_now_ms(prefetcher->os) < deadline_ms && !cancelled(round->stop))
        cond_wait_until(&prefetcher->joined, &prefetcher->mutex,
                        os_now_ms(prefetcher->os) + CANCEL_POLL_MS);
    link = list_take_first(&round->windows);
    if (link) {
        struct prefetch_window *window = CONTAINER_OF(link, struct prefetch_window, link);

        round->fetch.reservation = window->reservation;
        free(window);
    } else {
        round->reach = round->tail;
    }
    round->fetch.reach = round->reach;
    mutex_unlock(&prefetcher->mutex);
    return round->fetch.reservation.count > 0;
}

static bool await_window(struct cache_fetch *fetch)
{
    struct prefetch_round *round = CONTAINER_OF(fetch, struct prefetch_round, fetch);

    return begin_window(round, os_now_ms(round->prefetcher->os) + WINDOW_WAIT_MS);
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct prefetch_thread *thread = context;
    struct prefetcher *prefetcher = thread->prefetcher;
    struct object_io io = volume_io(prefetcher->shared, stop);
    struct prefetch_round *round = next_round(thread);
    struct error err = { 0 };
    int rc = 0;

    if (!round)
        return WORKER_IDLE;
    round->stop = stop;
    round->fetch.next_reservation = await_window;
    while (rc == 0 && begin_window(round, 0))
        rc = fetcher_run(prefetcher->fetcher, &round->fetch, &io, &err);
    if (rc < 0)
        log_debug("cannot read ahead: %s", err.message);
    mutex_lock(&prefetcher->mutex);
    if (rc < 0)
        back_off(prefetcher, round->object.id);
    end_window(round);
    round_free(round);
    mutex_unlock(&prefetcher->mutex);
    return 0;
}

static void add_window(struct prefetch_round *round, const struct cache_span *reservation)
{
    struct prefetch_window *window = xmalloc(sizeof(*window));

    window->reservation = *reservation;
    list_append(&round->windows, &window->link);
    round->tail = reservation->end;
}

/* Gives the range to the round that has asked for its start. Returns where the rest begins. */
static uint64_t join(struct list *rounds, const struct cache_object *object, uint64_t offset,
                     uint64_t end)
{
    LIST_FOR_EACH (link, rounds) {
        struct prefetch_round *round = CONTAINER_OF(link, struct prefetch_round, link);
        struct prefetcher *prefetcher = round->prefetcher;
        uint64_t until = MIN(end, round->reach);
        struct cache_span reservation;

        if (round->object.id != object->id || round->object.stamp != object->stamp ||
            round->tail < offset || round->tail >= until)
            continue;
        cond_broadcast(&prefetcher->joined);
        if (cache_reserve(prefetcher->cache, object, round->tail, until, true, &reservation) &&
            reservation.offset == round->tail) {
            add_window(round, &reservation);
            return round->tail;
        }
        /* The cache has what follows, or no room for it. */
        cache_release(prefetcher->cache, &reservation);
        round->reach = round->tail;
    }
    return offset;
}

/* They end with the windows that they have, so that a queued round need not wait while they wait
 * for more. */
static void cut_running_rounds_short(struct prefetcher *prefetcher)
{
    LIST_FOR_EACH (link, &prefetcher->running) {
        struct prefetch_round *round = CONTAINER_OF(link, struct prefetch_round, link);

        round->reach = round->tail;
    }
    cond_broadcast(&prefetcher->joined);
}

static void queue_round(struct prefetcher *prefetcher, const struct cache_span *reservation,
                        uint64_t reach)
{
    struct prefetch_round *round = xmalloc(sizeof(*round));

    *round =
        (struct prefetch_round){ .prefetcher = prefetcher,
                                 .object = reservation->object,
                                 .reach = MAX(reach, reservation->end),
                                 .first_window_bytes = reservation->end - reservation->offset };
    list_init(&round->windows);
    add_window(round, reservation);
    list_append(&prefetcher->queued, &round->link);
    if (!runnable(prefetcher))
        cut_running_rounds_short(prefetcher);
    wake_a_thread(prefetcher);
}

void prefetcher_add(struct prefetcher *prefetcher, const struct cache_object *object,
                    uint64_t offset, uint64_t end, uint64_t reach)
{
    struct cache_span reservation;

    mutex_lock(&prefetcher->mutex);
    if (prefetcher->started && !is_backing_off(prefetcher, object->id)) {
        offset = join(&prefetcher->running, object, offset, end);
        offset = join(&prefetcher->queued, object, offset, end);
        if (offset < end &&
            cache_reserve(prefetcher->cache, object, offset, end, true, &reservation))
            queue_round(prefetcher, &reservation,
                        reach > end && reservation.end >= end ? reach : 0);
    }
    mutex_unlock(&prefetcher->mutex);
}

void prefetcher_prioritize(struct prefetcher *prefetcher, const struct cache_span *span)
{
    mutex_lock(&prefetcher->mutex);
    LIST_FOR_EACH (link, &prefetcher->queued) {
        const struct prefetch_round *round = CONTAINER_OF(link, struct prefetch_round, link);
        const struct prefetch_window *first =
            CONTAINER_OF(round->windows.next, struct prefetch_window, link);

        if (round->object.id == span->object.id && first->reservation.offset < span->end &&
            span->offset < round->tail) {
            list_remove(link);
            list_append(prefetcher->queued.next, link);
        }
    }
    mutex_unlock(&prefetcher->mutex);
}

uint64_t prefetcher_bytes(struct prefetcher *prefetcher)
{
    return prefetcher->bytes;
}

struct prefetcher *prefetcher_new(struct shared_state *shared, struct cache *cache,
                                  struct fetcher *fetcher)
{
    struct prefetcher *prefetcher = xcalloc(1, sizeof(*prefetcher));

    prefetcher->shared = shared;
    prefetcher->os = shared->os;
    prefetcher->cache = cache;
    prefetcher->fetcher = fetcher;
    mutex_init(&prefetcher->mutex, shared->os, RANK_PREFETCHER);
    cond_init(&prefetcher->joined, shared->os);
    list_init(&prefetcher->queued);
    list_init(&prefetcher->running);
    return prefetcher;
}

void prefetcher_free(struct prefetcher *prefetcher)
{
    cond_destroy(&prefetcher->joined);
    mutex_destroy(&prefetcher->mutex);
    free(prefetcher);
}

void prefetcher_start(struct prefetcher *prefetcher)
{
    for (struct prefetch_thread *thread = prefetcher->threads;
         thread < prefetcher->threads + THREADS; thread++) {
        thread->prefetcher = prefetcher;
        thread->worker = worker_start(prefetcher->os, "read-ahead", step, thread);
    }
    mutex_lock(&prefetcher->mutex);
    prefetcher->started = true;
    mutex_unlock(&prefetcher->mutex);
}

void prefetcher_stop(struct prefetcher *prefetcher)
{
    if (!prefetcher->started)
        return;
    mutex_lock(&prefetcher->mutex);
    prefetcher->started = false;
    LIST_FOR_EACH (link, &prefetcher->queued)
        round_free(CONTAINER_OF(link, struct prefetch_round, link));
    mutex_unlock(&prefetcher->mutex);
    for (size_t i = 0; i < THREADS; i++)
        worker_free(prefetcher->threads[i].worker);
}
