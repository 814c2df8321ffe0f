/* How long nodes live, judged by the intervals between their latest failures. */
#pragma once

#include "util/base.h"

#define ESTIMATOR_HISTORY 1024

/* Set the first two members and zero the rest. To restore a history, add its times again. */
struct estimator {
    uint32_t nodes;       /* how many nodes the failures came from */
    int64_t node_life_ms; /* stands in for history that does not exist yet */
    uint32_t count;
    int64_t failed_at_ms[ESTIMATOR_HISTORY]; /* the newest first */
};

/* Records a failure, and forgets the oldest if need be. A time before the newest counts as that. */
void estimator_add(struct estimator *estimator, int64_t now_ms);

/* The mean life of a node, by the last `intervals` (at least 1) between failures. The time since
 * the newest failure replaces the oldest interval once it is longer than that. So the estimate
 * recovers after a burst of failures. It is 0 if they all happened just now. */
static inline double estimator_life_ms(const struct estimator *estimator, uint32_t intervals,
                                       int64_t now_ms)
{
    const int64_t *at = estimator->failed_at_ms;
    uint32_t wanted = MIN(intervals, ESTIMATOR_HISTORY - 1), known;
    double assumed_ms = (double)estimator->node_life_ms, closed_ms, open_ms;

    if (estimator->count == 0)
        return assumed_ms;
    known = MIN(wanted, estimator->count - 1);
    closed_ms = (double)(at[0] - at[known]) * estimator->nodes + (wanted - known) * assumed_ms;
    known = MIN(wanted, estimator->count);
    open_ms = (double)(now_ms - at[known - 1]) * estimator->nodes + (wanted - known) * assumed_ms;
    return MAX(closed_ms, open_ms) / wanted;
}
