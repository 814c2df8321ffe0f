#include "sim/forecast.h"

#include <math.h>

#include "policy/bound.h"
#include "policy/curve.h"
#include "util/clock.h"

#define SHORTEST_CYCLE_MS 1e-3
#define PRECISION 1e-6

/* How many groups can lose data independently, if the loss of `fatal` nodes does that. In a small
 * cluster that is fewer than all, because groups share the same sets of nodes. */
static double distinct_groups(const struct sim_scenario *scenario, uint32_t fatal)
{
    double sets = 1;

    for (uint32_t i = 0; i < fatal; i++)
        sets *= (double)(scenario->nodes - i) / (scenario->n - i);
    return fmin(sim_group_count(scenario), sets);
}

static double burst_ms(const struct sim_scenario *scenario, double rate)
{
    return sim_cycle_for_rate(scenario, rate) * scenario->n / scenario->nodes;
}

/* A burst is the repair work that one node's failure causes. A group stays damaged for lost_after
 * and one burst. If it lacks only one fragment, it also waits for earlier bursts, as in an M/D/1
 * queue. If it lacks more, it goes first. When bursts come faster than they end, repair is in
 * effect lazy, with one cycle through all the groups. */
static double reactive_years(const struct sim_scenario *scenario, const struct repair_plan *plan,
                             double rate)
{
    double life_ms = (double)scenario->node_life_ms, timer_ms = (double)plan->lost_after_ms;
    double burst = burst_ms(scenario, rate), load = burst * scenario->nodes / life_ms;
    double lives = bound_fixed(scenario->n, plan->tolerance,
                               (timer_ms + sim_cycle_for_rate(scenario, rate)) / life_ms);

    if (load < 1) {
        double wait_ms = load * burst / (2 * (1 - load)), exposed_ms = timer_ms + burst;

        lives = fmax(lives, bound_fixed(scenario->n, plan->tolerance, exposed_ms / life_ms) /
                                (1 + plan->tolerance * wait_ms / exposed_ms));
    }
    return lives * (life_ms / YEAR_MS) / distinct_groups(scenario, plan->tolerance + 1);
}

double sim_mttdl_years(const struct sim_scenario *scenario, const struct repair_plan *plan,
                       double rate)
{
    double life_ms = (double)scenario->node_life_ms, cycle_ms = sim_cycle_for_rate(scenario, rate);

    if (scenario->policy == SIM_REACTIVE)
        return reactive_years(scenario, plan, rate);
    if (scenario->policy == SIM_FIXED)
        return plan_fixed_mttdl_years(plan, life_ms, cycle_ms);
    return plan_mttdl_years(plan, life_ms, cycle_ms);
}

struct cycle_search {
    const struct sim_scenario *scenario;
    const struct repair_plan *plan;
};

static bool cycle_meets_goal(double cycle_ms, const void *context)
{
    const struct cycle_search *search = context;
    double rate = sim_rate_for_cycle(search->scenario, cycle_ms);

    return sim_mttdl_years(search->scenario, search->plan, rate) >= search->scenario->goal_years;
}

/* The least fixed rate or cap that meets the goal, or 0. */
static double least_rate(const struct sim_scenario *scenario, const struct repair_plan *plan)
{
    const struct cycle_search search = { scenario, plan };
    double longest_ms = (double)scenario->node_life_ms *
                        curve_cycle_for_loss(scenario->n, scenario->n - scenario->k);

    if (!cycle_meets_goal(SHORTEST_CYCLE_MS, &search))
        return 0;
    return sim_rate_for_cycle(scenario, bound_search(cycle_meets_goal, &search, SHORTEST_CYCLE_MS,
                                                     longest_ms, PRECISION));
}

static void forecast_lazy_regulator(const struct sim_scenario *scenario, struct sim_forecast *out)
{
    out->rate = sim_rate_for_cycle(scenario, out->plan.cycle_ms);
    out->peak_rate = out->rate * CURVE_DEFAULT_PEAK;
    out->mttdl_years = out->plan.mttdl_years;
    if (scenario->rate > 0) {
        out->rate = fmin(out->rate, scenario->rate);
        out->peak_rate = scenario->rate;
        out->mttdl_years = sim_mttdl_years(scenario, &out->plan, scenario->rate);
    }
}

static void forecast_one_rate(const struct sim_scenario *scenario, struct sim_forecast *out)
{
    out->rate = scenario->rate;
    /* A volume does not count on a rate beyond the one that its plan assumes. */
    if (out->rate == 0 && (out->plan.goal_met || !scenario->daemon))
        out->rate = least_rate(scenario, &out->plan);
    if (out->rate == 0)
        out->rate = sim_rate_for_cycle(scenario, plan_assumed_pass_ms(scenario->node_life_ms));
    out->peak_rate = out->rate;
    out->mttdl_years = sim_mttdl_years(scenario, &out->plan, out->rate);
}

struct sim_forecast sim_forecast(const struct sim_scenario *scenario)
{
    struct sim_forecast out = { .plan = sim_scenario_plan(scenario) };

    if (scenario->policy == SIM_REGULATED && !out.plan.prompt)
        forecast_lazy_regulator(scenario, &out);
    else
        forecast_one_rate(scenario, &out);
    out.cycle_ms = sim_cycle_for_rate(scenario, out.rate);
    out.goal_met = out.mttdl_years >= scenario->goal_years;
    if (scenario->policy == SIM_REACTIVE)
        out.burst_ms = burst_ms(scenario, out.rate);
    return out;
}

struct risk_search {
    const struct repair_plan *plan;
    double risk;
};

static bool risk_is_below(double time, const void *context)
{
    const struct risk_search *search = context;

    return bound_loss_chance(search->plan->request.n, search->plan->tolerance, time) <=
           search->risk;
}

double sim_unrepaired_ms(const struct repair_plan *plan, double risk)
{
    const struct risk_search search = { plan, risk };

    return bound_search(risk_is_below, &search, 1e-20, 100, PRECISION) *
           (double)plan->request.node_life_ms;
}

static bool k_meets_goal(double k, const void *context)
{
    struct sim_scenario scenario = *(const struct sim_scenario *)context;

    scenario.k = (uint32_t)k;
    return sim_forecast(&scenario).goal_met;
}

static struct sim_scenario grown(const struct sim_scenario *scenario, uint32_t nodes)
{
    struct sim_scenario larger = *scenario;

    larger.nodes = larger.n = nodes;
    larger.k = (uint32_t)((uint64_t)scenario->k * nodes / scenario->n);
    sim_scenario_choose_code(&larger);
    return larger;
}

/* Not a bisection: rounding and the change of code make some sizes worse than smaller ones. */
static void find_larger_cluster(const struct sim_scenario *scenario, struct sim_remedies *remedies)
{
    for (uint32_t nodes = scenario->nodes + 1; nodes <= SIM_MAX_NODES; nodes += 1 + nodes / 16) {
        struct sim_scenario larger = grown(scenario, nodes);

        if (sim_forecast(&larger).goal_met) {
            remedies->nodes = nodes;
            remedies->k_for_nodes = larger.k;
            return;
        }
    }
}

struct sim_remedies sim_find_remedies(const struct sim_scenario *scenario)
{
    const struct repair_plan plan = sim_scenario_plan(scenario);
    struct sim_remedies remedies = { .rate = least_rate(scenario, &plan) };

    if (k_meets_goal(1, scenario))
        remedies.k =
            (uint32_t)bound_search(k_meets_goal, scenario, 1, scenario->k, 0.25 / scenario->k);
    /* At a given rate or target, more nodes only bring more to repair. */
    if (scenario->policy != SIM_REACTIVE && scenario->rate == 0 && scenario->target == 0)
        find_larger_cluster(scenario, &remedies);
    return remedies;
}
