#include "policy/plan.h"

#include <assert.h>
#include <math.h>

#include "policy/bound.h"
#include "policy/curve.h"
#include "util/clock.h"

#define GREEDY_STEPS 100
/* bound_regulated(), the "greedy" bound, is slow at high limits. Above the first of these, searches
 * use bound_fixed() instead, which is lower but holds for a regulator too. Above the second,
 * everything does. */
#define GREEDY_MAX_LIMIT_IN_SEARCH 160
#define GREEDY_MAX_LIMIT 1000
/* Waiting saves reads only if a repair then rebuilds several nodes' fragments. */
#define MIN_LAZY_TARGET 2.0
#define PRECISION 0.005
#define MAX_OPTIMISM 2.0

double plan_assumed_pass_ms(int64_t node_life_ms)
{
    return fmin(DAY_MS, (double)node_life_ms / 1000);
}

/* The things that fail independently, and how many of them may. */
struct exposure {
    uint32_t count, limit;
};

/* For a `limit` in fragments. */
static struct exposure exposure_of(const struct repair_plan *plan, uint32_t limit)
{
    const struct sharing *sharing = &plan->request.sharing;

    if (!sharing_counts_disks(sharing))
        return (struct exposure){ plan->request.n, limit };
    return (struct exposure){ sharing->disks, limit == plan->tolerance ? sharing->survived
                                                                       : limit / sharing->largest };
}

/* bound_regulated() has each failure cost one fragment. */
static bool greedy_bound_applies(const struct repair_plan *plan, uint32_t max_limit)
{
    return plan->limit <= max_limit && !sharing_counts_disks(&plan->request.sharing);
}

static double fixed_years(const struct repair_plan *plan, uint32_t limit, double life_ms,
                          double cycle_ms)
{
    double wait = (cycle_ms + (double)plan->lost_after_ms) / life_ms;
    struct exposure exposure = exposure_of(plan, limit);

    return bound_fixed(exposure.count, exposure.limit, wait) * (life_ms / YEAR_MS);
}

double plan_fixed_mttdl_years(const struct repair_plan *plan, double life_ms, double cycle_ms)
{
    return fixed_years(plan, plan->prompt ? plan->tolerance : plan->limit, life_ms, cycle_ms);
}

static double lazy_years(const struct repair_plan *plan, double target, double optimism,
                         double life_ms, double fastest_cycle_ms)
{
    double nominal = curve_cycle_for_loss(plan->request.n, target) * optimism;
    const struct regulated_model model = {
        .n = plan->request.n,
        .limit = plan->limit,
        .target = target,
        .optimism = optimism,
        .fastest_cycle =
            fastest_cycle_ms > 0 ? fastest_cycle_ms / life_ms : nominal / CURVE_DEFAULT_PEAK,
        .timer = (double)plan->lost_after_ms / life_ms,
        .steps = GREEDY_STEPS,
    };
    double years =
        fixed_years(plan, plan->limit, life_ms, fmax(nominal, model.fastest_cycle) * life_ms);

    if (!greedy_bound_applies(plan, GREEDY_MAX_LIMIT) || model.fastest_cycle >= nominal)
        return years;
    return fmax(years, bound_regulated(&model) * (life_ms / YEAR_MS));
}

double plan_mttdl_years(const struct repair_plan *plan, double life_ms, double fastest_cycle_ms)
{
    life_ms = fmax(life_ms, 1);
    if (!plan->prompt)
        return lazy_years(plan, plan->target, 1, life_ms, fastest_cycle_ms);
    if (fastest_cycle_ms <= 0)
        fastest_cycle_ms = plan_assumed_pass_ms(plan->request.node_life_ms);
    return fixed_years(plan, plan->tolerance, life_ms, fastest_cycle_ms);
}

static bool meets_goal(const struct repair_plan *plan, double target, double optimism)
{
    double life_ms = (double)plan->request.node_life_ms;
    double cycle_ms = curve_cycle_for_loss(plan->request.n, target) * optimism * life_ms;

    if (fixed_years(plan, plan->limit, life_ms, cycle_ms) >= plan->request.goal_years)
        return true;
    return greedy_bound_applies(plan, GREEDY_MAX_LIMIT_IN_SEARCH) &&
           lazy_years(plan, target, optimism, life_ms, 0) >= plan->request.goal_years;
}

static bool target_meets_goal(double target, const void *plan)
{
    return meets_goal(plan, target, 1);
}

static bool optimism_meets_goal(double optimism, const void *context)
{
    const struct repair_plan *plan = context;

    return meets_goal(plan, plan->target, optimism);
}

/* The longest fixed cycle that meets the goal, given that repair starts only after lost_after. */
static double longest_cycle_ms(const struct repair_plan *plan, uint32_t limit)
{
    double life_ms = (double)plan->request.node_life_ms;
    struct exposure exposure = exposure_of(plan, limit);
    double wait = bound_fixed_cycle(exposure.count, exposure.limit,
                                    plan->request.goal_years * YEAR_MS / life_ms);

    return fmax(wait * life_ms - (double)plan->lost_after_ms, 0);
}

static void choose_lost_after(struct repair_plan *plan)
{
    static const int64_t choices_ms[] = {
        24 * HOUR_MS, 12 * HOUR_MS,   6 * HOUR_MS,    3 * HOUR_MS,
        HOUR_MS,      30 * MINUTE_MS, 15 * MINUTE_MS,
    };

    for (size_t i = 0; i < ARRAY_COUNT(choices_ms); i++) {
        plan->lost_after_ms = choices_ms[i];
        if (longest_cycle_ms(plan, plan->tolerance) >=
            plan_assumed_pass_ms(plan->request.node_life_ms))
            return;
    }
}

static void judge(struct repair_plan *plan)
{
    plan->mttdl_years = plan_mttdl_years(plan, (double)plan->request.node_life_ms, 0);
    plan->goal_met = plan->mttdl_years >= plan->request.goal_years;
}

static void set_target(struct repair_plan *plan, double target, double max_optimism)
{
    double life_ms = (double)plan->request.node_life_ms;

    plan->prompt = false;
    plan->target = target;
    plan->cycle_ms = curve_cycle_for_loss(plan->request.n, target) * life_ms;
    plan->fixed_cycle_ms = longest_cycle_ms(plan, plan->limit);
    plan->longest_life_ms =
        life_ms * bound_search(optimism_meets_goal, plan, 1, max_optimism, 4 * PRECISION);
    judge(plan);
}

void plan_set_target(struct repair_plan *plan, double target)
{
    set_target(plan, target, MAX_OPTIMISM);
}

static void make_prompt(struct repair_plan *plan)
{
    plan->prompt = true;
    plan->target = 0;
    plan->cycle_ms = plan->fixed_cycle_ms = longest_cycle_ms(plan, plan->tolerance);
    plan->longest_life_ms = (double)plan->request.node_life_ms;
    judge(plan);
}

struct repair_plan plan_make(const struct plan_request *request)
{
    struct repair_plan plan = { .request = *request, .lost_after_ms = request->lost_after_ms };
    uint32_t r = request->n - request->k, domain = request->largest_domain;
    double lowest = MIN_LAZY_TARGET * plan_slots_per_node(request), highest;

    assert(request->k > 0 && request->k <= request->n);
    assert(request->node_life_ms > 0 && request->goal_years > 0);
    plan.limit = plan.tolerance = r - MIN(r, request->extra_symbols);
    /* A domain of one is a node, whose failure the bounds count already. */
    if (domain > 1 && domain <= r)
        plan.limit -= MIN(plan.limit, domain);
    if (request->lost_after_ms < 0)
        choose_lost_after(&plan);

    highest = fmin(2.0 * r / 3, plan.limit - 0.5);
    if (highest < lowest || !target_meets_goal(lowest, &plan)) {
        make_prompt(&plan);
    } else {
        double target = bound_search(target_meets_goal, &plan, lowest, highest, PRECISION);

        /* If the goal has lowered the target, it is only just met, so repair must not slow down
         * in a quiet spell. */
        set_target(&plan, target, target < highest ? 1 : MAX_OPTIMISM);
    }
    return plan;
}
