/* A cluster, the ways in which it fails, and how it is repaired. */
#pragma once

#include "policy/plan.h"

#define SIM_MAX_NODES 32768
/* The paper's small codes: every node is in this many groups, and as many repair at once. */
#define SIM_GROUPS_PER_NODE 100

enum sim_policy {
    SIM_FIXED,
    SIM_REGULATED,
    SIM_REACTIVE,
    SIM_POLICY_COUNT,
};

extern const char *const sim_policy_names[SIM_POLICY_COUNT];

/* Unless said otherwise, 0 turns a member's feature off. */
struct sim_scenario {
    uint32_t nodes, n, k; /* n is below `nodes` only for reactive repair */
    uint32_t extra_symbols;
    uint32_t domain_size; /* at least 1; a domain is a run of consecutive nodes */
    double node_bytes;
    uint64_t objects; /* 0 for countless small ones */

    int64_t node_life_ms;
    int64_t domain_life_ms;
    double surge_factor; /* multiplies the failure rate at the end of every period */
    int64_t surge_ms, surge_period_ms;
    double transients_per_failure;
    int64_t transient_median_ms;
    double sector_life_years;
    int64_t scrub_interval_ms;

    enum sim_policy policy;
    bool daemon; /* choose lost_after and the extra symbols as a volume does */
    double rate; /* bytes a second: the fixed rate, or the cap */
    double target;
    double goal_years;
    int64_t lost_after_ms; /* may be PLAN_CHOOSE_LOST_AFTER */

    double years;
    uint64_t max_losses;
    uint64_t seed;
};

/* The paper's model, with a fixed rate that is yet to be set. */
struct sim_scenario sim_scenario_default(uint32_t nodes, uint32_t k);

/* With `daemon`, sets the extra symbols of the code that a volume of this width gets. */
void sim_scenario_choose_code(struct sim_scenario *scenario);

/* The same nodes and failures under a small Reed-Solomon code with reactive repair. */
struct sim_scenario sim_scenario_small(const struct sim_scenario *scenario, uint32_t n, uint32_t k);

/* What a volume would plan. The scenario's target replaces the plan's if it is below the limit. */
struct repair_plan sim_scenario_plan(const struct sim_scenario *scenario);

/* The user's data in a full cluster. */
double sim_data_bytes(const struct sim_scenario *scenario);

uint32_t sim_group_count(const struct sim_scenario *scenario);

/* The most that a group has in one failure domain. */
uint32_t sim_slots_per_domain(const struct sim_scenario *scenario);

/* The rate at which everything is repaired once in `cycle_ms`, and the reverse. */
double sim_rate_for_cycle(const struct sim_scenario *scenario, double cycle_ms);
double sim_cycle_for_rate(const struct sim_scenario *scenario, double rate);
