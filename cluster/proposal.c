#include "cluster/proposal.h"

#include "cluster/disks.h"
#include "cluster/groups.h"
#include "cluster/map.h"
#include "cluster/placement.h"
#include "cluster/space.h"
#include "cluster/view.h"
#include "policy/weights.h"
#include "util/mem.h"

/* A new layout must give this much more space than today's to be worth any rewriting. */
#define WORTH_A_CHANGE 1.01

/* The nodes of a group, each once, in the order of their first slots. */
struct members {
    struct node **nodes;
    uint32_t *slots; /* that each holds today */
    size_t count;
    struct node *stand_ins; /* for the candidates that are not nodes */
};

/* Requires the mutex. Leaves room for `more`. */
static struct members members_staying(const struct cluster *cluster, const struct table *leavers,
                                      size_t more)
{
    const struct group *wide = wide_group(cluster);
    size_t n = wide ? wide->code.n : 0;
    struct members members = { .nodes = xcalloc(n + more, sizeof(*members.nodes)),
                               .slots = xcalloc(n + more, sizeof(*members.slots)) };
    struct table held = { 0 };

    for (size_t slot = 0; slot < n; slot++) {
        struct node *node = wide->slots[slot].node;

        if (table_get(leavers, node->number))
            continue;
        if (!table_get(&held, node->number)) {
            table_put(&held, node->number, &members.slots[members.count]);
            members.nodes[members.count++] = node;
        }
        ++*(uint32_t *)table_get(&held, node->number);
    }
    table_free(&held);
    return members;
}

static void members_free(struct members *members)
{
    free(members->nodes);
    free(members->slots);
    free(members->stand_ins);
}

/* Requires the mutex. A successor's stand-in has the number of the node that it replaces. */
static struct members members_proposed(const struct proposal *proposal,
                                       const struct provision *provision)
{
    const struct cluster *cluster = provision->cluster;
    struct members members = members_staying(cluster, &proposal->leavers, provision->count);

    members.stand_ins = xcalloc(provision->count, sizeof(*members.stand_ins));
    for (size_t i = 0; i < provision->count; i++) {
        const struct candidate *candidate = &provision->candidates[i];
        struct node *known = candidate->keeps_id ? node_by_id(cluster, &candidate->node) : NULL;
        struct node *stand_in = &members.stand_ins[i];

        *stand_in = (struct node){
            .number = candidate->replaces ? candidate->replaces
                                          : cluster->header.last_node + 1 + (uint32_t)i,
            .address = candidate->address,
            .facts = candidate->facts,
            .measured_bytes = known ? known->measured_bytes : 0,
        };
        if (!candidate->replaces)
            members.nodes[members.count++] = known ? known : stand_in;
        for (size_t at = 0; at < members.count && candidate->replaces; at++)
            if (members.nodes[at]->number == candidate->replaces)
                members.nodes[at] = stand_in;
    }
    return members;
}

/* To be freed. Without `slots`, each member has one. */
static struct group *group_of(const struct members *members, const struct code *code,
                              uint32_t *slots)
{
    struct group *group = xcalloc(1, sizeof(*group) + code->n * sizeof(group->slots[0]));
    uint32_t *order =
        slots ? weights_order(&(struct weights){ .code = *code, .slots = slots }, members->count)
              : NULL;

    group->code = *code;
    for (uint32_t slot = 0; slot < code->n; slot++)
        group->slots[slot].node = members->nodes[order ? order[slot] : slot];
    free(order);
    return group;
}

struct node **proposal_slot_nodes(const struct proposal *proposal, struct cluster *cluster,
                                  struct node *const *added, size_t added_count)
{
    struct members members = members_staying(cluster, &proposal->leavers, added_count);
    struct group *group;
    struct node **nodes;

    for (size_t i = 0; i < added_count; i++)
        members.nodes[members.count++] = added[i];
    group = group_of(&members, &proposal->code, proposal->slots);
    nodes = group_nodes(group);
    free(group);
    members_free(&members);
    return nodes;
}

struct proposal proposal_unchanged(struct cluster *cluster)
{
    struct proposal proposal = { .code = cluster_code(cluster) };
    struct members members;

    cluster_lock(cluster);
    proposal.shape = cluster->header.shape;
    members = members_staying(cluster, &proposal.leavers, 0);
    cluster_unlock(cluster);
    proposal.slots = members.slots;
    free(members.nodes);
    return proposal;
}

void proposal_free(struct proposal *proposal)
{
    table_free(&proposal->leavers);
    buffer_free(&proposal->report);
    free(proposal->slots);
}

size_t proposal_count_staying(const struct proposal *proposal, struct cluster *cluster)
{
    struct members members;

    cluster_lock(cluster);
    members = members_staying(cluster, &proposal->leavers, 0);
    cluster_unlock(cluster);
    members_free(&members);
    return members.count;
}

int proposal_set_code(struct proposal *proposal, size_t count, uint64_t k, struct error *err)
{
    free(proposal->slots);
    proposal->slots = NULL;
    return layout_code(&proposal->shape, count, k, &proposal->code, err);
}

/* Requires the mutex. Where there are too few disks and one is fatal already, as in a
 * demonstration, each node counts as a disk. */
static void locate_members(const struct cluster *cluster, const struct members *members,
                           struct survive survive, struct sized_node *out)
{
    const struct code each_one = { CODEC_REED_SOLOMON, (uint32_t)members->count, .k = 1 };
    struct group *group = group_of(members, &each_one, NULL);
    struct group_state *next = group_describe(group);
    struct group_state *now = wide_group(cluster) ? group_describe(wide_group(cluster)) : NULL;
    bool by_node = now ? now->sharing.fatal > 0 && next->sharing.disks <= survive.count
                       : next->sharing.disks == 1;

    for (uint32_t i = 0; i < members->count; i++)
        out[i] = (struct sized_node){ .name = members->nodes[i]->address->location,
                                      .disk = by_node ? i : next->disks[i],
                                      .domain = next->domains[i] };
    cluster_groups_free(now, now != NULL);
    cluster_groups_free(next, 1);
    free(group);
}

/* Requires the mutex. Nodes are taken to be equal if none tells its size. Returns whether any does.
 */
static int size_members(const struct cluster *cluster, const struct members *members,
                        struct sized_node *out, struct error *err)
{
    uint64_t *sizes = xcalloc(members->count, sizeof(*sizes));
    const char *unknown = NULL;
    bool any_known = false;

    space_node_sizes(members->nodes, members->count, sizes);
    for (size_t i = 0; i < members->count; i++) {
        /* A node that has been silent since a recovery has told nothing. */
        if (sizes[i] == 0 && members->nodes[i]->trouble != TROUBLE_NONE)
            sizes[i] = members->slots[i] * cluster->header.shape.slot_bytes;
        any_known |= sizes[i] > 0;
        unknown = sizes[i] > 0 ? unknown : out[i].name;
        out[i].bytes = sizes[i] > 0 ? sizes[i] : GIB;
    }
    free(sizes);
    if (any_known && unknown)
        return error_set(err, -EINVAL,
                         "node %s does not tell its size, which the layout needs; give it a tag "
                         "such as size=4TB",
                         unknown);
    return any_known;
}

/* Requires the mutex. Puts today's layout in place of the one that was found, if the members are in
 * the same places, and it still survives what it should and gives about as much space. */
static void prefer_todays(const struct cluster *cluster, const struct members *members,
                          const struct sized_node *sized, struct survive survive,
                          struct weights *weights)
{
    const struct survive *before = &cluster->header.shape.survive;
    const struct group *wide = wide_group(cluster);
    uint64_t slot_bytes = UINT64_MAX, n = 0;
    struct group_state *state;
    struct group *group;

    for (size_t i = 0; i < members->count; i++) {
        n += members->slots[i];
        slot_bytes = members->slots[i] ? MIN(slot_bytes, sized[i].bytes / members->slots[i]) : 0;
    }
    if (!wide || n != wide->code.n || before->count != survive.count ||
        before->domains != survive.domains ||
        (double)(slot_bytes * wide->code.k) * WORTH_A_CHANGE < (double)weights->usable_bytes)
        return;
    group = group_of(members, &wide->code, members->slots);
    state = group_describe(group);
    if (group_survives(state, survive) &&
        (state->sharing.fatal == 0 || state->sharing.disks <= survive.count) &&
        (!weights->keeps_write_margin || group_writes_without_a_domain(state))) {
        weights->code = wide->code;
        weights->slot_bytes = slot_bytes;
        weights->usable_bytes = slot_bytes * wide->code.k;
        memcpy(weights->slots, members->slots, members->count * sizeof(*members->slots));
    }
    cluster_groups_free(state, 1);
    free(group);
}

/* Requires the mutex. */
static int weigh(struct proposal *proposal, const struct cluster *cluster,
                 const struct members *members, struct sized_node *sized, struct error *err)
{
    struct survive survive = proposal->shape.survive;
    struct weights weights;
    int known, rc;

    locate_members(cluster, members, survive, sized);
    known = size_members(cluster, members, sized, err);
    rc = known < 0 ? known : weights_choose(sized, members->count, &proposal->shape, &weights, err);
    if (rc < 0)
        return rc;
    prefer_todays(cluster, members, sized, survive, &weights);
    if (known)
        weights_describe(&weights, sized, members->count, survive, &proposal->report);
    proposal->code = weights.code;
    proposal->shape.slot_bytes = known ? weights.slot_bytes : 0;
    free(proposal->slots);
    proposal->slots = weights.slots;
    return 0;
}

int proposal_weigh(struct proposal *proposal, const struct provision *provision, struct error *err)
{
    struct cluster *cluster = provision->cluster;
    struct sized_node *sized;
    struct members members;
    int rc;

    cluster_lock(cluster);
    members = members_proposed(proposal, provision);
    sized = xcalloc(members.count, sizeof(*sized));
    if (members.count < LAYOUT_MIN_NODES || members.count > SLOTS_MAX)
        rc = error_set(err, -EINVAL, "a volume has from %d to %d nodes, not %zu", LAYOUT_MIN_NODES,
                       SLOTS_MAX, members.count);
    else
        rc = weigh(proposal, cluster, &members, sized, err);
    cluster_unlock(cluster);
    free(sized);
    members_free(&members);
    return rc;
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

/* The location of a node on the disk with the most slots. */
static const char *most_crowded(const struct group *group, const struct group_state *state)
{
    uint32_t n = group->code.n, slot = 0, *held = xcalloc(n, sizeof(*held));

    while (++held[state->disks[slot]] < state->sharing.largest && slot + 1 < n)
        slot++;
    free(held);
    return group->slots[slot].node->address->location;
}

struct move_count {
    struct proposal_forecast *forecast;
    struct table tallies;  /* for each group whose objects would move or stay, by its number */
    struct table replaced; /* the nodes, by number */
    const struct cluster *cluster;
};

static int count_cohort(void *context, const struct cohort *cohort)
{
    struct move_count *count = context;
    const struct group *group = group_by_number(count->cluster, cohort->group);
    struct object_tally *tally = table_get(&count->tallies, cohort->group);

    /* The log leaves an old group by way of a new checkpoint, so it never stays. */
    if (tally && (cohort->class != CLASS_LOG || tally == &count->forecast->moving)) {
        tally->objects += cohort->objects;
        tally->bytes += cohort->packed_bytes;
    }
    for (uint32_t slot = 0; group && count->replaced.count > 0 && slot < group->code.n; slot++)
        if (table_get(&count->replaced, group->slots[slot].node->number))
            count->forecast->rebuilt_bytes += cohort->fragment_bytes;
    return 0;
}

/* Requires the mutex. Narrow groups stay current only if the wide one does. */
static void sort_groups(struct move_count *count, const struct group *next,
                        const struct group_state *next_state, struct survive survive)
{
    const struct cluster *cluster = count->cluster;
    struct proposal_forecast *out = count->forecast;
    struct node **nodes = group_nodes(next);

    out->unchanged = wide_group(cluster) && group_matches(wide_group(cluster), &next->code, nodes);
    for (size_t i = 0; i < cluster->group_count; i++) {
        const struct group *group = cluster->groups[i];
        struct group_state *state;

        if (group->class == CLASS_DATA ? group_matches(group, &next->code, nodes)
                                       : group->current && out->unchanged && survive.count == 0)
            continue;
        state = group_describe(group);
        table_put(&count->tallies, group->number,
                  group_may_stay(state, next_state, survive) ? &out->staying : &out->moving);
        cluster_groups_free(state, 1);
    }
    free(nodes);
}

/* Requires the mutex. */
static void forecast_group(const struct group *group, struct survive survive,
                           struct move_count *count)
{
    const struct group *wide = wide_group(count->cluster);
    struct group_state *state = group_describe(group);
    struct proposal_forecast *out = count->forecast;

    group_check_writable(group, true, &out->shortage);
    out->sharing = state->sharing;
    out->counted = state->counted;
    out->node_count = state->node_count;
    out->nodes_down = group_count_nodes(state, &state->down);
    out->weighted = group_is_weighted(state);
    out->crowded = most_crowded(group, state);
    out->survived_before = wide ? disks_survived(wide, group) : 0;
    sort_groups(count, group, state, survive);
    cluster_groups_free(state, 1);
}

void proposal_forecast(const struct proposal *proposal, const struct provision *provision,
                       struct proposal_forecast *out)
{
    struct cluster *cluster = provision->cluster;
    struct move_count count = { .forecast = out, .cluster = cluster };
    struct members members;
    struct group *group;

    *out = (struct proposal_forecast){ 0 };
    for (size_t i = 0; i < provision->count; i++)
        if (provision->candidates[i].replaces)
            table_put(&count.replaced, provision->candidates[i].replaces, &count);
    cluster_lock_membership(cluster);
    cluster_lock(cluster);
    members = members_proposed(proposal, provision);
    group = group_of(&members, &proposal->code, proposal->slots);
    forecast_group(group, proposal->shape.survive, &count);
    cluster_unlock(cluster);
    meta_cohorts(cluster->meta, count_cohort, &count);
    out->space = space_forecast(cluster, group);
    cluster_unlock_membership(cluster);
    table_free(&count.tallies);
    table_free(&count.replaced);
    members_free(&members);
    free(group);
}
