#include "volume/cache/limiter.h"

#include <errno.h>

#include "util/clock.h"
#include "util/list.h"
#include "util/mem.h"

#define NARROW_REQUESTS 16
#define REQUESTS_MAX 1000

/* However wide the code, one read can ask while another decodes. */
#define READS_MIN 2

struct waiter {
    struct list link;
    pthread_cond_t turn;
};

struct gate {
    pthread_mutex_t mutex;
    struct list waiters;
    uint32_t requests, reads;
    _Atomic int64_t moved_ms;
};

struct gate *gate_new(void)
{
    struct gate *gate = xcalloc(1, sizeof(*gate));

    pthread_mutex_init(&gate->mutex, NULL);
    list_init(&gate->waiters);
    return gate;
}

void gate_free(struct gate *gate)
{
    pthread_mutex_destroy(&gate->mutex);
    free(gate);
}

static void wake_first(struct gate *gate)
{
    if (!list_is_empty(&gate->waiters))
        pthread_cond_signal(&CONTAINER_OF(gate->waiters.next, struct waiter, link)->turn);
}

static bool may_pass(const struct gate *gate, const struct waiter *waiter, uint32_t requests)
{
    return gate->waiters.next == &waiter->link &&
           (gate->reads < READS_MIN || gate->requests + requests <= REQUESTS_MAX);
}

int gate_enter(struct gate *gate, uint32_t requests, int64_t *timeout_ms,
               const struct cancel *cancel)
{
    int64_t began_ms = clock_ms(), still_ms = 0;
    struct waiter waiter;
    int rc = 0;

    if (requests <= NARROW_REQUESTS)
        return 0;
    cond_init(&waiter.turn);
    pthread_mutex_lock(&gate->mutex);
    list_append(&gate->waiters, &waiter.link);
    while (rc == 0 && !may_pass(gate, &waiter, requests)) {
        cond_wait_until(&waiter.turn, &gate->mutex, clock_ms() + CANCEL_POLL_MS);
        still_ms = clock_ms() - MAX(began_ms, gate->moved_ms);
        if (cancelled(cancel))
            rc = -EINTR;
        else if (still_ms >= *timeout_ms)
            rc = -ETIMEDOUT;
    }
    if (rc == 0) {
        gate->requests += requests;
        gate->reads++;
        *timeout_ms = MAX(*timeout_ms - MAX(still_ms, 0), MIN(*timeout_ms, SECOND_MS));
    }
    list_remove(&waiter.link);
    wake_first(gate);
    pthread_mutex_unlock(&gate->mutex);
    pthread_cond_destroy(&waiter.turn);
    return rc;
}

void gate_moved(struct gate *gate)
{
    gate->moved_ms = clock_ms();
}

void gate_leave(struct gate *gate, uint32_t requests)
{
    if (requests <= NARROW_REQUESTS)
        return;
    pthread_mutex_lock(&gate->mutex);
    gate->requests -= requests;
    gate->reads--;
    wake_first(gate);
    pthread_mutex_unlock(&gate->mutex);
}
