/* How far a count of rare events can be trusted. */
#pragma once

#include "util/base.h"

struct sim_interval {
    double low, high;
};

/* The exact 95% confidence interval for the mean of a Poisson count. */
struct sim_interval sim_poisson_interval(uint64_t count);
