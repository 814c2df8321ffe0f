#include "cluster/view.h"

#include "cluster/cluster.h"

#include "cluster/discovery.h"
#include "cluster/disks.h"
#include "cluster/goal.h"
#include "cluster/health.h"
#include "util/mem.h"
#include "util/text.h"

uint64_t cluster_version(struct cluster *cluster)
{
    return cluster->version;
}

static struct peer describe_node(struct os *os, const struct node *node, bool needed)
{
    struct peer peer = {
        .number = node->number,
        .id = node->id,
        .address = node->address,
        .endpoint = node->address->endpoint,
        .location = node->address->location,
        .domain = node->address->domain,
        .role = node->role,
        .condition = node_condition(node),
        .trouble = node->trouble,
        .lacks_only_label = node_lacks_only_label(node),
        .needed = needed || (!node_is_gone(node) &&
                             (node->release == RELEASE_UNSETTLED || node_awaits_listing(node))),
        .facts = node->facts,
        .latency_us = node->latency_us,
        .errors = node->errors,
        .bad_symbols = node->bad_symbols,
        .newly_lost = node->newly_lost,
    };

    if (node->trouble != TROUBLE_NONE) {
        peer.silent_ms = MAX(node->timer.counted_ms, os_now_ms(os) - node->troubled_ms);
    } else {
        peer.read_refusal = node->refused.cause;
        peer.write_refusal = node_write_refusal(node);
    }
    text_format(peer.reason, sizeof(peer.reason), "%s", node_reason(node));
    return peer;
}

struct peer *cluster_peers(struct cluster *cluster, size_t *count)
{
    struct table needed;
    struct peer *peers;

    cluster_lock(cluster);
    needed = nodes_needed(cluster);
    *count = cluster->node_count;
    peers = xcalloc(*count, sizeof(*peers));
    for (size_t i = 0; i < *count; i++)
        peers[i] = describe_node(cluster->os, cluster->nodes[i],
                                 table_get(&needed, cluster->nodes[i]->number));
    cluster_unlock(cluster);
    table_free(&needed);
    return peers;
}

static int compare_peer(const void *key, const void *element)
{
    uint32_t a = *(const uint32_t *)key, b = ((const struct peer *)element)->number;

    return (a > b) - (a < b);
}

const struct peer *cluster_find_peer(const struct peer *peers, size_t count, uint32_t number)
{
    return bsearch(&number, peers, count, sizeof(*peers), compare_peer);
}

static uint32_t largest_domain(const struct group_state *state)
{
    uint32_t *sizes = xcalloc(state->domain_count, sizeof(*sizes));
    uint32_t *living = xcalloc(state->domain_count, sizeof(*living));
    uint32_t *nodes = xcalloc(state->domain_count, sizeof(*nodes));
    uint32_t largest = 0;

    for (uint32_t slot = 0; slot < state->code.n; slot++) {
        sizes[state->domains[slot]]++;
        nodes[state->domains[slot]] += slots_has(&state->first_slots, slot);
        living[state->domains[slot]] += !slots_has(&state->lost, slot);
    }
    for (uint32_t domain = 0; domain < state->domain_count; domain++)
        if (nodes[domain] > 1 && living[domain] > 0 &&
            sizes[domain] <= state->code.n - state->code.k)
            largest = MAX(largest, sizes[domain]);
    free(sizes);
    free(living);
    free(nodes);
    return largest;
}

/* A node without its label may be intact: its directory is still there, or it had a disk that no
 * node shows now, and an empty mount point looks just like a new disk. */
static void describe_given_up(const struct group *group, struct group_state *state)
{
    struct slots mounted = { 0 };

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (group->slots[slot].node->trouble == TROUBLE_NONE)
            slots_add(&mounted, state->disks[slot]);
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        const struct node *node = group->slots[slot].node;
        bool unmounted = node->trouble == TROUBLE_BLANK && node->loss == LOSS_NONE &&
                         node->disk_use >= DISK_SHARED && !slots_has(&mounted, state->disks[slot]);

        if (node_is_gone(node) && !unmounted && !node_lacks_only_label(node))
            slots_add(&state->given_up, slot);
    }
}

static void describe_refusals(const struct node *node, uint32_t slot, struct group_state *state)
{
    enum refusal writes = node_write_refusal(node);

    if (node->write_refusal != REFUSAL_NONE)
        slots_add(&state->full, slot);
    if (node->refused.cause != REFUSAL_NONE)
        slots_add(&state->unreadable, slot);
    if (node->refused.cause != REFUSAL_NONE ||
        (writes != REFUSAL_NONE && !refusal_is_for_room(writes)))
        slots_add(&state->failing, slot);
}

static void back_slot(struct group_state *state, uint32_t slot, uint64_t newest_object)
{
    slots_add(&state->backed, slot);
    state->backed_until[slot] = MAX(state->backed_until[slot], newest_object);
}

/* If one disk's loss is fatal anyway, a count of disks says nothing. */
static void describe_units(const struct group *group, struct group_state *state)
{
    uint32_t n = group->code.n, tolerance = code_tolerance(&group->code);
    struct table firsts = { 0 };

    state->disks = group_disks(group);
    state->sharing = sharing_of(state->disks, n, tolerance);
    state->units = xcalloc(n, sizeof(*state->units));
    for (uint32_t slot = 0; slot < n; slot++) {
        const uint32_t *first = table_get(&firsts, (uintptr_t)group->slots[slot].node);

        if (first) {
            state->units[slot] = *first;
            continue;
        }
        state->units[slot] = state->sharing.fatal == 0 ? state->disks[slot] : slot;
        table_put(&firsts, (uintptr_t)group->slots[slot].node, &state->units[slot]);
        slots_add(&state->first_slots, slot);
        state->node_count++;
    }
    table_free(&firsts);
    state->counted =
        state->sharing.fatal == 0 ? state->sharing : sharing_of(state->units, n, tolerance);
}

static void describe_group(const struct group *group, struct group_state *state)
{
    state->number = group->number;
    state->class = group->class;
    state->current = group->current;
    state->code = group->code;
    state->nodes = xcalloc(group->code.n, sizeof(*state->nodes));
    state->domains = xcalloc(group->code.n, sizeof(*state->domains));
    state->domain_count = group_domains(group, state->domains);
    state->backed_until = xcalloc(group->code.n, sizeof(*state->backed_until));
    describe_units(group, state);
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        const struct node *node = group->slots[slot].node;

        state->nodes[slot] = node->number;
        if (node->trouble != TROUBLE_NONE)
            slots_add(&state->down, slot);
        else
            describe_refusals(node, slot, state);
        if (node_is_gone(node))
            slots_add(&state->gone, slot);
        if (node->loss != LOSS_NONE)
            slots_add(&state->lost, slot);
        for (struct old_holder *each = group->slots[slot].old_holders; each; each = each->next)
            if (each->node->trouble == TROUBLE_NONE)
                back_slot(state, slot, each->newest_object);
    }
    describe_given_up(group, state);
    state->largest_domain = largest_domain(state);
}

struct group_state *group_describe(const struct group *group)
{
    struct group_state *state = xcalloc(1, sizeof(*state));

    describe_group(group, state);
    return state;
}

struct group_state *cluster_groups(struct cluster *cluster, size_t *count)
{
    const struct group_state *wide;
    struct group_state *states;

    cluster_lock(cluster);
    *count = cluster->group_count;
    states = xcalloc(*count, sizeof(*states));
    for (size_t i = 0; i < *count; i++)
        describe_group(cluster->groups[i], &states[i]);
    wide = goal_main_group(states, *count);
    for (size_t i = 0; i < *count && wide; i++)
        states[i].may_stay =
            !states[i].current && group_may_stay(&states[i], wide, cluster->header.shape.survive);
    /* A recovery cannot list the disks that its roster lacks until it is the writer. */
    if (cluster->shared->unfinished && discovery_has_unknown(cluster))
        for (size_t i = 0; i < *count; i++)
            for (uint32_t slot = 0; slot < states[i].code.n; slot++)
                back_slot(&states[i], slot, UINT64_MAX);
    cluster_unlock(cluster);
    return states;
}

const struct group_state *cluster_find_group(const struct group_state *groups, size_t count,
                                             uint64_t number)
{
    for (size_t i = 0; i < count; i++)
        if (groups[i].number == number)
            return &groups[i];
    return NULL;
}

void cluster_groups_free(struct group_state *groups, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        free(groups[i].nodes);
        free(groups[i].domains);
        free(groups[i].disks);
        free(groups[i].units);
        free(groups[i].backed_until);
    }
    free(groups);
}

struct code cluster_code(struct cluster *cluster)
{
    const struct group *wide;
    struct code code = { 0 };

    cluster_lock(cluster);
    wide = wide_group(cluster);
    if (wide)
        code = wide->code;
    cluster_unlock(cluster);
    return code;
}

struct survive cluster_survive(struct cluster *cluster)
{
    struct survive survive;

    cluster_lock(cluster);
    survive = cluster->header.shape.survive;
    cluster_unlock(cluster);
    return survive;
}

size_t cluster_failures(struct cluster *cluster, int64_t *times_ms, size_t capacity)
{
    size_t count;

    cluster_lock(cluster);
    count = MIN(capacity, cluster->failure_count);
    for (size_t i = 0; i < count; i++)
        times_ms[i] = cluster->failures_ms[cluster->failure_count - count + i];
    cluster_unlock(cluster);
    return count;
}
