#include "backend/object/latency.h"

#include "util/hash.h"
#include "util/lock.h"
#include "util/mem.h"
#include "util/table.h"

#define HEDGE_MIN_US (50 * MILLISECOND_US)
#define HEDGE_MAX_US SECOND_US
#define STALL_MIN_US (500 * MILLISECOND_US)
#define STALL_MAX_US (5 * SECOND_US)
#define SLOW_AFTER_US (400 * MILLISECOND_US)
#define STRAGGLER_MIN_US (1800 * MILLISECOND_US)

struct latency_tracker {
    struct mutex lock;
    int64_t mean_us, deviation_us; /* smoothed, as TCP does for its round trips */
    struct table behind;           /* by node: since when */
};

struct latency_tracker *latency_tracker_new(struct os *os)
{
    struct latency_tracker *tracker = xcalloc(1, sizeof(*tracker));

    mutex_init(&tracker->lock, os, RANK_LEAF);
    return tracker;
}

void latency_tracker_free(struct latency_tracker *tracker)
{
    void *since;

    for (size_t position = 0; (since = table_next(&tracker->behind, &position));)
        free(since);
    table_free(&tracker->behind);
    mutex_destroy(&tracker->lock);
    free(tracker);
}

void latency_observe(struct latency_tracker *tracker, int64_t latency_us)
{
    mutex_lock(&tracker->lock);
    tracker->deviation_us += (labs(latency_us - tracker->mean_us) - tracker->deviation_us) / 16;
    tracker->mean_us += (latency_us - tracker->mean_us) / 16;
    mutex_unlock(&tracker->lock);
}

/* Few answers take longer than this. */
static int64_t usual_limit_us(struct latency_tracker *tracker)
{
    int64_t limit_us;

    mutex_lock(&tracker->lock);
    limit_us = tracker->mean_us + 4 * tracker->deviation_us;
    mutex_unlock(&tracker->lock);
    return limit_us;
}

int64_t latency_hedge_us(struct latency_tracker *tracker)
{
    int64_t limit_us = usual_limit_us(tracker);

    return MIN(MAX(limit_us, HEDGE_MIN_US), HEDGE_MAX_US);
}

int64_t latency_stall_us(struct latency_tracker *tracker)
{
    int64_t limit_us = 4 * usual_limit_us(tracker);

    return MIN(MAX(limit_us, STALL_MIN_US), STALL_MAX_US);
}

bool latency_left_behind(struct latency_tracker *tracker, const struct id *node, int64_t now_us)
{
    uint64_t key = hash64(node, sizeof(*node), 0);
    int64_t *since_us;
    bool slow;

    mutex_lock(&tracker->lock);
    since_us = table_get(&tracker->behind, key);
    slow = since_us && now_us - *since_us >= SLOW_AFTER_US;
    if (!since_us)
        table_put(&tracker->behind, key, xmemdup(&now_us, sizeof(now_us)));
    mutex_unlock(&tracker->lock);
    return slow;
}

void latency_kept_up(struct latency_tracker *tracker, const struct id *node)
{
    mutex_lock(&tracker->lock);
    free(table_remove(&tracker->behind, hash64(node, sizeof(*node), 0)));
    mutex_unlock(&tracker->lock);
}

void straggler_timer_advance(struct straggler_timer *timer, int64_t waited_us, bool progress)
{
    timer->quiet_us += waited_us;
    if (progress) {
        timer->longest_us = MAX(timer->longest_us, timer->quiet_us);
        timer->quiet_us = 0;
    }
}

bool straggler_timer_expired(const struct straggler_timer *timer)
{
    return timer->quiet_us >= STRAGGLER_MIN_US + 3 * timer->longest_us;
}
