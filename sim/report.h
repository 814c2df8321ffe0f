/* Results on standard output, for people or as JSON. */
#pragma once

#include "sim/options.h"
#include "sim/run.h"

void sim_report_plan(const struct sim_options *options);
void sim_report_run(const struct sim_scenario *scenario, const struct sim_result *result,
                    bool json);

/* Such as "(402, 268) regulated". */
struct sim_label {
    char text[48];
};

struct sim_label sim_label(const struct sim_scenario *scenario);
