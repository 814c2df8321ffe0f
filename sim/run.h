/* A simulation. It starts from perfect repair, and returns there after each loss. */
#pragma once

#include "sim/meter.h"
#include "sim/scenario.h"

struct sim_result {
    struct repair_plan plan;
    double years; /* fewer than asked for if max_losses was reached */
    uint64_t losses;
    uint64_t node_losses; /* nodes that the timer gave up */
    struct sim_meter *meter;
    /* The share of the data that lacked 0 to n fragments: at the end of the window, and when an
     * object first lacked `most_missing`. */
    double *shares, *worst_shares;
    uint32_t most_missing;
};

/* The same scenario gives the same result. The meter keeps the steps of `window_ms`, which begins
 * one node life in if the run is long enough. A long run shows its progress. */
struct sim_result sim_run(const struct sim_scenario *scenario, double window_ms);
void sim_result_free(struct sim_result *result);

/* Years divided by one more than the losses, as in the paper. */
double sim_result_mttdl_years(const struct sim_result *result);
