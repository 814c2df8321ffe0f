#include "repair/merge.h"

#include "cluster/cluster.h"
#include "cluster/counting.h"
#include "cluster/safety.h"
#include "meta/log.h"
#include "staging/staging.h"
#include "staging/upload.h"

struct stored_copy {
    const struct object_range *range;
    struct meta_object record;
    struct slots missing;
    int64_t margin;           /* the losses that it still survives */
    int64_t reachable_margin; /* the same, if the nodes that are away never return */
};

static bool find_margins(struct cluster *cluster, struct stored_copy *copy)
{
    size_t count;
    struct group_state *groups = cluster_groups(cluster, &count);
    const struct group_state *group = cluster_find_group(groups, count, copy->record.group);
    struct slots unreachable = copy->missing;
    struct placement *placement;
    bool found = group && cluster_place(cluster, &copy->record, &placement, NULL) == 0;

    if (found) {
        for (uint32_t slot = 0; slot < placement->code.n; slot++)
            if (placement->source(placement, slot).quality != ROUTE_GOOD)
                slots_add(&unreachable, slot);
        cluster_unplace(placement);
        copy->margin = group_margin(group, &copy->missing);
        copy->reachable_margin = group_margin(group, &unreachable);
    }
    cluster_groups_free(groups, count);
    return found;
}

/* One that no commit names has a staged copy against a takeover, which the other's files lack. */
static int examine(const struct repair_env *env, struct stored_copy *copy, struct error *err)
{
    uint64_t id = copy->range->object;
    bool published = false;
    int rc = meta_object_missing(env->meta, id, &copy->record, &copy->missing);

    if (rc == 0)
        rc = meta_object_is_published(env->meta, id, &published);
    if (rc < 0)
        return rc == -ENOENT ? -ESTALE : meta_explain(env->meta, rc, err);
    if (copy->record.state != OBJECT_STORED || !published || staging_is_settling(env->staging, id))
        return -EAGAIN;
    return find_margins(env->cluster, copy) ? 0 : -EAGAIN;
}

/* Stricter than for a move, where the user may have asked for a weaker code. */
static bool can_replace(const struct repair_env *env, const struct stored_copy *kept,
                        const struct stored_copy *given_up)
{
    struct safety safety;

    return kept->margin >= given_up->margin &&
           kept->reachable_margin >= given_up->reachable_margin &&
           safety_of_copy(env->cluster, given_up->record.id, kept->record.group, &kept->missing,
                          &safety) == 0 &&
           safety.holds;
}

static int replace(struct meta *meta, const struct stored_copy *kept,
                   const struct stored_copy *given_up, uint64_t *released_bytes, struct error *err)
{
    const struct object_range *from = given_up->range, *to = kept->range;
    struct meta_object after;
    int rc = meta_object_relocate(meta, from->object, from->offset, from->length, to->object,
                                  to->offset);

    if (rc == -ENOENT)
        return -ESTALE;
    if (rc == 0 && meta_object_get(meta, from->object, &after) == 0)
        *released_bytes +=
            MIN(from->length,
                given_up->record.live_bytes - MIN(after.live_bytes, given_up->record.live_bytes));
    return meta_explain(meta, rc, err);
}

int merge_ranges(const struct repair_env *env, const struct range_pair *pair,
                 uint64_t *released_bytes, struct error *err)
{
    struct stored_copy preferred = { .range = &pair->preferred }, other = { .range = &pair->other };
    int rc;

    staging_begin_record(env->staging);
    rc = examine(env, &preferred, err);
    if (rc == 0)
        rc = examine(env, &other, err);
    if (rc == 0 && can_replace(env, &preferred, &other))
        rc = replace(env->meta, &preferred, &other, released_bytes, err);
    else if (rc == 0 && can_replace(env, &other, &preferred))
        rc = replace(env->meta, &other, &preferred, released_bytes, err);
    else if (rc == 0)
        rc = -EAGAIN;
    staging_end_record(env->staging);
    return rc;
}
