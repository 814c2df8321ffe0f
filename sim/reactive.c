/* Conventional repair of many small groups, for comparison. A fixed number of workers share the
 * rate equally. Each repairs one group, and the most damaged groups get them first. */
#include <math.h>

#include "sim/repairer.h"
#include "util/clock.h"
#include "util/list.h"
#include "util/mem.h"

#define WORKERS SIM_GROUPS_PER_NODE
#define NO_WORKER UINT32_MAX

struct group_repair {
    struct list link; /* in `waiting`, while damaged and without a worker */
    uint32_t worker;
    double updated_ms;
};

struct reactive {
    struct sim_repairer repairer;
    struct damage *groups;
    struct group_repair *repairs; /* one for each group */
    uint32_t group_count, n;
    struct sim_meter *meter;
    double worker_rate, round_ms;

    /* The first `busy` workers each repair a group. */
    uint32_t busy;
    uint32_t worker_group[WORKERS];
    double due_ms[WORKERS]; /* when that group's oldest mark goes */

    struct list *waiting;  /* by fragments known to be missing; the longest waiting first */
    uint32_t most_missing; /* no list beyond this one has entries */
};

static struct reactive *reactive_of(struct sim_repairer *repairer)
{
    return CONTAINER_OF(repairer, struct reactive, repairer);
}

static void update_progress(struct sim_repairer *repairer, uint32_t group, double now_ms)
{
    struct reactive *reactive = reactive_of(repairer);
    struct damage *damage = &reactive->groups[group];
    struct group_repair *repair = &reactive->repairs[group];

    if (repair->worker != NO_WORKER)
        damage->done +=
            MIN((now_ms - repair->updated_ms) / reactive->round_ms, damage_first_cohort(damage));
    repair->updated_ms = now_ms;
}

static void start_worker(struct reactive *reactive, uint32_t worker, uint32_t group, double now_ms)
{
    reactive->repairs[group].worker = worker;
    reactive->repairs[group].updated_ms = now_ms;
    reactive->worker_group[worker] = group;
    reactive->due_ms[worker] =
        now_ms + MAX(damage_first_cohort(&reactive->groups[group]), 0) * reactive->round_ms;
}

static void stop_worker(struct reactive *reactive, uint32_t worker)
{
    uint32_t group = reactive->worker_group[worker], last = --reactive->busy;

    reactive->worker_group[worker] = reactive->worker_group[last];
    reactive->due_ms[worker] = reactive->due_ms[last];
    reactive->repairs[reactive->worker_group[worker]].worker = worker;
    reactive->repairs[group].worker = NO_WORKER;
}

static void start_waiting(struct reactive *reactive, uint32_t group)
{
    uint32_t missing = reactive->groups[group].marked;

    list_append(&reactive->waiting[missing], &reactive->repairs[group].link);
    reactive->most_missing = MAX(reactive->most_missing, missing);
}

/* Frees the worker of the least damaged group, if that lacks fewer than `missing`. */
static bool preempt(struct reactive *reactive, uint32_t missing, double now_ms)
{
    uint32_t victim = NO_WORKER, least = missing, group;

    for (uint32_t worker = 0; worker < reactive->busy && least > 1; worker++) {
        if (reactive->groups[reactive->worker_group[worker]].marked < least) {
            least = reactive->groups[reactive->worker_group[worker]].marked;
            victim = worker;
        }
    }
    if (victim == NO_WORKER)
        return false;
    group = reactive->worker_group[victim];
    update_progress(&reactive->repairer, group, now_ms);
    stop_worker(reactive, victim);
    /* It goes back to the front of its list, which is just before the present first. */
    list_append(reactive->waiting[least].next, &reactive->repairs[group].link);
    return true;
}

static void assign_workers(struct reactive *reactive, double now_ms)
{
    while (reactive->most_missing > 0) {
        struct list *waiting = &reactive->waiting[reactive->most_missing];
        struct group_repair *repair;

        if (list_is_empty(waiting)) {
            reactive->most_missing--;
            continue;
        }
        if (reactive->busy == WORKERS && !preempt(reactive, reactive->most_missing, now_ms))
            return;
        repair = CONTAINER_OF(list_take_first(waiting), struct group_repair, link);
        start_worker(reactive, reactive->busy++, (uint32_t)(repair - reactive->repairs), now_ms);
    }
}

static void finish_cohorts(struct reactive *reactive, double now_ms)
{
    for (uint32_t worker = reactive->busy; worker-- > 0;) {
        uint32_t group = reactive->worker_group[worker];
        struct damage *damage = &reactive->groups[group];

        if (reactive->due_ms[worker] > now_ms)
            continue;
        damage_repair_to(damage, damage->slots[damage_oldest(damage)].whole_at);
        if (damage->marked > 0)
            start_worker(reactive, worker, group, now_ms);
        else
            stop_worker(reactive, worker);
    }
    assign_workers(reactive, now_ms);
}

static void advance(struct sim_repairer *repairer, double now_ms, double until_ms)
{
    struct reactive *reactive = reactive_of(repairer);

    while (now_ms < until_ms) {
        double next_ms = until_ms;

        for (uint32_t worker = 0; worker < reactive->busy; worker++)
            next_ms = MIN(next_ms, reactive->due_ms[worker]);
        sim_meter_add(reactive->meter, reactive->busy * reactive->worker_rate, next_ms - now_ms);
        now_ms = next_ms;
        if (now_ms < until_ms)
            finish_cohorts(reactive, now_ms);
    }
}

static void node_lost(struct sim_repairer *repairer, const struct sim_slot *slots, size_t count,
                      double now_ms)
{
    struct reactive *reactive = reactive_of(repairer);

    for (size_t i = 0; i < count; i++) {
        uint32_t group = slots[i].group;
        struct group_repair *repair = &reactive->repairs[group];

        update_progress(repairer, group, now_ms);
        damage_declare(&reactive->groups[group], slots[i].slot);
        if (repair->worker != NO_WORKER) {
            start_worker(reactive, repair->worker, group, now_ms);
        } else {
            list_remove(&repair->link);
            start_waiting(reactive, group);
        }
    }
    assign_workers(reactive, now_ms);
}

static void reset(struct sim_repairer *repairer, bool new_clock)
{
    struct reactive *reactive = reactive_of(repairer);

    (void)new_clock;
    reactive->busy = reactive->most_missing = 0;
    for (uint32_t missing = 0; missing <= reactive->n; missing++)
        list_init(&reactive->waiting[missing]);
    for (uint32_t group = 0; group < reactive->group_count; group++) {
        list_init(&reactive->repairs[group].link);
        reactive->repairs[group].worker = NO_WORKER;
    }
}

static void reactive_free(struct sim_repairer *repairer)
{
    struct reactive *reactive = reactive_of(repairer);

    free(reactive->repairs);
    free(reactive->waiting);
    free(reactive);
}

struct sim_repairer *sim_reactive_new(const struct sim_scenario *scenario, struct damage *groups,
                                      struct sim_meter *meter)
{
    struct reactive *reactive = xmalloc(sizeof(*reactive));
    uint32_t count = sim_group_count(scenario);

    *reactive = (struct reactive){
        .repairer = { advance, update_progress, node_lost, reset, reactive_free },
        .groups = groups,
        .repairs = xcalloc(count, sizeof(struct group_repair)),
        .group_count = count,
        .n = scenario->n,
        .meter = meter,
        .worker_rate = scenario->rate / WORKERS,
        .round_ms = sim_cycle_for_rate(scenario, scenario->rate / WORKERS) / count,
        .waiting = xcalloc(scenario->n + 1, sizeof(struct list)),
    };
    for (uint32_t group = 0; group < count; group++)
        groups[group].round = 1;
    return &reactive->repairer;
}
