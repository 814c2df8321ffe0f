#include <math.h>

#include "sim/repairer.h"
#include "util/clock.h"
#include "util/list.h"
#include "util/mem.h"

#define LANES SIM_GROUPS_PER_NODE
#define NO_LANE UINT32_MAX

struct job {
    struct list link; /* in `waiting`, while damaged and without a lane */
    uint32_t lane;
    double settled_ms;
};

struct reactive {
    struct sim_repairer repairer;
    struct damage *groups;
    struct job *jobs; /* one for each group */
    uint32_t group_count, n;
    struct sim_meter *meter;
    double lane_rate, round_ms;

    /* The first `busy` lanes each repair a group. */
    uint32_t busy;
    uint32_t lane_group[LANES];
    double due_ms[LANES]; /* when that group's oldest mark goes */

    struct list *waiting;  /* by fragments known to be missing; the longest waiting first */
    uint32_t most_missing; /* no list beyond this one has entries */
};

static struct reactive *reactive_of(struct sim_repairer *repairer)
{
    return CONTAINER_OF(repairer, struct reactive, repairer);
}

static void settle(struct sim_repairer *repairer, uint32_t group, double now_ms)
{
    struct reactive *reactive = reactive_of(repairer);
    struct damage *damage = &reactive->groups[group];
    struct job *job = &reactive->jobs[group];

    if (job->lane != NO_LANE)
        damage->done +=
            MIN((now_ms - job->settled_ms) / reactive->round_ms, damage_head_cohort(damage));
    job->settled_ms = now_ms;
}

static void occupy(struct reactive *reactive, uint32_t lane, uint32_t group, double now_ms)
{
    reactive->jobs[group].lane = lane;
    reactive->jobs[group].settled_ms = now_ms;
    reactive->lane_group[lane] = group;
    reactive->due_ms[lane] =
        now_ms + MAX(damage_head_cohort(&reactive->groups[group]), 0) * reactive->round_ms;
}

static void vacate(struct reactive *reactive, uint32_t lane)
{
    uint32_t group = reactive->lane_group[lane], last = --reactive->busy;

    reactive->lane_group[lane] = reactive->lane_group[last];
    reactive->due_ms[lane] = reactive->due_ms[last];
    reactive->jobs[reactive->lane_group[lane]].lane = lane;
    reactive->jobs[group].lane = NO_LANE;
}

static void start_waiting(struct reactive *reactive, uint32_t group)
{
    uint32_t missing = reactive->groups[group].marked;

    list_append(&reactive->waiting[missing], &reactive->jobs[group].link);
    reactive->most_missing = MAX(reactive->most_missing, missing);
}

/* Frees the lane of the least damaged group, if that lacks fewer than `missing`. */
static bool preempt(struct reactive *reactive, uint32_t missing, double now_ms)
{
    uint32_t victim = NO_LANE, least = missing, group;

    for (uint32_t lane = 0; lane < reactive->busy && least > 1; lane++) {
        if (reactive->groups[reactive->lane_group[lane]].marked < least) {
            least = reactive->groups[reactive->lane_group[lane]].marked;
            victim = lane;
        }
    }
    if (victim == NO_LANE)
        return false;
    group = reactive->lane_group[victim];
    settle(&reactive->repairer, group, now_ms);
    vacate(reactive, victim);
    /* It goes back to the front of its list, which is just before the present first. */
    list_append(reactive->waiting[least].next, &reactive->jobs[group].link);
    return true;
}

static void fill_lanes(struct reactive *reactive, double now_ms)
{
    while (reactive->most_missing > 0) {
        struct list *waiting = &reactive->waiting[reactive->most_missing];
        struct job *job;

        if (list_is_empty(waiting)) {
            reactive->most_missing--;
            continue;
        }
        if (reactive->busy == LANES && !preempt(reactive, reactive->most_missing, now_ms))
            return;
        job = CONTAINER_OF(list_take_first(waiting), struct job, link);
        occupy(reactive, reactive->busy++, (uint32_t)(job - reactive->jobs), now_ms);
    }
}

static void finish_cohorts(struct reactive *reactive, double now_ms)
{
    for (uint32_t lane = reactive->busy; lane-- > 0;) {
        uint32_t group = reactive->lane_group[lane];
        struct damage *damage = &reactive->groups[group];

        if (reactive->due_ms[lane] > now_ms)
            continue;
        damage_repair_to(damage, damage->slots[damage_oldest(damage)].whole_at);
        if (damage->marked > 0)
            occupy(reactive, lane, group, now_ms);
        else
            vacate(reactive, lane);
    }
    fill_lanes(reactive, now_ms);
}

static void advance(struct sim_repairer *repairer, double now_ms, double until_ms)
{
    struct reactive *reactive = reactive_of(repairer);

    while (now_ms < until_ms) {
        double next_ms = until_ms;

        for (uint32_t lane = 0; lane < reactive->busy; lane++)
            next_ms = MIN(next_ms, reactive->due_ms[lane]);
        sim_meter_add(reactive->meter, reactive->busy * reactive->lane_rate, next_ms - now_ms);
        now_ms = next_ms;
        if (now_ms < until_ms)
            finish_cohorts(reactive, now_ms);
    }
}

static void declare(struct sim_repairer *repairer, const struct sim_seat *seats, size_t count,
                    double now_ms)
{
    struct reactive *reactive = reactive_of(repairer);

    for (size_t i = 0; i < count; i++) {
        uint32_t group = seats[i].group;
        struct job *job = &reactive->jobs[group];

        settle(repairer, group, now_ms);
        damage_declare(&reactive->groups[group], seats[i].slot);
        if (job->lane != NO_LANE) {
            occupy(reactive, job->lane, group, now_ms);
        } else {
            list_remove(&job->link);
            start_waiting(reactive, group);
        }
    }
    fill_lanes(reactive, now_ms);
}

static void reset(struct sim_repairer *repairer, bool new_clock)
{
    struct reactive *reactive = reactive_of(repairer);

    (void)new_clock;
    reactive->busy = reactive->most_missing = 0;
    for (uint32_t missing = 0; missing <= reactive->n; missing++)
        list_init(&reactive->waiting[missing]);
    for (uint32_t group = 0; group < reactive->group_count; group++) {
        list_init(&reactive->jobs[group].link);
        reactive->jobs[group].lane = NO_LANE;
    }
}

static void reactive_free(struct sim_repairer *repairer)
{
    struct reactive *reactive = reactive_of(repairer);

    free(reactive->jobs);
    free(reactive->waiting);
    free(reactive);
}

struct sim_repairer *sim_reactive_new(const struct sim_scenario *scenario, struct damage *groups,
                                      struct sim_meter *meter)
{
    struct reactive *reactive = xmalloc(sizeof(*reactive));
    uint32_t count = sim_group_count(scenario);

    *reactive = (struct reactive){
        .repairer = { advance, settle, declare, reset, reactive_free },
        .groups = groups,
        .jobs = xcalloc(count, sizeof(struct job)),
        .group_count = count,
        .n = scenario->n,
        .meter = meter,
        .lane_rate = scenario->rate / LANES,
        .round_ms = sim_cycle_for_rate(scenario, scenario->rate / LANES) / count,
        .waiting = xcalloc(scenario->n + 1, sizeof(struct list)),
    };
    for (uint32_t group = 0; group < count; group++)
        groups[group].round = 1;
    return &reactive->repairer;
}
