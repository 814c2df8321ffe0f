#include "policy/regulator.h"

#include <math.h>

#include "policy/curve.h"
#include "util/clock.h"

/* The shortest cycle that any cohort needs. A cohort is judged by its last object, which waits
 * longest. The more fragments it lacks, the fewer of the latest failures go into its estimate of a
 * node's life, so the sooner it reacts to a burst. */
static double regulated_cycle_ms(const struct regulator *regulator,
                                 const struct repair_backlog *queue, int64_t now_ms)
{
    const struct repair_plan *plan = regulator->plan;
    const struct curve curve = curve_make(plan->request.n, plan->limit, plan->target);
    double fastest = regulator->max_rate > 0 ? 0 : curve.nominal / CURVE_DEFAULT_PEAK;
    double ahead_bytes = -queue->credit_bytes, per_byte = 1 / queue->total_bytes;
    double shortest_ms = INFINITY;
    uint32_t window = (7 * plan->limit + 3) / 6;

    if (queue->cohorts[0].missing >= plan->limit)
        return 0;
    for (size_t i = 0; i < queue->count && shortest_ms > 0; i++) {
        uint32_t missing = queue->cohorts[i].missing;
        double failures = ceil((window - missing) / plan_slots_per_node(&plan->request));
        double life_ms = estimator_life_ms(regulator->estimator, (uint32_t)failures, now_ms);
        double ahead, cycle_ms;

        life_ms = MIN(life_ms, plan->longest_life_ms);
        ahead_bytes += queue->cohorts[i].bytes;
        ahead = MIN(MAX(ahead_bytes * per_byte, 0), 1);
        if (!curve_may_be_below(&curve, missing, ahead, shortest_ms / life_ms))
            continue;
        cycle_ms = fmax(curve_cycle(&curve, missing, ahead), fastest) * life_ms;
        shortest_ms = MIN(shortest_ms, cycle_ms);
    }
    return shortest_ms;
}

static double wanted_rate(const struct regulator *regulator, const struct repair_backlog *queue,
                          int64_t now_ms)
{
    double cycle_ms;

    if (regulator->fixed && regulator->fixed_rate > 0)
        return regulator->fixed_rate;
    if (regulator->plan->prompt || queue->total_bytes <= 0)
        return INFINITY;
    cycle_ms = regulator->fixed ? regulator->plan->fixed_cycle_ms
                                : regulated_cycle_ms(regulator, queue, now_ms);
    return cycle_ms > 0 ? queue->total_bytes * SECOND_MS / cycle_ms : INFINITY;
}

struct repair_pace regulator_pace(const struct regulator *regulator,
                                  const struct repair_backlog *queue, int64_t now_ms)
{
    const struct repair_plan *plan = regulator->plan;
    struct repair_pace pace = { 0 };

    if (queue->count == 0)
        return pace;
    pace.bytes_per_second = wanted_rate(regulator, queue, now_ms);
    if (regulator->max_rate > 0)
        pace.bytes_per_second = MIN(pace.bytes_per_second, regulator->max_rate);
    pace.urgent = queue->cohorts[0].missing >= (plan->target + plan->limit) / 2;
    return pace;
}

double regulator_earn(const struct repair_backlog *queue, const struct repair_pace *pace,
                      int64_t elapsed_ms)
{
    double credit_bytes = queue->credit_bytes, queued_bytes = 0;

    for (size_t i = 0; i < queue->count; i++)
        queued_bytes += queue->cohorts[i].bytes;
    /* Full speed needs no credit, and must leave none for the time after it. */
    if (elapsed_ms > 0 && isfinite(pace->bytes_per_second))
        credit_bytes += pace->bytes_per_second * (double)elapsed_ms / SECOND_MS;
    return fmin(fmax(credit_bytes, 0), queued_bytes);
}

int64_t regulator_wait_ms(const struct repair_backlog *queue, const struct repair_pace *pace,
                          double bytes)
{
    double wait_ms;

    if (queue->credit_bytes >= bytes)
        return 0;
    if (pace->bytes_per_second <= 0)
        return INT64_MAX;
    wait_ms = ceil((bytes - queue->credit_bytes) * SECOND_MS / pace->bytes_per_second);
    return wait_ms < 0x1p62 ? (int64_t)wait_ms : INT64_MAX;
}
