#include "sim/failures.h"

#include <math.h>

#define TRANSIENT_SHAPE 1.1

static uint32_t domain_count(const struct sim_scenario *scenario)
{
    return (uint32_t)div_round_up(scenario->nodes, scenario->domain_size);
}

static void set_surge(struct sim_failures *failures, bool surging)
{
    const struct sim_scenario *scenario = failures->scenario;
    int64_t span_ms = surging ? scenario->surge_ms : scenario->surge_period_ms - scenario->surge_ms;
    double usual_rate = scenario->nodes / (double)scenario->node_life_ms;

    failures->surging = surging;
    failures->change_ms =
        scenario->surge_factor > 0 ? failures->now_ms + (double)span_ms : INFINITY;
    failures->node_rate = surging ? usual_rate * scenario->surge_factor : usual_rate;
    failures->transient_rate = usual_rate * scenario->transients_per_failure;
    failures->mean_gap_ms =
        1 / (failures->node_rate + failures->domain_rate + failures->transient_rate);
}

void sim_failures_init(struct sim_failures *failures, const struct sim_scenario *scenario,
                       int64_t lost_after_ms)
{
    *failures = (struct sim_failures){
        .scenario = scenario,
        .timer = { .lost_after_ms = lost_after_ms, .quorum = scenario->k, .max_gap_ms = INT64_MAX },
        .rng = { scenario->seed },
    };
    if (scenario->domain_life_ms > 0)
        failures->domain_rate = domain_count(scenario) / (double)scenario->domain_life_ms;
    sim_failures_restart(failures);
}

void sim_failures_restart(struct sim_failures *failures)
{
    failures->now_ms = 0;
    set_surge(failures, false);
}

double sim_failures_delay_ms(const struct sim_failures *failures)
{
    const struct node_timer fresh = { 0 };

    return (double)timer_remaining_ms(&failures->timer, &fresh);
}

/* Draws a log-logistic duration. The other nodes are taken to answer meanwhile. */
static bool outage_outlasts_timer(struct sim_failures *failures)
{
    const struct sim_scenario *scenario = failures->scenario;
    double u = rng_unit(&failures->rng);
    double span_ms = (double)scenario->transient_median_ms * pow(u / (1 - u), 1 / TRANSIENT_SHAPE);
    struct node_timer timer = { 0 };

    timer_note_silence(&failures->timer, &timer, scenario->nodes - 1,
                       (int64_t)fmin(span_ms, 0x1p62));
    return timer_judge(&failures->timer, &timer) == TIMER_LOST;
}

/* Moves the clock to the next failure. Gaps are exponential, so one that crosses a change of rate
 * can be drawn again from that change. */
static void pass_gap(struct sim_failures *failures)
{
    for (;;) {
        failures->now_ms -= log(rng_unit(&failures->rng)) * failures->mean_gap_ms;
        if (failures->now_ms < failures->change_ms)
            return;
        failures->now_ms = failures->change_ms;
        set_surge(failures, !failures->surging);
    }
}

struct sim_failure sim_failures_next(struct sim_failures *failures)
{
    const struct sim_scenario *scenario = failures->scenario;
    struct sim_failure failure = { .count = 1 };
    double kind;

    pass_gap(failures);
    failure.at_ms = failures->now_ms;
    failure.first_node = (uint32_t)rng_below(&failures->rng, scenario->nodes);
    if (failures->domain_rate + failures->transient_rate == 0)
        return failure;

    kind = rng_unit(&failures->rng) / failures->mean_gap_ms;
    if (kind < failures->domain_rate) {
        failure.first_node =
            (uint32_t)rng_below(&failures->rng, domain_count(scenario)) * scenario->domain_size;
        failure.count = MIN(scenario->domain_size, scenario->nodes - failure.first_node);
    } else if (kind < failures->domain_rate + failures->transient_rate) {
        failure.count = outage_outlasts_timer(failures);
    }
    return failure;
}
