#include "cluster/proposal.h"

#include "cluster/disks.h"
#include "cluster/map.h"
#include "cluster/placement.h"
#include "cluster/space.h"
#include "util/mem.h"

struct proposal proposal_unchanged(struct cluster *cluster)
{
    struct proposal proposal = { .code = cluster_code(cluster) };

    cluster_lock(cluster);
    proposal.shape = cluster->header.shape;
    cluster_unlock(cluster);
    return proposal;
}

size_t proposal_count_staying(const struct proposal *proposal, struct cluster *cluster)
{
    const struct group *wide;
    size_t count = 0;

    cluster_lock(cluster);
    wide = wide_group(cluster);
    for (uint32_t slot = 0; slot < wide->code.n; slot++)
        count += !table_get(&proposal->leavers, wide->slots[slot].node->number);
    cluster_unlock(cluster);
    return count;
}

/* Requires the mutex. Fills the slots, with `stand_ins` for the candidates that are not nodes. */
static void fill_slots(struct group *group, const struct proposal *proposal,
                       const struct provision *provision, struct node *stand_ins)
{
    const struct group *wide = wide_group(provision->cluster);
    uint32_t count = 0;

    for (uint32_t slot = 0; slot < wide->code.n; slot++)
        if (!table_get(&proposal->leavers, wide->slots[slot].node->number))
            group->slots[count++].node = wide->slots[slot].node;
    for (size_t i = 0; i < provision->count; i++) {
        const struct candidate *candidate = &provision->candidates[i];
        struct node *known =
            candidate->keeps_id ? node_by_id(provision->cluster, &candidate->node) : NULL;

        stand_ins[i] = (struct node){ .address = candidate->address, .facts = candidate->facts };
        if (!candidate->replaces)
            group->slots[count++].node = known ? known : &stand_ins[i];
        for (uint32_t slot = 0; slot < count && candidate->replaces; slot++)
            if (group->slots[slot].node->number == candidate->replaces)
                group->slots[slot].node = &stand_ins[i];
    }
}

/* Requires the mutex. A node that is down and is not in `next` adds nothing, so any successor is
 * better than none. */
static uint32_t disks_survived(const struct group *wide, const struct group *next)
{
    uint32_t *disks = group_disks(wide), tolerance = code_tolerance(&wide->code), survived;
    struct slots absent = { 0 };
    struct table staying = { 0 };

    for (uint32_t slot = 0; slot < next->code.n; slot++)
        table_put(&staying, (uintptr_t)next->slots[slot].node, next->slots[slot].node);
    for (uint32_t slot = 0; slot < wide->code.n; slot++)
        if (!table_get(&staying, (uintptr_t)wide->slots[slot].node) &&
            wide->slots[slot].node->trouble != TROUBLE_NONE)
            slots_add(&absent, slot);
    survived = sharing_survived(disks, wide->code.n, &absent,
                                tolerance - MIN(tolerance, slots_count(&absent)));
    table_free(&staying);
    free(disks);
    return survived;
}

/* Requires the mutex. */
static void forecast_sharing(const struct group *group, struct proposal_forecast *out)
{
    uint32_t n = group->code.n, slot = 0;
    uint32_t *disks = group_disks(group), *held = xcalloc(n, sizeof(*held));

    out->sharing = sharing_of(disks, n, code_tolerance(&group->code));
    while (++held[disks[slot]] < out->sharing.largest && slot + 1 < n)
        slot++;
    out->crowded = group->slots[slot].node->address->location;
    free(held);
    free(disks);
}

void proposal_forecast(const struct proposal *proposal, const struct provision *provision,
                       struct proposal_forecast *out)
{
    struct cluster *cluster = provision->cluster;
    struct group *group = xcalloc(1, sizeof(*group) + proposal->code.n * sizeof(group->slots[0]));
    struct node *stand_ins = xcalloc(provision->count, sizeof(*stand_ins)), **nodes;

    *out = (struct proposal_forecast){ 0 };
    group->code = proposal->code;
    cluster_lock(cluster);
    fill_slots(group, proposal, provision, stand_ins);
    group_check_writable(group, true, &out->shortage);
    forecast_sharing(group, out);
    out->survived_before = disks_survived(wide_group(cluster), group);
    cluster_unlock(cluster);
    nodes = group_nodes(group);
    out->space = space_forecast(cluster, &group->code, nodes);
    free(nodes);
    free(stand_ins);
    free(group);
}
