/* What a simulation needs of a repair policy. */
#pragma once

#include "sim/damage.h"
#include "sim/meter.h"
#include "sim/scenario.h"

/* A node's slot in one group. */
struct sim_slot {
    uint32_t group, slot;
};

struct sim_repairer {
    /* Repairs from `now_ms` to `until_ms`, and tells the meter. */
    void (*advance)(struct sim_repairer *self, double now_ms, double until_ms);
    /* Brings a group's `done` up to now. Its counts are always current. */
    void (*update_progress)(struct sim_repairer *self, uint32_t group, double now_ms);
    /* The node with these slots is declared lost. */
    void (*node_lost)(struct sim_repairer *self, const struct sim_slot *slots, size_t count,
                      double now_ms);
    /* All groups were made whole. With `new_clock`, time starts at 0 again. */
    void (*reset)(struct sim_repairer *self, bool new_clock);
    void (*free)(struct sim_repairer *self);
};

/* Each borrows its arguments, and sets the groups' `round`. */

/* One group at the pace of the daemon's regulator, fixed or regulated. */
struct sim_repairer *sim_lazy_new(const struct sim_scenario *scenario,
                                  const struct repair_plan *plan, struct damage *group,
                                  struct sim_meter *meter);

/* Many small groups, of which the most damaged repair at once. */
struct sim_repairer *sim_reactive_new(const struct sim_scenario *scenario, struct damage *groups,
                                      struct sim_meter *meter);
