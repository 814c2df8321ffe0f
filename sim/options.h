/* liquidsim's command line. */
#pragma once

#include "policy/layout.h"
#include "sim/scenario.h"
#include "util/error.h"
#include "util/wire.h"

enum sim_chart {
    SIM_CHART_RATE,
    SIM_CHART_QUEUE,
    SIM_CHART_MTTDL,
    SIM_CHART_COUNT,
};

extern const char *const sim_chart_names[SIM_CHART_COUNT];

struct sim_options {
    bool run; /* or else plan */
    struct sim_scenario scenario;
    bool json, csv;
    bool plain; /* for an owner: odds in place of the MTTDL, and only a goal that was given */
    bool goal_is_given;
    const char *plot; /* points into argv */
    bool charts[SIM_CHART_COUNT];
    int64_t window_ms;
    uint32_t versus_n, versus_k; /* a small code to draw beside the scenario's, or 0 */

    /* For a plan of these disks, in place of the scenario's nodes. */
    char *const *sizes; /* points into argv */
    size_t size_count;
    struct survive survive;
};

/* Appends the options that stand for a volume: names and values in turn, each ended by a NUL. */
typedef int sim_volume_fn(const char *target, struct buffer *words, struct error *err);

/* `describe` may be NULL. Returns 0 with a scenario that is fit to plan or run, or an exit status
 * after a message. */
int sim_parse_options(int argc, char **argv, sim_volume_fn *describe, struct sim_options *options);
