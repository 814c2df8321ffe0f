#include "cluster/discovery.h"

#include "cluster/health.h"
#include "cluster/holders.h"
#include "util/log.h"
#include "util/mem.h"

static void note_unknown(struct cluster *cluster, const struct node_address *address,
                         const struct id *id)
{
    size_t at = 0;

    while (at < cluster->unknown_count && !id_equal(&cluster->unknown[at].id, id))
        at++;
    if (at == cluster->unknown_count)
        cluster->unknown = xgrow(cluster->unknown, &cluster->unknown_capacity,
                                 ++cluster->unknown_count, sizeof(*cluster->unknown));
    cluster->unknown[at] = (struct unknown_disk){ .id = *id, .address = address };
}

void cluster_offer_disk(struct cluster *cluster, const struct id *id, const struct address *given)
{
    char *line = address_format(given, true);
    const struct node_address *address;
    struct error ignored;

    if (node_address_new(cluster, line, &address, &ignored) == 0) {
        cluster_lock(cluster);
        note_unknown(cluster, address, id);
        cluster_unlock(cluster);
    }
    free(line);
}

static struct node *node_at(const struct cluster *cluster, const struct node_address *address)
{
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->address == address)
            return cluster->nodes[i];
    return NULL;
}

static bool are_neighbours(const struct node *a, const struct node *b)
{
    return a != b && address_same_place(&a->address->parsed, &b->address->parsed);
}

static bool shares_address(const struct cluster *cluster, const struct node *node)
{
    for (size_t i = 0; i < cluster->node_count; i++)
        if (are_neighbours(cluster->nodes[i], node))
            return true;
    return false;
}

bool node_hides_another(const struct cluster *cluster, const struct node *node)
{
    for (size_t i = 0; i < cluster->node_count; i++)
        if (are_neighbours(cluster->nodes[i], node) &&
            cluster->nodes[i]->trouble == TROUBLE_FOREIGN)
            return true;
    return false;
}

/* If the owner is at its own address too, this is a clone or a second name, and stays out.
 * Otherwise the two nodes trade addresses, so that every address goes on being probed. */
bool discovery_follow_label(struct cluster *cluster, const struct node_address *address,
                            const struct id *id, int64_t asked_ms)
{
    struct node *owner = node_by_id(cluster, id), *occupant = node_at(cluster, address);

    if (!owner)
        note_unknown(cluster, address, id);
    if (!owner || !occupant)
        return false;
    if (address_same_place(&owner->address->parsed, &address->parsed)) {
        if (owner->trouble != TROUBLE_NONE && owner->trouble != TROUBLE_SLOW)
            health_want_probe(cluster, owner);
        return false;
    }
    if (owner->trouble == TROUBLE_NONE || owner->trouble == TROUBLE_SLOW) {
        if (owner->heard_ms < asked_ms)
            health_want_probe(cluster, owner);
        return false;
    }
    log_info("node %u has moved from %s to %s", owner->number, owner->address->location,
             address->location);
    if (!shares_address(cluster, owner))
        node_move(cluster, occupant, owner->address);
    node_move(cluster, owner, address);
    if (owner->origin == ORIGIN_GIVEN || occupant->origin == ORIGIN_GIVEN)
        owner->origin = occupant->origin = ORIGIN_GIVEN;
    owner->probe_due_ms = occupant->probe_due_ms = 0;
    return true;
}

struct node *discovery_take_back(struct cluster *cluster, const struct node_address *address,
                                 const struct id *id)
{
    struct node *node = node_by_id(cluster, id);

    if (!node)
        node = node_add(cluster, cluster->header.last_node + 1, id, ROLE_RETIRED, address);
    else if (node->address != address)
        node_move(cluster, node, address);
    health_set(cluster, node, TROUBLE_NONE, NULL);
    health_want_probe(cluster, node);
    health_want_listing(cluster, node);
    return node;
}

static void add_unknown_disks(struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->unknown_count; i++) {
        const struct unknown_disk *disk = &cluster->unknown[i];
        const struct node *node;

        if (node_by_id(cluster, &disk->id) || cluster->node_count >= ADDRESSES_MAX)
            continue;
        node = discovery_take_back(cluster, disk->address, &disk->id);
        if (cluster->prober)
            log_info("a disk of this volume has returned at %s, and is node %u now",
                     disk->address->location, node->number);
    }
    cluster->unknown_count = 0;
}

static struct node *retired_neighbour(const struct cluster *cluster, const struct node *node)
{
    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *other = cluster->nodes[i];

        if (are_neighbours(other, node) && other->role == ROLE_RETIRED &&
            other->trouble == TROUBLE_NONE && other->heard_ms >= node->troubled_ms)
            return other;
    }
    return NULL;
}

static void reinstate_retired(struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *hidden = cluster->nodes[i], *returned;

        if (hidden->role == ROLE_RETIRED || hidden->trouble != TROUBLE_FOREIGN)
            continue;
        returned = retired_neighbour(cluster, hidden);
        if (!returned)
            continue;
        if (cluster->prober)
            log_info("node %u is at %s, and takes the place of node %u", returned->number,
                     returned->address->location, hidden->number);
        slots_hand_over(cluster, hidden, returned, true);
        health_want_listing(cluster, returned);
    }
}

void discovery_admit(struct cluster *cluster)
{
    add_unknown_disks(cluster);
    reinstate_retired(cluster);
}

bool discovery_has_unknown(const struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->unknown_count; i++)
        if (!node_by_id(cluster, &cluster->unknown[i].id))
            return true;
    return false;
}
