#include "repair/backlog.h"

#include <math.h>
#include <stdio.h>

#include "cluster/counting.h"
#include "cluster/goal.h"
#include "staging/staging.h"
#include "util/mem.h"

/* Rates are stored per day, so that the slow ones of small volumes do not round to nothing. */
#define SECONDS_A_DAY 86400.0

struct group_key {
    char text[48];
};

static struct group_key key_of(const struct group_backlog *group, const char *what)
{
    struct group_key key;

    snprintf(key.text, sizeof(key.text), "repair.%u.%s", group->state->number, what);
    return key;
}

static bool same_request(const struct plan_request *a, const struct plan_request *b)
{
    return a->n == b->n && a->k == b->k && a->nodes == b->nodes &&
           a->extra_symbols == b->extra_symbols && a->largest_domain == b->largest_domain &&
           a->node_life_ms == b->node_life_ms && a->goal_years == b->goal_years &&
           a->lost_after_ms == b->lost_after_ms &&
           memcmp(&a->sharing, &b->sharing, sizeof(a->sharing)) == 0;
}

static struct repair_plan plan_for(struct backlog_plans *cache, const struct plan_request *request)
{
    size_t at = 0, count;
    struct repair_plan plan;

    mutex_lock(&cache->mutex);
    count = MIN(cache->made, ARRAY_COUNT(cache->plans));
    while (at < count && !same_request(&cache->plans[at].request, request))
        at++;
    if (at == count) {
        at = cache->made++ % ARRAY_COUNT(cache->plans);
        cache->plans[at] = plan_make(request);
        cache->plans[at].request = *request;
    }
    plan = cache->plans[at];
    mutex_unlock(&cache->mutex);
    return plan;
}

static enum work work_for(const struct group_backlog *backlog, const struct cohort *cohort,
                          const struct backlog_entry *entry)
{
    const struct group_state *group = backlog->state;
    struct slots writable = cohort->missing;

    slots_remove_all(&writable, &group->down);
    slots_remove_all(&writable, &group->full);
    if (!entry->margin.reachable)
        return WORK_BLOCKED;
    /* The log leaves an old group by way of a new checkpoint. */
    if (!group->current && cohort->class != CLASS_LOG &&
        (backlog->emptying || slots_count(&writable) > 0))
        return WORK_MOVE;
    if (slots_count(&writable) > 0)
        return WORK_REPAIR;
    return entry->missing > 0 ? WORK_BLOCKED : WORK_NONE;
}

static uint32_t weigh_missing(const struct group_state *group, const struct slots *missing)
{
    uint32_t count = slots_count(missing), whole = group->counted.survived;

    if (!group_is_weighted(group) || whole == 0)
        return count;
    return MAX(count, code_tolerance(&group->code) *
                          (whole - MIN(whole, group_margin(group, missing))) / whole);
}

static void add_entry(struct group_backlog *group, const struct cohort *cohort)
{
    struct slots missing = cohort->missing;
    struct backlog_entry entry = {
        .cohort = cohort->id,
        .class = cohort->class,
        .objects = cohort->objects,
        .bytes = cohort->packed_bytes,
        .margin = margin_of(group->state, &cohort->missing),
    };

    slots_add_all(&missing, &group->state->gone);
    entry.missing = weigh_missing(group->state, &missing);
    entry.work = work_for(group, cohort, &entry);
    group->entries = xgrow(group->entries, &group->capacity, group->count + 1, sizeof(entry));
    group->entries[group->count++] = entry;
    group->total_bytes += entry.bytes;
    group->queued_bytes += backlog_is_queued(&entry) ? entry.bytes : 0;
}

struct cohort_list {
    struct cohort *items;
    size_t count, capacity;
};

static int copy_cohort(void *context, const struct cohort *cohort)
{
    struct cohort_list *list = context;

    list->items = xgrow(list->items, &list->capacity, list->count + 1, sizeof(*cohort));
    list->items[list->count++] = *cohort;
    return 0;
}

/* The cohorts are copied first, so that no margin is solved under the database's lock. */
static int add_entries(const struct repair_env *env, enum move_scope scope, struct backlog *backlog)
{
    uint32_t in_the_way = staging_group_in_the_way(env->staging);
    struct cohort_list cohorts = { 0 };
    int rc;

    cluster_lock_membership(env->cluster);
    backlog->states = cluster_groups(env->cluster, &backlog->count);
    rc = meta_cohorts(env->meta, copy_cohort, &cohorts);
    cluster_unlock_membership(env->cluster);
    backlog->groups = xcalloc(backlog->count, sizeof(*backlog->groups));
    for (size_t g = 0; g < backlog->count; g++) {
        const struct group_state *state = &backlog->states[g];

        backlog->groups[g].state = state;
        backlog->groups[g].emptying = !state->current && (!state->may_stay || scope == MOVE_ALL ||
                                                          state->number == in_the_way);
        for (size_t i = 0; i < cohorts.count; i++)
            if (cohorts.items[i].group == state->number)
                add_entry(&backlog->groups[g], &cohorts.items[i]);
    }
    free(cohorts.items);
    return rc;
}

static int most_missing_first(const void *a, const void *b)
{
    const struct backlog_entry *left = a, *right = b;

    if (left->missing != right->missing)
        return left->missing > right->missing ? -1 : 1;
    return (left->cohort > right->cohort) - (left->cohort < right->cohort);
}

static void load_estimator(const struct repair_env *env, struct backlog *backlog)
{
    const struct group_state *main = goal_main_group(backlog->states, backlog->count);
    int64_t times_ms[ESTIMATOR_HISTORY];
    size_t count = cluster_failures(env->cluster, times_ms, ARRAY_COUNT(times_ms));

    backlog->estimator.nodes = main ? main->node_count : 1;
    backlog->estimator.node_life_ms = env->shared->settings.node_life_ms;
    for (size_t i = 0; i < count; i++)
        estimator_add(&backlog->estimator, MIN(times_ms[i], backlog->now_ms));
}

/* Credit accrues at the pace that was in force, not at the new one: a quiet year followed by one
 * failure has earned nothing. */
static int load_credit(const struct repair_env *env, struct group_backlog *group,
                       const struct repair_backlog *queue, int64_t now_ms)
{
    int64_t credit_bytes = 0, bytes_a_day = 0, since_ms = 0;
    struct repair_backlog before = *queue;
    int rc = meta_number_get(env->meta, key_of(group, "credit").text, &credit_bytes);

    if (rc == 0)
        rc = meta_number_get(env->meta, key_of(group, "rate").text, &bytes_a_day);
    if (rc == 0)
        rc = meta_number_get(env->meta, key_of(group, "since").text, &since_ms);
    before.credit_bytes = (double)credit_bytes;
    group->credit_bytes = regulator_earn(
        &before, &(struct repair_pace){ .bytes_per_second = (double)bytes_a_day / SECONDS_A_DAY },
        now_ms - since_ms);
    return rc;
}

/* A move gains nothing by waiting, and a narrow code cannot afford to. */
static bool is_prompt(const struct group_backlog *group, const struct regulator *regulator)
{
    bool rate_is_set = regulator->fixed && regulator->fixed_rate > 0;

    return !rate_is_set && (group->emptying || group->state->class == CLASS_SMALL);
}

static int set_pace(const struct repair_env *env, struct backlog *backlog,
                    struct group_backlog *group)
{
    struct backlog_cohort *cohorts = xcalloc(group->count, sizeof(*cohorts));
    struct repair_backlog queue = { .cohorts = cohorts, .total_bytes = (double)group->total_bytes };
    const struct regulator regulator = {
        .plan = &group->plan,
        .estimator = &backlog->estimator,
        .fixed = env->shared->settings.repair_mode == REPAIR_MODE_FIXED,
        .fixed_rate = (double)env->shared->settings.repair_rate,
        .max_rate = (double)env->shared->settings.repair_max_rate,
    };
    int rc;

    for (size_t i = 0; i < group->count; i++)
        if (backlog_is_queued(&group->entries[i]))
            cohorts[queue.count++] = (struct backlog_cohort){ group->entries[i].missing,
                                                              (double)group->entries[i].bytes };
    rc = load_credit(env, group, &queue, backlog->now_ms);
    queue.credit_bytes = group->credit_bytes;
    group->pace = regulator_pace(&regulator, &queue, backlog->now_ms);
    if (queue.count > 0 && is_prompt(group, &regulator))
        group->pace.bytes_per_second = regulator.max_rate > 0 ? regulator.max_rate : INFINITY;
    group->pace.urgent &= queue.count > 0 && cohorts[0].missing > 0;
    free(cohorts);
    return rc;
}

int backlog_take(const struct repair_env *env, struct backlog_plans *plans, enum move_scope scope,
                 struct backlog **out, struct error *err)
{
    struct backlog *backlog = xcalloc(1, sizeof(*backlog));
    int rc = add_entries(env, scope, backlog);

    backlog->now_ms = volume_time_ms(env->shared);
    load_estimator(env, backlog);
    for (size_t g = 0; rc == 0 && g < backlog->count; g++) {
        struct group_backlog *group = &backlog->groups[g];
        struct plan_request request = goal_request(&env->shared->settings, group->state);

        if (group->count > 0)
            qsort(group->entries, group->count, sizeof(*group->entries), most_missing_first);
        group->plan = plan_for(plans, &request);
        rc = set_pace(env, backlog, group);
    }
    if (rc < 0) {
        backlog_free(backlog);
        return error_code(meta_explain(env->meta, rc, err));
    }
    *out = backlog;
    return 0;
}

void backlog_free(struct backlog *backlog)
{
    for (size_t g = 0; g < backlog->count; g++)
        free(backlog->groups[g].entries);
    free(backlog->groups);
    cluster_groups_free(backlog->states, backlog->count);
    free(backlog);
}

static int add_id(void *ids, const struct meta_object *object)
{
    number_set_add(ids, object->id);
    return 0;
}

int backlog_lost_objects(const struct repair_env *env, struct number_set *out, struct error *err)
{
    struct backlog *backlog = xcalloc(1, sizeof(*backlog));
    int rc = add_entries(env, MOVE_WHAT_IS_DUE, backlog);

    for (size_t g = 0; g < backlog->count; g++) {
        for (size_t i = 0; rc == 0 && i < backlog->groups[g].count; i++) {
            const struct backlog_entry *entry = &backlog->groups[g].entries[i];

            if (entry->margin.lost && entry->class != CLASS_LOG)
                rc = meta_cohort_objects(env->meta, entry->cohort, add_id, out);
        }
    }
    backlog_free(backlog);
    return meta_explain(env->meta, rc, err);
}

static int save_group(struct meta *meta, const struct group_backlog *group, int64_t now_ms)
{
    double rate = group->pace.bytes_per_second;
    int64_t bytes_a_day = isfinite(rate) ? (int64_t)fmin(ceil(rate * SECONDS_A_DAY), 0x1p62) : 0;
    struct group_key keys[] = { key_of(group, "rate"), key_of(group, "credit"),
                                key_of(group, "since") };
    const struct meta_number numbers[] = {
        { keys[0].text, bytes_a_day },
        { keys[1].text, bytes_a_day ? (int64_t)ceil(fmax(group->credit_bytes, 0)) : 0 },
        { keys[2].text, now_ms },
    };
    int64_t stored = 0;
    int rc = meta_number_get(meta, keys[0].text, &stored);

    /* An idle volume writes nothing. */
    if (rc < 0 || (stored == 0 && bytes_a_day == 0))
        return rc;
    return meta_numbers_put(meta, numbers, ARRAY_COUNT(numbers));
}

int backlog_save(const struct repair_env *env, const struct backlog *backlog)
{
    int rc = 0;

    for (size_t g = 0; rc == 0 && g < backlog->count; g++)
        rc = save_group(env->meta, &backlog->groups[g], backlog->now_ms);
    return rc;
}

int64_t backlog_wait_ms(const struct group_backlog *group, uint64_t bytes)
{
    const struct repair_backlog queue = { .credit_bytes = group->credit_bytes };

    return regulator_wait_ms(&queue, &group->pace, (double)bytes);
}
