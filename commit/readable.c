#include "commit/readable.h"

#include "cluster/cluster.h"
#include "policy/layout.h"
#include "util/table.h"

struct count {
    struct meta *meta;
    const struct head *head;
    struct group_state *groups;
    size_t group_count, readable;
};

static int count_if_readable(void *context, const struct meta_object *object)
{
    struct count *count = context;
    const struct group_state *group =
        cluster_find_group(count->groups, count->group_count, object->group);
    struct cohort cohort;
    int rc = meta_cohort_get(count->meta, object->cohort, &cohort);

    if (rc < 0 || !group || !group->current)
        return rc;
    slots_add_all(&cohort.missing, &group->gone);
    if (slots_count(&cohort.missing) <= code_tolerance(&group->code))
        count->readable += head_find(count->head, &object->name) < count->head->count;
    return 0;
}

static void take_absent_for_gone(struct count *count, const struct board *board)
{
    struct table present = { 0 };

    for (struct site *site = board->sites; site < board->sites + board->count; site++)
        if (!site->failed)
            table_put(&present, site->node, site);
    for (size_t i = 0; i < count->group_count; i++) {
        struct group_state *group = &count->groups[i];

        for (uint32_t slot = 0; slot < group->code.n; slot++)
            if (!table_get(&present, group->nodes[slot]))
                slots_add(&group->gone, slot);
    }
    table_free(&present);
}

int log_is_readable(struct volume *volume, const struct head *head, const struct board *board,
                    bool *readable, struct error *err)
{
    struct count count = { .meta = volume->meta, .head = head };
    int rc;

    count.groups = cluster_groups(volume, &count.group_count);
    if (board)
        take_absent_for_gone(&count, board);
    rc = meta_objects_of_log(volume->meta, count_if_readable, &count);
    cluster_groups_free(count.groups, count.group_count);
    *readable = head->count > 0 && count.readable == head->count;
    return meta_explain(volume->meta, rc, err);
}
