#include "backend/object/latency.h"

#include <pthread.h>

#include "util/hash.h"
#include "util/mem.h"
#include "util/table.h"

#define HEDGE_MIN_US (50 * MILLISECOND_US)
#define HEDGE_MAX_US SECOND_US
#define STALL_MIN_US (500 * MILLISECOND_US)
#define STALL_MAX_US (5 * SECOND_US)
#define SLOW_AFTER_US (400 * MILLISECOND_US)
#define VIGIL_MIN_US (1800 * MILLISECOND_US)

struct pace {
    pthread_mutex_t lock;
    int64_t mean_us, deviation_us; /* smoothed, as TCP does for its round trips */
    struct table behind;           /* by node: since when */
};

struct pace *pace_new(void)
{
    struct pace *pace = xcalloc(1, sizeof(*pace));

    pthread_mutex_init(&pace->lock, NULL);
    return pace;
}

void pace_free(struct pace *pace)
{
    void *since;

    for (size_t position = 0; (since = table_next(&pace->behind, &position));)
        free(since);
    table_free(&pace->behind);
    pthread_mutex_destroy(&pace->lock);
    free(pace);
}

void pace_observe(struct pace *pace, int64_t latency_us)
{
    pthread_mutex_lock(&pace->lock);
    pace->deviation_us += (labs(latency_us - pace->mean_us) - pace->deviation_us) / 16;
    pace->mean_us += (latency_us - pace->mean_us) / 16;
    pthread_mutex_unlock(&pace->lock);
}

/* Few answers take longer than this. */
static int64_t usual_limit_us(struct pace *pace)
{
    int64_t limit_us;

    pthread_mutex_lock(&pace->lock);
    limit_us = pace->mean_us + 4 * pace->deviation_us;
    pthread_mutex_unlock(&pace->lock);
    return limit_us;
}

int64_t pace_hedge_us(struct pace *pace)
{
    int64_t limit_us = usual_limit_us(pace);

    return MIN(MAX(limit_us, HEDGE_MIN_US), HEDGE_MAX_US);
}

int64_t pace_stall_us(struct pace *pace)
{
    int64_t limit_us = 4 * usual_limit_us(pace);

    return MIN(MAX(limit_us, STALL_MIN_US), STALL_MAX_US);
}

bool pace_left_behind(struct pace *pace, const struct id *node, int64_t now_us)
{
    uint64_t key = hash64(node, sizeof(*node), 0);
    int64_t *since_us;
    bool slow;

    pthread_mutex_lock(&pace->lock);
    since_us = table_get(&pace->behind, key);
    slow = since_us && now_us - *since_us >= SLOW_AFTER_US;
    if (!since_us)
        table_put(&pace->behind, key, xmemdup(&now_us, sizeof(now_us)));
    pthread_mutex_unlock(&pace->lock);
    return slow;
}

void pace_kept_up(struct pace *pace, const struct id *node)
{
    pthread_mutex_lock(&pace->lock);
    free(table_remove(&pace->behind, hash64(node, sizeof(*node), 0)));
    pthread_mutex_unlock(&pace->lock);
}

void vigil_pass(struct vigil *vigil, int64_t waited_us, bool progress)
{
    vigil->quiet_us += waited_us;
    if (progress) {
        vigil->longest_us = MAX(vigil->longest_us, vigil->quiet_us);
        vigil->quiet_us = 0;
    }
}

bool vigil_is_over(const struct vigil *vigil)
{
    return vigil->quiet_us >= VIGIL_MIN_US + 3 * vigil->longest_us;
}
