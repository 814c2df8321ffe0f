/* What the formulas say of a scenario, without simulating it. */
#pragma once

#include "sim/scenario.h"

struct sim_forecast {
    struct repair_plan plan;
    /* Bytes a second. `rate` is the scenario's, or else the least that meets the goal; for a lazy
     * regulator it is the nominal one, and only there is `peak_rate` higher. */
    double rate, peak_rate;
    double cycle_ms;
    double mttdl_years;
    bool goal_met;
    double burst_ms; /* of reactive repair: how long one node's failure keeps it busy */
};

/* Where no rate meets the goal, the forecast is for a repair of everything in a day or so. */
struct sim_forecast sim_forecast(const struct sim_scenario *scenario);

/* The MTTDL with `rate` as the fixed rate or the cap. It is a lower bound, but for reactive
 * repair an estimate. */
double sim_mttdl_years(const struct sim_scenario *scenario, const struct repair_plan *plan,
                       double rate);

/* How long a whole object can go without repair until its chance of being lost is `risk`. */
double sim_unrepaired_ms(const struct repair_plan *plan, double risk);

/* Single changes that would meet a goal that is missed; 0 where there is none. */
struct sim_remedies {
    double rate;
    uint32_t k;
    uint32_t nodes, k_for_nodes; /* a larger cluster at the same overhead */
};

struct sim_remedies sim_find_remedies(const struct sim_scenario *scenario);
