#include "commit/log.h"

#include "cluster/cluster.h"
#include "cluster/safety.h"
#include "commit/internal.h"
#include "policy/layout.h"
#include "util/table.h"

#define DELTAS_IN_AN_OUTAGE 1024 /* every head lists them all, so a log cannot grow for ever */

struct count {
    struct meta *meta;
    const struct head *head;
    struct group_state *groups;
    size_t group_count, readable;
    bool any_group;
};

static int count_if_readable(void *context, const struct meta_object *object)
{
    struct count *count = context;
    const struct group_state *group =
        cluster_find_group(count->groups, count->group_count, object->group);
    struct cohort cohort;
    int rc = meta_cohort_get(count->meta, object->cohort, &cohort);

    if (rc < 0 || !group || !(group->current || count->any_group))
        return rc;
    slots_add_all(&cohort.missing, &group->gone);
    if (slots_count(&cohort.missing) <= code_tolerance(&group->code))
        count->readable += head_find(count->head, &object->name) < count->head->count;
    return 0;
}

static void take_absent_for_gone(struct count *count, const struct quorum_view *view)
{
    struct table present = { 0 };

    for (struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++)
        if (!node->failed)
            table_put(&present, node->number, node);
    for (size_t i = 0; i < count->group_count; i++) {
        struct group_state *group = &count->groups[i];

        for (uint32_t slot = 0; slot < group->code.n; slot++)
            if (!table_get(&present, group->nodes[slot]))
                slots_add(&group->gone, slot);
    }
    table_free(&present);
}

int log_is_readable(struct publisher *publisher, const struct head *head,
                    const struct quorum_view *view, bool *readable, struct error *err)
{
    struct count count = { .meta = publisher->meta, .head = head };
    int rc;

    count.any_group = log_should_stay(publisher, head, NULL);
    count.groups = cluster_groups(publisher->cluster, &count.group_count);
    if (view)
        take_absent_for_gone(&count, view);
    rc = meta_objects_of_log(publisher->meta, count_if_readable, &count);
    cluster_groups_free(count.groups, count.group_count);
    *readable = head->count > 0 && count.readable == head->count;
    return meta_explain(publisher->meta, rc, err);
}

struct log_comparison {
    struct publisher *publisher;
    const struct head *head, *checkpoint;
    struct code code;
    uint32_t needed, fragments;
};

static int compare_object(void *context, const struct meta_object *object)
{
    struct log_comparison *comparison = context;
    const struct head *head = comparison->head, *checkpoint = comparison->checkpoint;
    struct cohort cohort;
    uint32_t needed;

    if (head_find(head, &object->name) < head->count &&
        safety_min_fragments(comparison->publisher->cluster, object->id, &comparison->code,
                             &needed) == 0)
        comparison->needed = MAX(comparison->needed, needed);
    if (checkpoint && head_find(checkpoint, &object->name) < checkpoint->count &&
        meta_cohort_get(comparison->publisher->meta, object->cohort, &cohort) == 0)
        comparison->fragments =
            MIN(comparison->fragments, comparison->code.n - slots_count(&cohort.missing));
    return 0;
}

static uint32_t count_unwritable_slots(struct publisher *publisher)
{
    size_t count, at = 0;
    struct group_state *groups = cluster_groups(publisher->cluster, &count);
    uint32_t slots;

    while (at < count && !(groups[at].current && groups[at].class == CLASS_DATA))
        at++;
    slots = at < count ? slots_count(&groups[at].down) + slots_count(&groups[at].full) : 0;
    cluster_groups_free(groups, count);
    return slots;
}

bool log_should_stay(struct publisher *publisher, const struct head *head,
                     const struct head *checkpoint)
{
    struct log_comparison comparison = { publisher, head, checkpoint,
                                         .code = cluster_code(publisher->cluster) };

    if (head->count - head->checkpoint_count >= DELTAS_IN_AN_OUTAGE)
        return false;
    comparison.fragments = comparison.code.n - (checkpoint ? 0 : count_unwritable_slots(publisher));
    meta_objects_of_log(publisher->meta, compare_object, &comparison);
    return comparison.fragments < comparison.needed;
}
