/* From a code and a durability goal to the way in which it is repaired. */
#pragma once

#include "util/base.h"

#define PLAN_DEFAULT_GOAL_YEARS 1e7
#define PLAN_RAPTORQ_EXTRA 2
#define PLAN_CHOOSE_LOST_AFTER INT64_C(-1)

struct plan_request {
    uint32_t n, k;
    uint32_t extra_symbols;  /* PLAN_RAPTORQ_EXTRA, or 0 for Reed-Solomon */
    uint32_t largest_domain; /* slots in the largest failure domain that is not lost already */
    int64_t node_life_ms;
    double goal_years;
    int64_t lost_after_ms; /* or PLAN_CHOOSE_LOST_AFTER */
};

struct repair_plan {
    struct plan_request request;
    uint32_t tolerance; /* missing fragments that an object survives */
    uint32_t limit;     /* the same, less the room that is kept for a domain */
    double target;      /* fragments that a repair typically rebuilds; 0 if prompt */
    bool prompt;        /* waiting would save nothing, or is not safe */
    bool goal_met;
    int64_t lost_after_ms;
    /* The time to repair everything once. If prompt, the longest that meets the goal, or 0. */
    double cycle_ms;
    double fixed_cycle_ms; /* the same for the fixed policy */
    /* The regulator believes in no longer a node life than this, and meets the goal even then. */
    double longest_life_ms;
    /* Of regulated repair. A lazy plan counts passing the limit as a loss; a prompt one counts
     * passing the tolerance, and assumes plan_assumed_pass_ms(). */
    double mttdl_years;
};

/* Needs 0 < k <= n and a positive life and goal. Takes milliseconds at any n. */
struct repair_plan plan_make(const struct plan_request *request);

/* What plan_make() takes a repair of everything at full speed to last: a day, unless nodes are so
 * short-lived that time must have been sped up. */
double plan_assumed_pass_ms(int64_t node_life_ms);

/* The bound in years under other conditions: nodes that live `life_ms`, which the regulator knows,
 * and a cap that allows a repair of everything in `fastest_cycle_ms`. 0 means the default cap, or
 * for a prompt plan the assumed pass. */
double plan_mttdl_years(const struct repair_plan *plan, double life_ms, double fastest_cycle_ms);

/* The same for the fixed policy, when it repairs everything once in `cycle_ms`. */
double plan_fixed_mttdl_years(const struct repair_plan *plan, double life_ms, double cycle_ms);

/* Makes the plan lazy at a target between 0 and its limit, whatever the goal. */
void plan_set_target(struct repair_plan *plan, double target);
