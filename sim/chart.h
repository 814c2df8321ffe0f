/* The points of liquidsim's charts. */
#pragma once

#include "sim/options.h"
#include "sim/report.h"

#define SIM_MAX_SERIES 12

/* x and y are days and bytes a second for the rate; a place from 0 (back) to 1 (front) and
 * fragments left for the queue; bytes a second and years for the MTTDL. */
struct sim_series {
    enum sim_chart chart;
    char name[80];
    enum {
        SIM_STEPS,
        SIM_CURVE,
        SIM_LEVEL, /* a line to compare with */
        SIM_MARK,
    } shape;
    struct sim_point *points;
    size_t count, capacity;
};

struct sim_charts {
    struct sim_series series[SIM_MAX_SERIES];
    size_t count;
};

/* How much time the rate chart covers. */
double sim_window_ms(const struct sim_options *options);

/* `result` is NULL for a plan. */
void sim_charts_make(const struct sim_options *options, const struct sim_result *result,
                     struct sim_charts *charts);
void sim_charts_free(struct sim_charts *charts);

void sim_charts_print_csv(const struct sim_charts *charts);
