/* Which nodes make up which group. */
#pragma once

#include "sim/repairer.h"
#include "util/rng.h"

/* Node i has slots[first[i]] up to slots[first[i + 1]]. */
struct sim_placement {
    uint32_t *first;
    struct sim_slot *slots;
};

/* Groups are random, but load the nodes evenly and take no more than their share of a domain. */
struct sim_placement sim_placement_make(const struct sim_scenario *scenario, struct rng *rng);
void sim_placement_free(struct sim_placement *placement);
