/* Draws a cluster's random failures, in order of time. */
#pragma once

#include "policy/timer.h"
#include "sim/scenario.h"
#include "util/rng.h"

/* Nodes that go silent at one instant, and stay so until the timer has given them up. */
struct sim_failure {
    double at_ms;
    uint32_t first_node, count;
};

struct sim_failures {
    const struct sim_scenario *scenario;
    struct timer_policy timer;
    struct rng rng;
    bool surging;
    double now_ms, change_ms;                      /* when the surge next begins or ends */
    double node_rate, domain_rate, transient_rate; /* of the whole cluster, per ms */
    double mean_gap_ms;
};

void sim_failures_init(struct sim_failures *failures, const struct sim_scenario *scenario,
                       int64_t lost_after_ms);

/* Sets the clock back to 0 and goes on with new draws. */
void sim_failures_restart(struct sim_failures *failures);

/* The next failure, or one of no nodes: an outage that ended before the timer did. */
struct sim_failure sim_failures_next(struct sim_failures *failures);

/* How long after a failure its nodes are declared lost. */
double sim_failures_delay_ms(const struct sim_failures *failures);
