#include "sim/scenario.h"

#include "util/clock.h"

#define SMALL_CODE_LOST_AFTER_MS (30 * MINUTE_MS)

const char *const sim_policy_names[SIM_POLICY_COUNT] = { "fixed", "regulated", "reactive" };

struct sim_scenario sim_scenario_default(uint32_t nodes, uint32_t k)
{
    return (struct sim_scenario){
        .nodes = nodes,
        .n = nodes,
        .k = k,
        .domain_size = 1,
        .node_bytes = 0x1p50,
        .node_life_ms = 3 * YEAR_MS,
        .surge_ms = YEAR_MS,
        .surge_period_ms = 10 * YEAR_MS,
        .transient_median_ms = MINUTE_MS,
        .policy = SIM_FIXED,
        .goal_years = PLAN_DEFAULT_GOAL_YEARS,
        .seed = 1,
    };
}

void sim_scenario_choose_code(struct sim_scenario *scenario)
{
    if (scenario->daemon)
        scenario->extra_symbols = scenario->n > PLAN_REED_SOLOMON_NODES ? PLAN_RAPTORQ_EXTRA : 0;
}

struct sim_scenario sim_scenario_small(const struct sim_scenario *scenario, uint32_t n, uint32_t k)
{
    struct sim_scenario small = *scenario;

    small.n = n;
    small.k = k;
    small.policy = SIM_REACTIVE;
    small.daemon = false;
    small.extra_symbols = 0;
    small.objects = 0;
    small.rate = small.target = 0;
    /* A small code cannot afford a long lost_after. It gets at most what is usual for one. */
    if (small.lost_after_ms < 0 || small.lost_after_ms > SMALL_CODE_LOST_AFTER_MS)
        small.lost_after_ms = SMALL_CODE_LOST_AFTER_MS;
    return small;
}

struct repair_plan sim_scenario_plan(const struct sim_scenario *scenario)
{
    const struct plan_request request = {
        .n = scenario->n,
        .k = scenario->k,
        .extra_symbols = scenario->extra_symbols,
        .largest_domain = sim_slots_per_domain(scenario),
        .node_life_ms = scenario->node_life_ms,
        .goal_years = scenario->goal_years,
        .lost_after_ms = scenario->lost_after_ms,
    };
    struct repair_plan plan = plan_make(&request);

    if (scenario->target > 0 && scenario->target < plan.limit)
        plan_set_target(&plan, scenario->target);
    return plan;
}

double sim_data_bytes(const struct sim_scenario *scenario)
{
    return scenario->node_bytes * scenario->nodes / scenario->n * scenario->k;
}

uint32_t sim_group_count(const struct sim_scenario *scenario)
{
    if (scenario->policy != SIM_REACTIVE)
        return 1;
    return SIM_GROUPS_PER_NODE * scenario->nodes / scenario->n;
}

uint32_t sim_slots_per_domain(const struct sim_scenario *scenario)
{
    return (uint32_t)div_round_up((uint64_t)scenario->n * scenario->domain_size, scenario->nodes);
}

double sim_rate_for_cycle(const struct sim_scenario *scenario, double cycle_ms)
{
    return sim_data_bytes(scenario) * SECOND_MS / cycle_ms;
}

double sim_cycle_for_rate(const struct sim_scenario *scenario, double rate)
{
    return sim_data_bytes(scenario) * SECOND_MS / rate;
}
