#include "cluster/discovery.h"

#include "util/log.h"
#include "util/mem.h"

static void note_unknown(struct cluster *cluster, const struct node_address *site,
                         const struct id *id)
{
    size_t at = 0;

    while (at < cluster->unknown_count && !id_equal(&cluster->unknown[at].id, id))
        at++;
    if (at == cluster->unknown_count)
        cluster->unknown = xgrow(cluster->unknown, &cluster->unknown_capacity,
                                 ++cluster->unknown_count, sizeof(*cluster->unknown));
    cluster->unknown[at] = (struct unknown_disk){ .id = *id, .site = site };
}

void cluster_offer_disk(struct cluster *cluster, const struct id *id, const struct address *address)
{
    char *line = address_format(address, true);
    const struct node_address *site;
    struct error ignored;

    if (site_new(cluster, line, &site, &ignored) == 0) {
        cluster_lock(cluster);
        note_unknown(cluster, site, id);
        cluster_unlock(cluster);
    }
    free(line);
}

static struct node *node_at(const struct cluster *cluster, const struct node_address *site)
{
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->site == site)
            return cluster->nodes[i];
    return NULL;
}

static bool are_neighbours(const struct node *a, const struct node *b)
{
    return a != b && address_same_place(&a->site->address, &b->site->address);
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
bool returns_follow_label(struct cluster *cluster, const struct node_address *site,
                          const struct id *id, int64_t asked_ms)
{
    struct node *owner = node_by_id(cluster, id), *tenant = node_at(cluster, site);

    if (!owner)
        note_unknown(cluster, site, id);
    if (!owner || !tenant)
        return false;
    if (address_same_place(&owner->site->address, &site->address)) {
        if (owner->trouble != TROUBLE_NONE && owner->trouble != TROUBLE_SLOW)
            health_question(cluster, owner);
        return false;
    }
    if (owner->trouble == TROUBLE_NONE || owner->trouble == TROUBLE_SLOW) {
        if (owner->heard_ms < asked_ms)
            health_question(cluster, owner);
        return false;
    }
    log_info("node %u has moved from %s to %s", owner->number, owner->site->address.location,
             site->address.location);
    if (!shares_address(cluster, owner))
        node_move(cluster, tenant, owner->site);
    node_move(cluster, owner, site);
    owner->pinned = tenant->pinned = owner->pinned || tenant->pinned;
    owner->probe_due_ms = tenant->probe_due_ms = 0;
    return true;
}

struct node *returns_take_back(struct cluster *cluster, const struct node_address *site,
                               const struct id *id)
{
    struct node *node = node_by_id(cluster, id);

    if (!node)
        node = node_add(cluster, cluster->header.last_node + 1, id, ROLE_RETIRED, site);
    else if (node->site != site)
        node_move(cluster, node, site);
    health_set(cluster, node, TROUBLE_NONE, NULL);
    health_question(cluster, node);
    health_want_listing(cluster, node);
    return node;
}

static void enrol_unknown(struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->unknown_count; i++) {
        const struct unknown_disk *disk = &cluster->unknown[i];
        const struct node *node;

        if (node_by_id(cluster, &disk->id) || cluster->node_count >= ADDRESSES_MAX)
            continue;
        node = returns_take_back(cluster, disk->site, &disk->id);
        if (cluster->prober)
            log_info("a disk of this volume has returned at %s, and is node %u now",
                     disk->site->address.location, node->number);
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
                     returned->site->address.location, hidden->number);
        slots_hand_over(cluster, hidden, returned, true);
        health_want_listing(cluster, returned);
    }
}

void returns_admit(struct cluster *cluster)
{
    enrol_unknown(cluster);
    reinstate_retired(cluster);
}

bool returns_has_unknown(const struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->unknown_count; i++)
        if (!node_by_id(cluster, &cluster->unknown[i].id))
            return true;
    return false;
}
