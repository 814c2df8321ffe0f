/* Lazy repair of one wide group, paced by the daemon's own regulator. */
#include <math.h>

#include "policy/regulator.h"
#include "sim/repairer.h"
#include "util/clock.h"
#include "util/mem.h"

/* The regulator is asked at every failure, and after this much of a cycle at the latest. */
#define MAX_STEP 0.02
/* To save time, objects are repaired in batches of up to this share of them all. */
#define MAX_BATCH 0.005

struct lazy {
    struct sim_repairer repairer;
    const struct sim_scenario *scenario;
    struct damage *group; /* counts in objects, or in cycles if they are countless */
    struct sim_meter *meter;
    struct regulator regulator;
    struct estimator estimator;
    struct repair_backlog backlog;
    struct backlog_cohort *cohorts;
    double unit_bytes;
    double full_speed; /* what the regulator gets when it asks for everything */
    bool steady;       /* the pace does not depend on the queue */
    struct repair_pace pace;
    double units_per_ms;
    double step_left; /* units until the regulator is asked again */
};

static struct lazy *lazy_of(struct sim_repairer *repairer)
{
    return CONTAINER_OF(repairer, struct lazy, repairer);
}

static void list_cohorts(struct lazy *lazy)
{
    const struct damage *group = lazy->group;
    uint32_t missing = group->marked;
    double from = group->done;
    size_t count = 0;

    for (uint32_t i = damage_oldest(group); i != group->n; i = group->slots[i].newer, missing--) {
        double to = group->slots[i].whole_at;

        if (to > from)
            lazy->cohorts[count++] =
                (struct backlog_cohort){ missing, (to - from) * lazy->unit_bytes };
        from = to;
    }
    lazy->backlog.count = count;
}

static void regulate(struct lazy *lazy, double now_ms)
{
    list_cohorts(lazy);
    lazy->pace = regulator_pace(&lazy->regulator, &lazy->backlog, (int64_t)now_ms);
    if (isinf(lazy->pace.bytes_per_second))
        lazy->pace.bytes_per_second = lazy->full_speed;
    lazy->units_per_ms = lazy->pace.bytes_per_second / SECOND_MS / lazy->unit_bytes;
    lazy->step_left = lazy->steady ? INFINITY : MAX_STEP * lazy->group->round;
}

/* Repairs for up to `span_ms`, with objects so small that progress is continuous. Returns the time
 * that it used. */
static double repair_continuously(struct lazy *lazy, double span_ms)
{
    struct damage *group = lazy->group;
    double end = group->slots[group->slots[group->n].older].whole_at;
    double amount = span_ms * lazy->units_per_ms;

    if (amount >= lazy->step_left || group->done + amount >= end) {
        bool finishes = group->done + lazy->step_left >= end;

        amount = finishes ? end - group->done : lazy->step_left;
        span_ms = MIN(span_ms, amount / lazy->units_per_ms);
        damage_repair_to(group, finishes ? end : group->done + amount);
    } else {
        damage_repair_to(group, group->done + amount);
    }
    lazy->step_left -= amount;
    return span_ms;
}

/* The same for whole objects. Like the daemon, it waits for the regulator's credit, and counts in
 * whole milliseconds. */
static double repair_objects(struct lazy *lazy, double span_ms)
{
    struct repair_backlog *backlog = &lazy->backlog;
    double batch = MIN(ceil(lazy->group->round * MAX_BATCH), damage_first_cohort(lazy->group));
    double wait_ms = (double)regulator_wait_ms(backlog, &lazy->pace, batch * lazy->unit_bytes), due;

    span_ms = MIN(span_ms, MIN(wait_ms, ceil(lazy->step_left / lazy->units_per_ms)));
    list_cohorts(lazy);
    backlog->credit_bytes = regulator_earn(backlog, &lazy->pace, llround(span_ms));
    lazy->step_left -= span_ms * lazy->units_per_ms;
    due = floor(backlog->credit_bytes / lazy->unit_bytes);
    if (due > 0) {
        backlog->credit_bytes -= due * lazy->unit_bytes;
        damage_repair_to(lazy->group, lazy->group->done + due);
        lazy->step_left = 0;
    }
    if (lazy->group->marked == 0)
        backlog->credit_bytes = 0;
    return span_ms;
}

static void advance(struct sim_repairer *repairer, double now_ms, double until_ms)
{
    struct lazy *lazy = lazy_of(repairer);
    double left_ms = until_ms - now_ms;

    while (left_ms > 0 && lazy->group->marked > 0) {
        double spent_ms;

        if (lazy->step_left <= 0)
            regulate(lazy, until_ms - left_ms);
        spent_ms = lazy->scenario->objects ? repair_objects(lazy, left_ms)
                                           : repair_continuously(lazy, left_ms);
        sim_meter_add(lazy->meter, lazy->pace.bytes_per_second, spent_ms);
        left_ms -= spent_ms;
    }
    if (left_ms > 0)
        sim_meter_add(lazy->meter, 0, left_ms);
}

static void update_progress(struct sim_repairer *repairer, uint32_t group, double now_ms)
{
    (void)repairer, (void)group, (void)now_ms;
}

static void node_lost(struct sim_repairer *repairer, const struct sim_slot *slots, size_t count,
                      double now_ms)
{
    struct lazy *lazy = lazy_of(repairer);

    for (size_t i = 0; i < count; i++)
        damage_declare(lazy->group, slots[i].slot);
    if (!lazy->steady) {
        estimator_add(&lazy->estimator, (int64_t)now_ms);
        lazy->step_left = 0;
    }
}

static void reset(struct sim_repairer *repairer, bool new_clock)
{
    struct lazy *lazy = lazy_of(repairer);

    lazy->backlog.credit_bytes = 0;
    if (new_clock)
        lazy->estimator.count = 0;
}

static void lazy_free(struct sim_repairer *repairer)
{
    free(lazy_of(repairer)->cohorts);
    free(lazy_of(repairer));
}

struct sim_repairer *sim_lazy_new(const struct sim_scenario *scenario,
                                  const struct repair_plan *plan, struct damage *group,
                                  struct sim_meter *meter)
{
    struct lazy *lazy = xcalloc(1, sizeof(*lazy));
    bool fixed = scenario->policy == SIM_FIXED;

    group->round = scenario->objects ? (double)scenario->objects : 1;
    lazy->repairer = (struct sim_repairer){ advance, update_progress, node_lost, reset, lazy_free };
    lazy->scenario = scenario;
    lazy->group = group;
    lazy->meter = meter;
    lazy->estimator.nodes = scenario->nodes;
    lazy->estimator.node_life_ms = scenario->node_life_ms;
    lazy->regulator = (struct regulator){
        .plan = plan,
        .estimator = &lazy->estimator,
        .fixed = fixed,
        .fixed_rate = scenario->rate,
        .max_rate = scenario->rate,
    };
    lazy->steady = fixed || plan->prompt;
    lazy->cohorts = xcalloc(scenario->n, sizeof(*lazy->cohorts));
    lazy->backlog.cohorts = lazy->cohorts;
    /* Objects are whole bytes, so that sums of them are exact. */
    lazy->unit_bytes = ceil(sim_data_bytes(scenario) / group->round);
    lazy->backlog.total_bytes = lazy->unit_bytes * group->round;
    lazy->full_speed = sim_rate_for_cycle(scenario, plan_assumed_pass_ms(scenario->node_life_ms));
    return &lazy->repairer;
}
