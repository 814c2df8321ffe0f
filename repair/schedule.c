#include "repair/schedule.h"

#include "util/mem.h"

#define FIRST_RETRY_MS (SECOND_MS / 2)
#define LONGEST_RETRY_MS (6 * HOUR_MS)
#define DEFERRALS_MAX 65536

struct deferral {
    int64_t delay_ms, until_ms;
};

void deferrals_add(struct deferrals *deferrals, uint64_t object, int64_t now_ms)
{
    struct deferral *deferral = table_get(&deferrals->objects, object);

    if (!deferral) {
        if (deferrals->objects.count >= DEFERRALS_MAX && !deferrals->forever)
            deferrals_clear(deferrals);
        deferral = xcalloc(1, sizeof(*deferral));
        table_put(&deferrals->objects, object, deferral);
    }
    deferral->delay_ms = MIN(MAX(2 * deferral->delay_ms, FIRST_RETRY_MS), LONGEST_RETRY_MS);
    deferral->until_ms = deferrals->forever ? INT64_MAX : now_ms + deferral->delay_ms;
}

void deferrals_remove(struct deferrals *deferrals, uint64_t object)
{
    free(table_remove(&deferrals->objects, object));
}

void deferrals_clear(struct deferrals *deferrals)
{
    size_t position = 0;

    for (void *deferral; (deferral = table_next(&deferrals->objects, &position));)
        free(deferral);
    table_free(&deferrals->objects);
}

void deferrals_shorten(struct deferrals *deferrals, int64_t now_ms)
{
    size_t position = 0;

    for (struct deferral *deferral; (deferral = table_next(&deferrals->objects, &position));) {
        /* A node that flaps must not have a hopeless object read over and over. */
        int64_t soon_ms = now_ms + MAX(deferral->delay_ms / 64, FIRST_RETRY_MS);

        deferral->until_ms = MIN(deferral->until_ms, soon_ms);
    }
}

/* How much longer the object must wait. */
static int64_t deferred_ms(const struct deferrals *deferrals, uint64_t object, int64_t now_ms)
{
    const struct deferral *deferral = table_get(&deferrals->objects, object);

    if (deferrals->moves && replacements_have(deferrals->moves, object))
        return FIRST_RETRY_MS;
    return deferral && deferral->until_ms > now_ms ? deferral->until_ms - now_ms : 0;
}

struct object_search {
    const struct deferrals *deferrals;
    int64_t now_ms;
    struct next_task *next;
    struct meta_object found;
};

static int first_not_deferred(void *context, const struct meta_object *object)
{
    struct object_search *search = context;
    int64_t wait_ms = deferred_ms(search->deferrals, object->id, search->now_ms);

    if (wait_ms > 0) {
        search->next->passed_over = true;
        search->next->wait_ms = MIN(search->next->wait_ms, wait_ms);
        return 0;
    }
    search->found = *object;
    return 1;
}

static int take(struct object_search *search, enum work work, struct group_backlog *group,
                bool urgent)
{
    search->next->task = (struct repair_task){ .work = work, .object = search->found };
    search->next->group = group;
    search->next->urgent = urgent;
    return 1;
}

/* The metadata's objects are small, and everything else depends on them. */
static int choose_log(const struct repair_env *env, struct backlog *backlog,
                      struct object_search *search)
{
    for (size_t g = 0; g < backlog->count; g++) {
        for (size_t i = 0; i < backlog->groups[g].count; i++) {
            const struct backlog_entry *entry = &backlog->groups[g].entries[i];
            int rc = entry->class == CLASS_LOG && entry->work == WORK_REPAIR
                         ? meta_cohort_objects(env->meta, entry->cohort, first_not_deferred, search)
                         : 0;

            if (rc != 0)
                return rc < 0 ? rc : take(search, WORK_REPAIR, NULL, true);
        }
    }
    return 0;
}

/* A bad symbol makes a disk suspect of more, so its fragment does not wait for credit. */
static int choose_corrupt(const struct repair_env *env, struct object_search *search)
{
    int rc = meta_objects_corrupt(env->meta, first_not_deferred, search);

    return rc <= 0 ? rc : take(search, WORK_REPAIR, NULL, false);
}

/* Finds the group's first object. Returns 1 and its entry if there is one. */
static int find_first(const struct repair_env *env, const struct group_backlog *group,
                      struct object_search *search, const struct backlog_entry **out)
{
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < group->count; i++) {
        *out = &group->entries[i];
        if (backlog_is_queued(*out))
            rc = meta_cohort_objects(env->meta, (*out)->cohort, first_not_deferred, search);
    }
    return rc;
}

/* Of the groups' first objects that are due, the one that survives the fewest further losses. */
static int choose_due(const struct repair_env *env, struct backlog *backlog,
                      struct object_search *search)
{
    uint32_t thinnest = UINT32_MAX;

    for (size_t g = 0; g < backlog->count; g++) {
        struct group_backlog *group = &backlog->groups[g];
        const struct backlog_entry *entry = NULL;
        int rc = find_first(env, group, search, &entry);
        int64_t wait_ms;

        if (rc < 0)
            return rc;
        if (rc == 0)
            continue;
        wait_ms = backlog_wait_ms(group, search->found.packed_bytes);
        search->next->wait_ms = MIN(search->next->wait_ms, wait_ms);
        if (wait_ms == 0 && entry->margin.nodes < thinnest) {
            thinnest = entry->margin.nodes;
            take(search, entry->work, group, group->pace.urgent);
        }
    }
    return thinnest != UINT32_MAX;
}

int schedule_repair(const struct repair_env *env, struct backlog *backlog,
                    const struct deferrals *deferrals, struct next_task *out)
{
    struct object_search search = { .deferrals = deferrals,
                                    .now_ms = backlog->now_ms,
                                    .next = out };
    int rc;

    *out = (struct next_task){ .wait_ms = INT64_MAX };
    rc = choose_log(env, backlog, &search);
    if (rc == 0)
        rc = choose_due(env, backlog, &search);
    if (rc >= 0 && !out->urgent)
        rc = choose_corrupt(env, &search);
    return MIN(rc, 0);
}

struct selection {
    const struct deferrals *deferrals;
    int64_t now_ms;
    enum work work; /* for the objects that are being visited */
    struct table chosen;
    struct repair_task *tasks;
    size_t count, capacity, limit;
};

static int select_object(void *context, const struct meta_object *object)
{
    struct selection *selection = context;

    if (deferred_ms(selection->deferrals, object->id, selection->now_ms) > 0 ||
        table_get(&selection->chosen, object->id))
        return 0;
    table_put(&selection->chosen, object->id, selection);
    selection->tasks = xgrow(selection->tasks, &selection->capacity, selection->count + 1,
                             sizeof(*selection->tasks));
    selection->tasks[selection->count++] =
        (struct repair_task){ .work = selection->work, .object = *object };
    return selection->count == selection->limit;
}

static int thinnest_first(const void *a, const void *b)
{
    const struct backlog_entry *left = a, *right = b;

    if (left->margin.nodes != right->margin.nodes)
        return left->margin.nodes < right->margin.nodes ? -1 : 1;
    return (left->missing < right->missing) - (left->missing > right->missing);
}

/* Adds the queued objects that are, or are not, the metadata's. Returns 1 at the limit. */
static int select_queued(const struct repair_env *env, const struct backlog *backlog, bool logs,
                         struct selection *selection)
{
    struct backlog_entry *entries = NULL;
    size_t count = 0, capacity = 0;
    int rc = 0;

    for (size_t g = 0; g < backlog->count; g++) {
        for (size_t i = 0; i < backlog->groups[g].count; i++) {
            const struct backlog_entry *entry = &backlog->groups[g].entries[i];

            if (backlog_is_queued(entry) && (entry->class == CLASS_LOG) == logs) {
                entries = xgrow(entries, &capacity, count + 1, sizeof(*entries));
                entries[count++] = *entry;
            }
        }
    }
    if (count > 1)
        qsort(entries, count, sizeof(*entries), thinnest_first);
    for (size_t i = 0; rc == 0 && i < count; i++) {
        selection->work = entries[i].work;
        rc = meta_cohort_objects(env->meta, entries[i].cohort, select_object, selection);
    }
    free(entries);
    return rc;
}

int schedule_all(const struct repair_env *env, const struct backlog *backlog,
                 const struct deferrals *deferrals, size_t limit, struct repair_task **out,
                 size_t *count)
{
    struct selection selection = { deferrals, backlog->now_ms, .limit = limit };
    int rc = select_queued(env, backlog, true, &selection);

    selection.work = WORK_REPAIR;
    if (rc == 0)
        rc = meta_objects_corrupt(env->meta, select_object, &selection);
    if (rc == 0)
        rc = select_queued(env, backlog, false, &selection);
    table_free(&selection.chosen);
    *out = selection.tasks;
    *count = selection.count;
    return MIN(rc, 0);
}

int schedule_scrub(const struct repair_env *env, const struct deferrals *deferrals, int64_t now_ms,
                   struct next_task *out)
{
    struct object_search search = { .deferrals = deferrals, .now_ms = now_ms, .next = out };
    int64_t interval_ms = env->shared->settings.scrub_interval_ms, due_in_ms;
    int rc;

    *out = (struct next_task){ .wait_ms = INT64_MAX };
    rc = interval_ms > 0 ? meta_objects_by_scrub(env->meta, first_not_deferred, &search) : 0;
    if (rc <= 0)
        return rc;
    /* The last quarter of the interval is for spreading out objects that were written together. */
    due_in_ms = search.found.scrubbed_ms + interval_ms - interval_ms / 4 - now_ms;
    out->task.object = search.found;
    out->wait_ms = MIN(out->wait_ms, MAX(due_in_ms, 0));
    return 0;
}
