#include "volume/cache/limiter.h"

#include <errno.h>

#include "util/list.h"
#include "util/lock.h"
#include "util/mem.h"
#include "util/os.h"

#define NARROW_REQUESTS 16
#define REQUESTS_MAX 1000

/* However wide the code, one read can ask while another decodes. */
#define READS_MIN 2

struct limiter_waiter {
    struct list link;
    struct cond wake;
};

struct limiter {
    struct os *os;
    struct mutex mutex;
    struct list waiters;
    uint32_t requests, reads;
    _Atomic int64_t progress_ms;
};

struct limiter *limiter_new(struct os *os)
{
    struct limiter *limiter = xcalloc(1, sizeof(*limiter));

    limiter->os = os;
    mutex_init(&limiter->mutex, os, RANK_LEAF);
    list_init(&limiter->waiters);
    return limiter;
}

void limiter_free(struct limiter *limiter)
{
    mutex_destroy(&limiter->mutex);
    free(limiter);
}

static void wake_first(struct limiter *limiter)
{
    if (!list_is_empty(&limiter->waiters))
        cond_signal(&CONTAINER_OF(limiter->waiters.next, struct limiter_waiter, link)->wake);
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
    int64_t began_ms = os_now_ms(limiter->os), stalled_ms = 0;
    struct limiter_waiter waiter;
    int rc = 0;

    if (requests <= NARROW_REQUESTS)
        return 0;
    cond_init(&waiter.wake, limiter->os);
    mutex_lock(&limiter->mutex);
    list_append(&limiter->waiters, &waiter.link);
    while (rc == 0 && !may_enter(limiter, &waiter, requests)) {
        cond_wait_until(&waiter.wake, &limiter->mutex, os_now_ms(limiter->os) + CANCEL_POLL_MS);
        stalled_ms = os_now_ms(limiter->os) - MAX(began_ms, limiter->progress_ms);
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
    mutex_unlock(&limiter->mutex);
    cond_destroy(&waiter.wake);
    return rc;
}

void limiter_note_progress(struct limiter *limiter)
{
    limiter->progress_ms = os_now_ms(limiter->os);
}

void limiter_leave(struct limiter *limiter, uint32_t requests)
{
    if (requests <= NARROW_REQUESTS)
        return;
    mutex_lock(&limiter->mutex);
    limiter->requests -= requests;
    limiter->reads--;
    wake_first(limiter);
    mutex_unlock(&limiter->mutex);
}
