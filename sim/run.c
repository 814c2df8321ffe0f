#include "sim/run.h"

#include <math.h>
#include <string.h>

#include "policy/bound.h"
#include "sim/failures.h"
#include "sim/placement.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/progress.h"

/* The clock starts again after this many node lives, before a double grows too coarse for it. */
#define STRETCH_LIVES 1e4
#define SECTOR_BYTES 4096
#define NEGLIGIBLE_RISK 1e-18
#define EVENTS_PER_PROGRESS 4096
#define PROGRESS_STEPS 10000

/* A node that has failed, and that the timer has not given up yet. */
struct silent_node {
    double until_ms;
    uint32_t node;
};

struct simulation {
    const struct sim_scenario *scenario;
    struct sim_result *result;
    struct sim_failures failures;
    struct rng rng; /* `failures` has its own, so that every code meets the same failures */
    struct sim_placement placement;
    struct damage *groups;
    uint32_t group_count;
    struct sim_repairer *repairer;

    bool *dead;
    struct silent_node *silent; /* a ring with room for every node, the earliest first */
    uint32_t first_silent, silent_count;
    double delay_ms;

    double *sector_risk; /* by missing fragments: blocks of a group that bad sectors would lose */
    double *scratch;
    double now_ms, past_ms, record_ms;
};

/* A bad sector stays until its node is replaced or a scrub finds it. */
static double *sector_risks(const struct sim_scenario *scenario, uint32_t tolerance)
{
    double *risk = xcalloc(scenario->n + 1, sizeof(*risk));
    double blocks =
        sim_data_bytes(scenario) / sim_group_count(scenario) / scenario->k / SECTOR_BYTES;
    double age_ms = (double)scenario->node_life_ms;

    if (scenario->sector_life_years == 0)
        return risk;
    if (scenario->scrub_interval_ms > 0)
        age_ms = fmin(age_ms, (double)scenario->scrub_interval_ms / 2);
    for (uint32_t missing = 0; missing <= tolerance; missing++)
        risk[missing] = blocks * bound_loss_chance(scenario->n - missing, tolerance - missing,
                                                   age_ms / YEAR_MS / scenario->sector_life_years);
    return risk;
}

static bool bad_sectors_lose_a_block(struct simulation *sim, uint32_t group)
{
    const struct damage *damage = &sim->groups[group];
    double expected = 0;

    if (sim->sector_risk[damage->exposed] < NEGLIGIBLE_RISK)
        return false;
    sim->repairer->update_progress(sim->repairer, group, sim->now_ms);
    memset(sim->scratch, 0, (damage->exposed + 1) * sizeof(*sim->scratch));
    damage_add_shares(damage, 1, sim->scratch);
    for (uint32_t missing = 0; missing <= damage->exposed; missing++)
        expected += sim->scratch[missing] * sim->sector_risk[missing];
    return rng_unit(&sim->rng) < -expm1(-expected);
}

static void record_shares(struct simulation *sim, double *shares)
{
    memset(shares, 0, (sim->scenario->n + 1) * sizeof(*shares));
    for (uint32_t group = 0; group < sim->group_count; group++) {
        sim->repairer->update_progress(sim->repairer, group, sim->now_ms);
        damage_add_shares(&sim->groups[group], 1.0 / sim->group_count, shares);
    }
}

static void make_whole(struct simulation *sim, bool new_clock)
{
    for (uint32_t group = 0; group < sim->group_count; group++)
        damage_clear(&sim->groups[group]);
    memset(sim->dead, 0, sim->scenario->nodes * sizeof(*sim->dead));
    sim->silent_count = 0;
    sim->repairer->reset(sim->repairer, new_clock);
}

/* Returns whether data is lost. */
static bool fail_node(struct simulation *sim, uint32_t node)
{
    const struct sim_placement *placement = &sim->placement;
    struct sim_result *result = sim->result;
    uint32_t nodes = sim->scenario->nodes, at = sim->first_silent + sim->silent_count;
    uint32_t most_missing = 0;
    bool lost = false;

    if (sim->dead[node])
        return false;
    sim->dead[node] = true;
    sim->silent[at < nodes ? at : at - nodes] =
        (struct silent_node){ sim->now_ms + sim->delay_ms, node };
    sim->silent_count++;

    for (uint32_t i = placement->first[node]; i < placement->first[node + 1]; i++) {
        struct sim_slot held = placement->slots[i];
        bool worse = damage_fail(&sim->groups[held.group], held.slot);

        most_missing = MAX(most_missing, sim->groups[held.group].exposed);
        if (sim->scenario->sector_life_years > 0 && worse && !lost)
            lost = bad_sectors_lose_a_block(sim, held.group);
    }
    if (most_missing > result->most_missing) {
        result->most_missing = most_missing;
        record_shares(sim, result->worst_shares);
    }
    return lost || most_missing > result->plan.tolerance;
}

static void apply_failure(struct simulation *sim, const struct sim_failure *failure)
{
    for (uint32_t i = 0; i < failure->count; i++) {
        if (fail_node(sim, failure->first_node + i)) {
            sim->result->losses++;
            make_whole(sim, false);
            return;
        }
    }
}

static void pass_time(struct simulation *sim, double until_ms)
{
    if (sim->record_ms <= until_ms) {
        sim->repairer->advance(sim->repairer, sim->now_ms, sim->record_ms);
        sim->now_ms = sim->record_ms;
        sim->record_ms = INFINITY;
        record_shares(sim, sim->result->shares);
    }
    sim->repairer->advance(sim->repairer, sim->now_ms, until_ms);
    sim->now_ms = until_ms;
}

/* Passes time, and declares the nodes lost whose timers end on the way. */
static void run_until(struct simulation *sim, double until_ms)
{
    while (sim->silent_count > 0 && sim->silent[sim->first_silent].until_ms <= until_ms) {
        struct silent_node expired = sim->silent[sim->first_silent];
        const uint32_t *first = &sim->placement.first[expired.node];

        if (++sim->first_silent == sim->scenario->nodes)
            sim->first_silent = 0;
        sim->silent_count--;
        pass_time(sim, expired.until_ms);
        sim->dead[expired.node] = false;
        sim->result->node_losses++;
        sim->repairer->node_lost(sim->repairer, sim->placement.slots + first[0],
                                 first[1] - first[0], sim->now_ms);
    }
    pass_time(sim, until_ms);
}

static bool seen_enough(const struct simulation *sim)
{
    return sim->scenario->max_losses > 0 && sim->result->losses >= sim->scenario->max_losses;
}

static void show_progress(const struct simulation *sim)
{
    const struct sim_scenario *scenario = sim->scenario;
    double share = (sim->past_ms + sim->now_ms) / YEAR_MS / scenario->years;

    if (scenario->max_losses > 0)
        share = fmax(share, (double)sim->result->losses / (double)scenario->max_losses);
    progress_show("simulating", (uint64_t)(share * PROGRESS_STEPS), PROGRESS_STEPS);
}

static void run_stretch(struct simulation *sim, double span_ms)
{
    sim->now_ms = 0;
    sim_failures_restart(&sim->failures);
    make_whole(sim, true);
    for (uint64_t events = 1; !seen_enough(sim); events++) {
        struct sim_failure failure = sim_failures_next(&sim->failures);

        if (failure.at_ms >= span_ms) {
            run_until(sim, span_ms);
            break;
        }
        if (failure.count > 0) {
            run_until(sim, failure.at_ms);
            apply_failure(sim, &failure);
        }
        if (events % EVENTS_PER_PROGRESS == 0)
            show_progress(sim);
    }
    sim->past_ms += sim->now_ms;
}

static double stretch_ms(const struct sim_scenario *scenario)
{
    double span_ms = STRETCH_LIVES * (double)scenario->node_life_ms;
    double period_ms = (double)scenario->surge_period_ms;

    return scenario->surge_factor > 0 ? ceil(span_ms / period_ms) * period_ms : span_ms;
}

static void simulation_init(struct simulation *sim, const struct sim_scenario *scenario,
                            struct sim_result *result)
{
    uint32_t count = sim_group_count(scenario);
    struct damage_slot *slots = xcalloc(count, (scenario->n + 1) * sizeof(*slots));

    *sim = (struct simulation){
        .scenario = scenario,
        .result = result,
        .rng = { ~scenario->seed },
        .groups = xcalloc(count, sizeof(struct damage)),
        .group_count = count,
        .dead = xcalloc(scenario->nodes, sizeof(bool)),
        .silent = xcalloc(scenario->nodes, sizeof(struct silent_node)),
        .sector_risk = sector_risks(scenario, result->plan.tolerance),
        .scratch = xcalloc(scenario->n + 1, sizeof(double)),
    };
    for (size_t group = 0; group < count; group++)
        sim->groups[group] =
            (struct damage){ .n = scenario->n, .slots = slots + group * (scenario->n + 1) };
    sim_failures_init(&sim->failures, scenario, result->plan.lost_after_ms);
    sim->delay_ms = sim_failures_delay_ms(&sim->failures);
    sim->placement = sim_placement_make(scenario, &sim->rng);
    sim->repairer = scenario->policy == SIM_REACTIVE
                        ? sim_reactive_new(scenario, sim->groups, result->meter)
                        : sim_lazy_new(scenario, &result->plan, sim->groups, result->meter);
}

static void simulation_free(struct simulation *sim)
{
    sim->repairer->free(sim->repairer);
    sim_placement_free(&sim->placement);
    free(sim->groups[0].slots);
    free(sim->groups);
    free(sim->dead);
    free(sim->silent);
    free(sim->sector_risk);
    free(sim->scratch);
}

struct sim_result sim_run(const struct sim_scenario *scenario, double window_ms)
{
    double left_ms = scenario->years * YEAR_MS, first_ms = fmin(left_ms, stretch_ms(scenario));
    double span_ms = fmin(window_ms, first_ms);
    double from_ms = fmin((double)scenario->node_life_ms, first_ms - span_ms);
    struct sim_result result = {
        .plan = sim_scenario_plan(scenario),
        .meter = sim_meter_new(from_ms, span_ms),
        .shares = xcalloc(scenario->n + 1, sizeof(double)),
        .worst_shares = xcalloc(scenario->n + 1, sizeof(double)),
    };
    struct simulation sim;

    result.shares[0] = result.worst_shares[0] = 1;
    simulation_init(&sim, scenario, &result);
    sim.record_ms = fmin(from_ms + span_ms, first_ms);
    while (left_ms > 0 && !seen_enough(&sim)) {
        run_stretch(&sim, fmin(left_ms, stretch_ms(scenario)));
        left_ms -= stretch_ms(scenario);
    }
    progress_clear();
    result.years = seen_enough(&sim) ? sim.past_ms / YEAR_MS : scenario->years;
    simulation_free(&sim);
    return result;
}

void sim_result_free(struct sim_result *result)
{
    sim_meter_free(result->meter);
    free(result->shares);
    free(result->worst_shares);
}

double sim_result_mttdl_years(const struct sim_result *result)
{
    return result->years / ((double)result->losses + 1);
}
