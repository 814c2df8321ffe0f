#include "sim/run.h"

#include <math.h>
#include <string.h>

#include "policy/bound.h"
#include "sim/failures.h"
#include "sim/placement.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/progress.h"

/* The clock starts again after this many node lives, before it grows too coarse. */
#define STRETCH_LIVES 1e4
#define SECTOR_BYTES 4096
#define NEGLIGIBLE_RISK 1e-18
#define EVENTS_PER_PROGRESS 4096
#define PROGRESS_STEPS 10000

/* A node that has failed, and that the timer has not given up yet. */
struct silence {
    double until_ms;
    uint32_t node;
};

struct world {
    const struct sim_scenario *scenario;
    struct sim_result *result;
    struct sim_failures failures;
    struct rng rng; /* for all but the failures, which thus do not depend on the code */
    struct sim_placement placement;
    struct damage *groups;
    uint32_t group_count;
    struct sim_repairer *repairer;

    bool *dead;
    struct silence *silences; /* a ring with room for every node, the earliest first */
    uint32_t first_silence, silence_count;
    double delay_ms;

    double *sector_risk; /* by missing fragments: blocks of a group that bad sectors would ruin */
    double *scratch;
    double now_ms, past_ms, snapshot_ms;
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

static bool sectors_ruin_a_block(struct world *world, uint32_t group)
{
    const struct damage *damage = &world->groups[group];
    double expected = 0;

    if (world->sector_risk[damage->exposed] < NEGLIGIBLE_RISK)
        return false;
    world->repairer->settle(world->repairer, group, world->now_ms);
    memset(world->scratch, 0, (damage->exposed + 1) * sizeof(*world->scratch));
    damage_add_shares(damage, 1, world->scratch);
    for (uint32_t missing = 0; missing <= damage->exposed; missing++)
        expected += world->scratch[missing] * world->sector_risk[missing];
    return rng_unit(&world->rng) < -expm1(-expected);
}

static void take_snapshot(struct world *world, double *shares)
{
    memset(shares, 0, (world->scenario->n + 1) * sizeof(*shares));
    for (uint32_t group = 0; group < world->group_count; group++) {
        world->repairer->settle(world->repairer, group, world->now_ms);
        damage_add_shares(&world->groups[group], 1.0 / world->group_count, shares);
    }
}

static void make_whole(struct world *world, bool new_clock)
{
    for (uint32_t group = 0; group < world->group_count; group++)
        damage_clear(&world->groups[group]);
    memset(world->dead, 0, world->scenario->nodes * sizeof(*world->dead));
    world->silence_count = 0;
    world->repairer->reset(world->repairer, new_clock);
}

/* Returns whether data is lost. */
static bool fail_node(struct world *world, uint32_t node)
{
    const struct sim_placement *placement = &world->placement;
    struct sim_result *result = world->result;
    uint32_t nodes = world->scenario->nodes, at = world->first_silence + world->silence_count;
    uint32_t most_missing = 0;
    bool ruined = false;

    if (world->dead[node])
        return false;
    world->dead[node] = true;
    world->silences[at < nodes ? at : at - nodes] =
        (struct silence){ world->now_ms + world->delay_ms, node };
    world->silence_count++;

    for (uint32_t i = placement->first[node]; i < placement->first[node + 1]; i++) {
        struct sim_seat seat = placement->seats[i];
        bool worse = damage_fail(&world->groups[seat.group], seat.slot);

        most_missing = MAX(most_missing, world->groups[seat.group].exposed);
        if (world->scenario->sector_life_years > 0 && worse && !ruined)
            ruined = sectors_ruin_a_block(world, seat.group);
    }
    if (most_missing > result->most_missing) {
        result->most_missing = most_missing;
        take_snapshot(world, result->worst_shares);
    }
    return ruined || most_missing > result->plan.tolerance;
}

static void suffer(struct world *world, const struct sim_failure *failure)
{
    for (uint32_t i = 0; i < failure->count; i++) {
        if (fail_node(world, failure->first_node + i)) {
            world->result->losses++;
            make_whole(world, false);
            return;
        }
    }
}

static void pass_time(struct world *world, double until_ms)
{
    if (world->snapshot_ms <= until_ms) {
        world->repairer->advance(world->repairer, world->now_ms, world->snapshot_ms);
        world->now_ms = world->snapshot_ms;
        world->snapshot_ms = INFINITY;
        take_snapshot(world, world->result->shares);
    }
    world->repairer->advance(world->repairer, world->now_ms, until_ms);
    world->now_ms = until_ms;
}

/* Passes time, and declares the nodes lost whose timers end on the way. */
static void live_until(struct world *world, double until_ms)
{
    while (world->silence_count > 0 && world->silences[world->first_silence].until_ms <= until_ms) {
        struct silence silence = world->silences[world->first_silence];
        const uint32_t *first = &world->placement.first[silence.node];

        if (++world->first_silence == world->scenario->nodes)
            world->first_silence = 0;
        world->silence_count--;
        pass_time(world, silence.until_ms);
        world->dead[silence.node] = false;
        world->result->node_losses++;
        world->repairer->declare(world->repairer, world->placement.seats + first[0],
                                 first[1] - first[0], world->now_ms);
    }
    pass_time(world, until_ms);
}

static bool seen_enough(const struct world *world)
{
    return world->scenario->max_losses > 0 && world->result->losses >= world->scenario->max_losses;
}

static void show_progress(const struct world *world)
{
    const struct sim_scenario *scenario = world->scenario;
    double share = (world->past_ms + world->now_ms) / YEAR_MS / scenario->years;

    if (scenario->max_losses > 0)
        share = fmax(share, (double)world->result->losses / (double)scenario->max_losses);
    progress_show("simulating", (uint64_t)(share * PROGRESS_STEPS), PROGRESS_STEPS);
}

static void run_stretch(struct world *world, double span_ms)
{
    world->now_ms = 0;
    sim_failures_restart(&world->failures);
    make_whole(world, true);
    for (uint64_t events = 1; !seen_enough(world); events++) {
        struct sim_failure failure = sim_failures_next(&world->failures);

        if (failure.at_ms >= span_ms) {
            live_until(world, span_ms);
            break;
        }
        if (failure.count > 0) {
            live_until(world, failure.at_ms);
            suffer(world, &failure);
        }
        if (events % EVENTS_PER_PROGRESS == 0)
            show_progress(world);
    }
    world->past_ms += world->now_ms;
}

static double stretch_ms(const struct sim_scenario *scenario)
{
    double span_ms = STRETCH_LIVES * (double)scenario->node_life_ms;
    double period_ms = (double)scenario->surge_period_ms;

    return scenario->surge_factor > 0 ? ceil(span_ms / period_ms) * period_ms : span_ms;
}

static void world_init(struct world *world, const struct sim_scenario *scenario,
                       struct sim_result *result)
{
    uint32_t count = sim_group_count(scenario);
    struct damage_slot *slots = xcalloc(count, (scenario->n + 1) * sizeof(*slots));

    *world = (struct world){
        .scenario = scenario,
        .result = result,
        .rng = { ~scenario->seed },
        .groups = xcalloc(count, sizeof(struct damage)),
        .group_count = count,
        .dead = xcalloc(scenario->nodes, sizeof(bool)),
        .silences = xcalloc(scenario->nodes, sizeof(struct silence)),
        .sector_risk = sector_risks(scenario, result->plan.tolerance),
        .scratch = xcalloc(scenario->n + 1, sizeof(double)),
    };
    for (size_t group = 0; group < count; group++)
        world->groups[group] =
            (struct damage){ .n = scenario->n, .slots = slots + group * (scenario->n + 1) };
    sim_failures_init(&world->failures, scenario, result->plan.lost_after_ms);
    world->delay_ms = sim_failures_delay_ms(&world->failures);
    world->placement = sim_placement_make(scenario, &world->rng);
    world->repairer = scenario->policy == SIM_REACTIVE
                          ? sim_reactive_new(scenario, world->groups, result->meter)
                          : sim_lazy_new(scenario, &result->plan, world->groups, result->meter);
}

static void world_free(struct world *world)
{
    world->repairer->free(world->repairer);
    sim_placement_free(&world->placement);
    free(world->groups[0].slots);
    free(world->groups);
    free(world->dead);
    free(world->silences);
    free(world->sector_risk);
    free(world->scratch);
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
    struct world world;

    result.shares[0] = result.worst_shares[0] = 1;
    world_init(&world, scenario, &result);
    world.snapshot_ms = fmin(from_ms + span_ms, first_ms);
    while (left_ms > 0 && !seen_enough(&world)) {
        run_stretch(&world, fmin(left_ms, stretch_ms(scenario)));
        left_ms -= stretch_ms(scenario);
    }
    progress_clear();
    result.years = seen_enough(&world) ? world.past_ms / YEAR_MS : scenario->years;
    world_free(&world);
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
