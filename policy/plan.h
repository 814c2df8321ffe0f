/* Works out how lazily a code can be repaired and still meet a durability goal.
 *
 * All of policy/ and sim/ use these words, as liquidfs-repair(7) does:
 *
 *   tolerance  How many missing fragments an object survives.
 *   limit      How many repair is willing to risk: the tolerance, less one failure domain.
 *   target     How many an object typically lacks when it is repaired.
 *   cycle      The time in which repair gets through every object once.
 *   cohort     The objects of a group that lack the same number of fragments.
 *   timer      The wait of lost_after, before a silent node is declared lost.
 *   bound      A lower bound on the mean time to data loss.
 *   nominal    Said of the cycle or rate while nodes fail just as often as expected. */
#pragma once

#include "policy/sharing.h"

#define PLAN_DEFAULT_GOAL_YEARS 1e7
#define PLAN_REED_SOLOMON_NODES 32 /* wider groups default to RaptorQ */
#define PLAN_RAPTORQ_EXTRA 2       /* fragments beyond k that RaptorQ may need */
#define PLAN_CHOOSE_LOST_AFTER INT64_C(-1)

struct plan_request {
    uint32_t n, k;
    uint32_t nodes;          /* that hold the n slots; 0 means n */
    uint32_t extra_symbols;  /* PLAN_RAPTORQ_EXTRA, or 0 for Reed-Solomon */
    uint32_t largest_domain; /* slots in the largest failure domain that is not lost already */
    struct sharing sharing;  /* zeros mean a disk for each slot */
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
    /* After a quiet spell, the regulator assumes no longer a node life than this. The goal is met
     * even if nodes really live only node_life_ms. */
    double longest_life_ms;
    /* Of regulated repair. A lazy plan counts passing the limit as a loss; a prompt one counts
     * passing the tolerance, and assumes plan_assumed_pass_ms(). */
    double mttdl_years;
};

static inline double plan_slots_per_node(const struct plan_request *request)
{
    return request->nodes > 0 ? (double)request->n / request->nodes : 1;
}

/* Needs 0 < k <= n and a positive life and goal. Takes milliseconds at any n. */
struct repair_plan plan_make(const struct plan_request *request);

/* How long plan_make() assumes that it takes to repair everything at full speed. That is a day, or
 * less if nodes are so short-lived that this must be a test with time sped up. */
double plan_assumed_pass_ms(int64_t node_life_ms);

/* The bound in years under other conditions. Nodes live `life_ms`, and the regulator knows that.
 * The cap on the rate allows a cycle of `fastest_cycle_ms`. There 0 means the default cap, or for a
 * prompt plan plan_assumed_pass_ms(). */
double plan_mttdl_years(const struct repair_plan *plan, double life_ms, double fastest_cycle_ms);

/* The same for the fixed policy, when it repairs everything once in `cycle_ms`. */
double plan_fixed_mttdl_years(const struct repair_plan *plan, double life_ms, double cycle_ms);

/* Makes the plan lazy at a target between 0 and its limit, whatever the goal. */
void plan_set_target(struct repair_plan *plan, double target);
