#include "volume/cache/limiter.h"

#include <errno.h>

#include "util/clock.h"
#include "util/list.h"
#include "util/mem.h"

#define NARROW_REQUESTS 16
#define REQUESTS_MAX 1000

/* However wide the code, one read can ask while another decodes. */
#define READS_MIN 2

struct limiter_waiter {
    struct list link;
    pthread_cond_t wake;
};

struct limiter {
    pthread_mutex_t mutex;
    struct list waiters;
    uint32_t requests, reads;
    _Atomic int64_t progress_ms;
};

struct limiter *limiter_new(void)
{
    struct limiter *limiter = xcalloc(1, sizeof(*limiter));

    pthread_mutex_init(&limiter->mutex, NULL);
    list_init(&limiter->waiters);
    return limiter;
}

void limiter_free(struct limiter *limiter)
{
    pthread_mutex_destroy(&limiter->mutex);
    free(limiter);
}

static void wake_first(struct limiter *limiter)
{
    if (!list_is_empty(&limiter->waiters))
        pthread_cond_signal(
            &CONTAINER_OF(limiter->waiters.next, struct limiter_waiter, link)->wake);
}

static bool may_enter(const struct limiter *limiter, const struct limiter_waiter *waiter,
                      uint32_t requests)
{
    return limiter->waiters.next == &waiter->link &&
           (limiter->reads < READS_MIN || limiter->requests + requests <= REQUESTS_MAX);
}

int limiter_enter(struct limiter *limiter, uint32_t requests, int64_t *timeout_ms,
                  const struct cancel *cancel)
{
    int64_t began_ms = clock_ms(), stalled_ms = 0;
    struct limiter_waiter waiter;
    int rc = 0;

    if (requests <= NARROW_REQUESTS)
        return 0;
    cond_init(&waiter.wake);
    pthread_mutex_lock(&limiter->mutex);
    list_append(&limiter->waiters, &waiter.link);
    while (rc == 0 && !may_enter(limiter, &waiter, requests)) {
        cond_wait_until(&waiter.wake, &limiter->mutex, clock_ms() + CANCEL_POLL_MS);
        stalled_ms = clock_ms() - MAX(began_ms, limiter->progress_ms);
        if (cancelled(cancel))
            rc = -EINTR;
        else if (stalled_ms >= *timeout_ms)
            rc = -ETIMEDOUT;
    }
    if (rc == 0) {
        limiter->requests += requests;
        limiter->reads++;
        *timeout_ms = MAX(*timeout_ms - MAX(stalled_ms, 0), MIN(*timeout_ms, SECOND_MS));
    }
    list_remove(&waiter.link);
    wake_first(limiter);
    pthread_mutex_unlock(&limiter->mutex);
    pthread_cond_destroy(&waiter.wake);
    return rc;
}

void limiter_note_progress(struct limiter *limiter)
{
    limiter->progress_ms = clock_ms();
}

void limiter_leave(struct limiter *limiter, uint32_t requests)
{
    if (requests <= NARROW_REQUESTS)
        return;
    pthread_mutex_lock(&limiter->mutex);
    limiter->requests -= requests;
    limiter->reads--;
    wake_first(limiter);
    pthread_mutex_unlock(&limiter->mutex);
}
