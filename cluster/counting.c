#include "cluster/counting.h"

#include "util/mem.h"
#include "util/table.h"

uint32_t group_count_nodes(const struct group_state *group, const struct slots *set)
{
    struct slots others = group->first_slots;

    slots_remove_all(&others, set);
    return group->node_count - slots_count(&others);
}

uint32_t group_margin(const struct group_state *group, const struct slots *missing)
{
    uint32_t tolerance = code_tolerance(&group->code);
    uint32_t spare = tolerance - MIN(tolerance, slots_count(missing));

    return sharing_counts_disks(&group->counted)
               ? sharing_survived(group->units, group->code.n, missing, spare)
               : spare;
}

bool group_is_stored(const struct group_state *group, const struct slots *missing)
{
    return layout_is_stored(&group->code, group_is_weighted(group) ? group->units : NULL,
                            group->domains, missing);
}

/* A weighted upload that must survive one more unit keeps at least the smallest one in hand. */
static uint32_t fewest_weighted_fragments(const struct group_state *group)
{
    uint32_t n = group->code.n, *held = xcalloc(n, sizeof(*held)), smallest = n;

    for (uint32_t slot = 0; slot < n; slot++)
        held[group->units[slot]]++;
    for (uint32_t unit = 0; unit < n; unit++)
        smallest = held[unit] > 0 ? MIN(smallest, held[unit]) : smallest;
    free(held);
    return n - code_tolerance(&group->code) + (group->counted.survived > 1 ? smallest : 0);
}

uint32_t group_fewest_fragments(const struct group_state *group)
{
    const struct code *code = &group->code;
    struct write_quorum quorum = code_write_quorum(code);
    uint32_t fewest = quorum.min_fragments, *sizes;

    if (group_is_weighted(group))
        return fewest_weighted_fragments(group);
    sizes = xcalloc(group->domain_count, sizeof(*sizes));
    for (uint32_t slot = 0; slot < code->n; slot++)
        sizes[group->domains[slot]]++;
    for (uint32_t domain = 0; domain < group->domain_count; domain++)
        if (sizes[domain] <= code->n - code->k)
            fewest = MIN(fewest, code->n - sizes[domain]);
    free(sizes);
    return MAX(fewest, quorum.min_if_one_domain);
}

static struct slots slots_of_domain(const struct group_state *group, uint32_t domain)
{
    struct slots set = { 0 };

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (group->domains[slot] == domain)
            slots_add(&set, slot);
    return set;
}

uint32_t group_most_nodes_in_a_domain(const struct group_state *group)
{
    uint32_t *nodes = xcalloc(group->domain_count, sizeof(*nodes)), most = 0;

    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        nodes[group->domains[slot]] += slots_has(&group->first_slots, slot);
        most = MAX(most, nodes[group->domains[slot]]);
    }
    free(nodes);
    return most;
}

uint32_t group_commit_margin(const struct group_state *group)
{
    struct slots further = { 0 };

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (!slots_has(&group->first_slots, slot))
            slots_add(&further, slot);
    return sharing_survived(group->units, group->code.n, &further, (group->node_count - 1) / 2);
}

static bool commits_without_a_domain(const struct group_state *group)
{
    return 2 * group_most_nodes_in_a_domain(group) < group->node_count;
}

bool group_writes_without_a_domain(const struct group_state *group)
{
    bool writes = commits_without_a_domain(group);

    for (uint32_t domain = 0; writes && domain < group->domain_count; domain++) {
        struct slots down = slots_of_domain(group, domain);

        writes = group_is_stored(group, &down);
    }
    return writes;
}

bool group_survives(const struct group_state *group, struct survive survive)
{
    if (!survive.domains)
        return group->counted.survived >= survive.count;
    return sharing_of(group->domains, group->code.n, code_tolerance(&group->code)).survived >=
           survive.count;
}

static bool keeps_all_nodes(const struct group_state *old, const struct group_state *current)
{
    struct table kept = { 0 };
    uint32_t slot = 0;

    for (uint32_t i = 0; i < current->code.n; i++)
        table_put(&kept, current->nodes[i], &kept);
    while (slot < old->code.n && table_get(&kept, old->nodes[slot]))
        slot++;
    table_free(&kept);
    return slot == old->code.n;
}

bool group_may_stay(const struct group_state *old, const struct group_state *current,
                    struct survive survive)
{
    if (survive.count == 0 || old->class != CLASS_DATA || !group_survives(old, survive))
        return false;
    /* A commit needs a majority of the old group's nodes too. */
    if (survive.domains && commits_without_a_domain(current) && !commits_without_a_domain(old))
        return false;
    return (old->sharing.fatal == 0 || current->sharing.fatal > 0) && keeps_all_nodes(old, current);
}
