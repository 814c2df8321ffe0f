/* The repair rate over simulated time: its mean, its percentiles, and a stretch of it in full. */
#pragma once

#include "util/base.h"

struct sim_point {
    double x, y;
};

enum sim_weight {
    SIM_BY_TIME,
    SIM_BY_BYTES,
    SIM_WEIGHT_COUNT,
};

struct sim_meter;

/* Steps are kept from `from_ms` for `span_ms`, up to a bounded number. */
struct sim_meter *sim_meter_new(double from_ms, double span_ms);
void sim_meter_free(struct sim_meter *meter);

/* The next `span_ms` pass at this finite rate, in bytes a second. */
void sim_meter_add(struct sim_meter *meter, double rate, double span_ms);

double sim_meter_mean(struct sim_meter *meter);

/* The rate that was not exceeded for `share` of the time or of the bytes, to within 0.4%. */
double sim_meter_percentile(struct sim_meter *meter, enum sim_weight weight, double share);

/* Each point is a time in ms from `from_ms`, and the rate from then on. The meter owns them. */
const struct sim_point *sim_meter_steps(struct sim_meter *meter, size_t *count);
