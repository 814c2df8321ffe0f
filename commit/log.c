#include "commit/log.h"

#include "cluster/counting.h"
#include "cluster/goal.h"
#include "cluster/safety.h"
#include "policy/layout.h"
#include "util/mem.h"

#define DELTAS_IN_AN_OUTAGE 1024 /* every head lists them all, so a log cannot grow for ever */

/* A placement that notes how each slot did, and otherwise leaves everything to the cluster's. */
struct download {
    struct placement base, *inner;
    struct slots bad, silent, refused;
    struct spool *spool;
    struct error spool_err;
};

static struct route find_source(struct placement *base, uint32_t slot)
{
    struct placement *inner = CONTAINER_OF(base, struct download, base)->inner;

    return inner->source(inner, slot);
}

static struct route find_next_source(struct placement *base, uint32_t slot, size_t *position)
{
    struct placement *inner = CONTAINER_OF(base, struct download, base)->inner;

    return inner->next_source(inner, slot, position);
}

static void take_report(struct placement *base, uint32_t slot, const struct route *route,
                        enum fragment_event event, enum refusal refusal, int64_t latency_us,
                        const char *reason)
{
    struct download *download = CONTAINER_OF(base, struct download, base);

    if (event == FRAGMENT_ABSENT || event == FRAGMENT_CORRUPT)
        slots_add(&download->bad, slot);
    else if (event == FRAGMENT_SILENT || event == FRAGMENT_SLOW)
        slots_add(&download->silent, slot);
    else if (event != FRAGMENT_OK)
        slots_add(&download->refused, slot);
    download->inner->report(download->inner, slot, route, event, refusal, latency_us, reason);
}

static int take_bytes(void *context, uint64_t offset __attribute__((unused)), const uint8_t *data,
                      size_t bytes)
{
    struct download *download = context;

    return download->spool ? spool_append(download->spool, data, bytes, &download->spool_err) : 0;
}

/* A node that is down proves nothing by lacking a fragment: its disk may only be unmounted. */
static void discount_down_nodes(struct download *download, struct cluster *cluster, uint32_t number)
{
    size_t count;
    struct group_state *groups = cluster_groups(cluster, &count);
    const struct group_state *group = cluster_find_group(groups, count, number);

    if (group)
        slots_add_all(&download->silent, &group->down);
    slots_remove_all(&download->silent, &download->refused);
    slots_remove_all(&download->bad, &download->refused);
    slots_remove_all(&download->bad, &download->silent);
    cluster_groups_free(groups, count);
}

static enum failure_cause find_cause(const struct download *download)
{
    uint32_t spare = download->base.code.n - download->base.code.k;
    uint32_t bad = slots_count(&download->bad), silent = slots_count(&download->silent);
    uint32_t refused = slots_count(&download->refused);

    if (bad > spare || silent + refused == 0)
        return CAUSE_DAMAGE;
    return refused > 0 && bad + silent <= spare ? CAUSE_REFUSED : CAUSE_ABSENT;
}

int log_read(struct shared_state *shared, struct cluster *cluster, const struct log_entry *entry,
             uint64_t max_bytes, struct spool *spool, enum failure_cause *cause,
             const struct cancel *cancel, struct error *err)
{
    struct meta_object record = { .class = CLASS_LOG,
                                  .state = OBJECT_STORED,
                                  .name = entry->object.name,
                                  .group = entry->group };
    struct download download = {
        .base = { .source = find_source, .next_source = find_next_source, .report = take_report },
        .spool = spool
    };
    struct object_io io = volume_io(shared, cancel);
    int rc = cluster_place(cluster, &record, &download.inner, err);

    /* The head names a placement group that its roster lacks. */
    *cause = rc == -ESTALE ? CAUSE_DAMAGE : CAUSE_LOCAL;
    if (rc < 0)
        return rc;
    download.base.code = download.inner->code;
    rc = object_read(shared->store, &download.base, &entry->object, 0,
                     MIN(entry->object.size, max_bytes), take_bytes, &download, &io, err);
    cluster_unplace(download.inner);
    if (download.spool_err.code < 0) {
        *err = download.spool_err;
    } else if (rc == -EIO || rc == -EBADMSG) {
        discount_down_nodes(&download, cluster, entry->group);
        *cause = find_cause(&download);
    }
    return rc;
}

struct readable_count {
    struct meta *meta;
    const struct head *head;
    const struct quorum_view *view;
    struct group_state *groups;
    size_t group_count, readable;
    bool any_group;
};

static int count_if_readable(void *context, const struct meta_object *object)
{
    struct readable_count *count = context;
    const struct group_state *group =
        cluster_find_group(count->groups, count->group_count, object->group);
    struct cohort cohort;
    int rc = meta_cohort_get(count->meta, object->cohort, &cohort);

    if (rc < 0 || !group || !(group->current || count->any_group))
        return rc;
    slots_add_all(&cohort.missing, &group->gone);
    if (count->view) {
        struct slots absent = quorum_absent_slots(count->view, group);

        slots_add_all(&cohort.missing, &absent);
    }
    if (slots_count(&cohort.missing) <= code_tolerance(&group->code))
        count->readable += head_find(count->head, &object->name) < count->head->count;
    return 0;
}

int log_is_readable(struct meta *meta, struct cluster *cluster, const struct head *head,
                    const struct quorum_view *view, bool *readable, struct error *err)
{
    struct readable_count count = { .meta = meta, .head = head, .view = view };
    int rc;

    count.any_group = log_should_stay(meta, cluster, head, NULL);
    count.groups = cluster_groups(cluster, &count.group_count);
    rc = meta_objects_of_log(meta, count_if_readable, &count);
    cluster_groups_free(count.groups, count.group_count);
    *readable = head->count > 0 && count.readable == head->count;
    return meta_explain(meta, rc, err);
}

struct log_comparison {
    struct meta *meta;
    const struct head *head, *checkpoint;
    const struct group_state *group; /* of a new checkpoint */
    struct slots missing;            /* from the worst of its objects */
    uint64_t *ids;                   /* of the head's objects */
    size_t id_count;
};

static bool is_worse(const struct group_state *group, const struct slots *a, const struct slots *b)
{
    uint32_t left = group_margin(group, a), right = group_margin(group, b);

    return left != right ? left < right : slots_count(a) > slots_count(b);
}

static int compare_object(void *context, const struct meta_object *object)
{
    struct log_comparison *comparison = context;
    const struct head *head = comparison->head, *checkpoint = comparison->checkpoint;
    struct cohort cohort;

    if (head_find(head, &object->name) < head->count && comparison->id_count < head->count)
        comparison->ids[comparison->id_count++] = object->id;
    if (checkpoint && head_find(checkpoint, &object->name) < checkpoint->count &&
        meta_cohort_get(comparison->meta, object->cohort, &cohort) == 0 &&
        is_worse(comparison->group, &cohort.missing, &comparison->missing))
        comparison->missing = cohort.missing;
    return 0;
}

static bool is_less_safe(struct cluster *cluster, struct log_comparison *comparison)
{
    struct safety safety;

    if (!comparison->checkpoint) {
        comparison->missing = comparison->group->down;
        slots_add_all(&comparison->missing, &comparison->group->full);
    }
    meta_objects_of_log(comparison->meta, compare_object, comparison);
    for (size_t i = 0; i < comparison->id_count && slots_count(&comparison->missing) > 0; i++)
        if (safety_of_copy(cluster, comparison->ids[i], comparison->group->number,
                           &comparison->missing, &safety) == 0 &&
            !safety.holds)
            return true;
    return false;
}

bool log_should_stay(struct meta *meta, struct cluster *cluster, const struct head *head,
                     const struct head *checkpoint)
{
    struct log_comparison comparison = { .meta = meta, .head = head, .checkpoint = checkpoint };
    struct group_state *groups;
    size_t count;
    bool stays;

    if (head->count - head->checkpoint_count >= DELTAS_IN_AN_OUTAGE)
        return false;
    groups = cluster_groups(cluster, &count);
    comparison.group = goal_main_group(groups, count);
    comparison.ids = xcalloc(head->count, sizeof(*comparison.ids));
    stays = comparison.group && is_less_safe(cluster, &comparison);
    free(comparison.ids);
    cluster_groups_free(groups, count);
    return stays;
}
