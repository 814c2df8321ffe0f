#include "cluster/map.h"

#include "util/mem.h"

void cluster_lock_membership(struct cluster *cluster)
{
    mutex_lock(&cluster->membership);
}

void cluster_unlock_membership(struct cluster *cluster)
{
    mutex_unlock(&cluster->membership);
}

int node_address_new(struct cluster *cluster, const char *line, const struct node_address **out,
                     struct error *err)
{
    struct node_address made = { 0 };
    int rc = address_parse(line, &made.parsed, err);

    if (rc < 0)
        return rc;
    rc = transport_endpoint(cluster->shared->transport, &made.parsed, &made.endpoint, err);
    if (rc < 0) {
        address_free(&made.parsed);
        return rc;
    }
    made.location = made.parsed.location;
    made.line = address_format(&made.parsed, true);
    made.domain = address_domain(&made.parsed);
    cluster_lock(cluster);
    made.next = cluster->addresses;
    *out = cluster->addresses = xmemdup(&made, sizeof(made));
    cluster_unlock(cluster);
    return 0;
}

struct node *node_by_number(const struct cluster *cluster, uint32_t number)
{
    size_t low = 0, high = cluster->node_count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (cluster->nodes[middle]->number == number)
            return cluster->nodes[middle];
        if (cluster->nodes[middle]->number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

struct node *node_by_id(const struct cluster *cluster, const struct id *id)
{
    for (size_t i = 0; i < cluster->node_count; i++)
        if (id_equal(&cluster->nodes[i]->id, id))
            return cluster->nodes[i];
    return NULL;
}

struct group *group_by_number(const struct cluster *cluster, uint32_t number)
{
    for (size_t i = 0; i < cluster->group_count; i++)
        if (cluster->groups[i]->number == number)
            return cluster->groups[i];
    return NULL;
}

struct group *wide_group(const struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->group_count; i++)
        if (cluster->groups[i]->current && cluster->groups[i]->class == CLASS_DATA)
            return cluster->groups[i];
    return NULL;
}

void roster_touch(struct cluster *cluster)
{
    cluster->version++;
    cluster->roster_changed = true;
    cluster->roster.size = 0;
}

struct node *node_add(struct cluster *cluster, uint32_t number, const struct id *id,
                      enum node_role role, const struct node_address *address)
{
    struct node *node = xmalloc(sizeof(*node));
    size_t at = cluster->node_count++;

    *node = (struct node){
        .number = number,
        .id = *id,
        .role = role,
        .address = address,
        .dirty = true,
        .probe_due_ms = NO_DEADLINE,
    };
    cluster->nodes = xgrow(cluster->nodes, &cluster->node_capacity, at + 1, sizeof(node));
    for (; at > 0 && cluster->nodes[at - 1]->number > number; at--)
        cluster->nodes[at] = cluster->nodes[at - 1];
    cluster->nodes[at] = node;
    cluster->header.last_node = MAX(cluster->header.last_node, number);
    cluster->notes_dirty = true;
    roster_touch(cluster);
    return node;
}

void node_move(struct cluster *cluster, struct node *node, const struct node_address *address)
{
    node->address = address;
    node->dirty = true;
    roster_touch(cluster);
}

struct group *group_add(struct cluster *cluster, uint32_t number, enum object_class class,
                        const struct code *code)
{
    struct group *group = xcalloc(1, sizeof(*group) + code->n * sizeof(group->slots[0]));
    size_t at = cluster->group_count++;

    group->number = number;
    group->class = class;
    group->code = *code;
    group->dirty = true;
    cluster->groups = xgrow(cluster->groups, &cluster->group_capacity, at + 1, sizeof(group));
    for (; at > 0 && cluster->groups[at - 1]->number > number; at--)
        cluster->groups[at] = cluster->groups[at - 1];
    cluster->groups[at] = group;
    cluster->header.last_group = MAX(cluster->header.last_group, number);
    cluster->notes_dirty = true;
    roster_touch(cluster);
    return group;
}

uint32_t group_domains(const struct group *group, uint32_t *domains)
{
    const char **names = xcalloc(group->code.n, sizeof(*names));
    uint32_t count;

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        names[slot] = group->slots[slot].node->address->domain;
    count = layout_number_domains(names, group->code.n, domains);
    free(names);
    return count;
}

struct table nodes_needed(const struct cluster *cluster)
{
    struct table needed = { 0 };

    for (size_t i = 0; i < cluster->group_count; i++) {
        const struct group *group = cluster->groups[i];

        for (const struct slot *slot = group->slots; slot < group->slots + group->code.n; slot++) {
            table_put(&needed, slot->node->number, slot->node);
            for (struct old_holder *each = slot->old_holders; each && slot->needs_old_holders;
                 each = each->next)
                table_put(&needed, each->node->number, each->node);
        }
    }
    return needed;
}

struct node **group_nodes(const struct group *group)
{
    struct node **nodes = xcalloc(group->code.n, sizeof(*nodes));

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        nodes[slot] = group->slots[slot].node;
    return nodes;
}

void node_set_role(struct cluster *cluster, struct node *node, enum node_role role)
{
    if (node->role == role)
        return;
    node->role = role;
    node->dirty = true;
    roster_touch(cluster);
}

void group_set_current(struct cluster *cluster, struct group *group, bool current)
{
    if (group->current == current)
        return;
    group->current = current;
    group->largest_object_bytes = 0;
    group->dirty = true;
    roster_touch(cluster);
}

/* Failures that are found together, as when many dead disks are swapped, happened at some
 * time since the last one. Spreading them keeps their number without claiming an endless rate. */
void history_add(struct cluster *cluster, uint32_t failures)
{
    int64_t now_ms = volume_time_ms(cluster->shared);
    int64_t since_ms = MIN(cluster->history_since_ms, now_ms);

    for (uint32_t i = 1; i <= failures; i++) {
        if (cluster->failure_count == ESTIMATOR_HISTORY)
            memmove(cluster->failures_ms, cluster->failures_ms + 1,
                    --cluster->failure_count * sizeof(cluster->failures_ms[0]));
        cluster->history_since_ms = since_ms + (now_ms - since_ms) * i / failures;
        cluster->failures_ms[cluster->failure_count++] = cluster->history_since_ms;
        cluster->notes_dirty = true;
    }
}

uint32_t most_slots_on_a_node(const struct cluster *cluster)
{
    uint32_t most = 1;

    for (size_t i = 0; i < cluster->group_count; i++) {
        const struct group *group = cluster->groups[i];
        uint32_t *held = xcalloc(group->code.n, sizeof(*held));
        struct table by_node = { 0 };

        for (uint32_t slot = 0; slot < group->code.n; slot++) {
            uint32_t number = group->slots[slot].node->number;
            uint32_t *count = table_get(&by_node, number);

            if (!count)
                table_put(&by_node, number, count = &held[slot]);
            ++*count;
            most = MAX(most, *count);
        }
        table_free(&by_node);
        free(held);
    }
    return most;
}

bool group_fragment_on(const struct group *group, const struct node *node, const struct id *name,
                       const struct slots *missing, uint32_t *slot, char path[FRAGMENT_PATH_MAX])
{
    for (; *slot < group->code.n; ++*slot) {
        if (group->slots[*slot].node == node && !slots_has(missing, *slot)) {
            fragment_path(&node->id, name, (*slot)++, path);
            return true;
        }
    }
    return false;
}
