#include "cluster/disks.h"

#include "util/mem.h"

const char *disk_system_name(const struct cluster *cluster, const struct node_facts *facts)
{
    if (facts->disk == 0)
        return NULL;
    if (facts->disk == facts->root_disk)
        return "the root filesystem";
    if (facts->disk == transport_disk_of(cluster->shared->lock_fd))
        return "the filesystem of VOLUME";
    return NULL;
}

struct housing disk_housing(const struct cluster *cluster, const struct node *node)
{
    size_t known = 0, apart = 0, alone = 0;

    if (node && node->housing.known)
        return node->housing;
    for (size_t i = 0; i < cluster->node_count; i++) {
        const struct node *other = cluster->nodes[i];

        if (other->role == ROLE_RETIRED)
            continue;
        known += other->housing.known;
        apart += other->housing.apart;
        alone += other->housing.alone;
    }
    return (struct housing){ .apart = 2 * apart > known, .alone = 2 * alone > known };
}

/* The filesystems that several nodes in service are on. */
static struct table shared_disks(const struct cluster *cluster)
{
    struct table used = { 0 }, shared = { 0 };

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        if (node->role != ROLE_RETIRED)
            table_put(table_get(&used, node->facts.disk) ? &shared : &used, node->facts.disk, node);
    }
    table_free(&used);
    return shared;
}

void disks_infer(struct cluster *cluster)
{
    struct table shared = shared_disks(cluster);

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];
        bool alone = !table_get(&shared, node->facts.disk);

        if (!node->housing.known && node->facts.disk != 0)
            node->housing = (struct housing){ .known = true, .apart = alone, .alone = alone };
    }
    table_free(&shared);
}

static bool is_measured(const struct node *node)
{
    return node->trouble == TROUBLE_NONE && node->identified && node->facts.disk != 0;
}

static void review_housing(struct cluster *cluster)
{
    struct table shared = shared_disks(cluster);

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];
        struct housing now = { .known = true };

        if (!is_measured(node))
            continue;
        now.apart = !disk_system_name(cluster, &node->facts);
        now.alone = now.apart && !table_get(&shared, node->facts.disk);
        node->dirty |= memcmp(&now, &node->housing, sizeof(now)) != 0;
        node->housing = now;
    }
    table_free(&shared);
}

/* A node whose directory is on another filesystem than when its domain was last looked up. */
static struct node *next_remounted(struct cluster *cluster, size_t *position)
{
    while (*position < cluster->node_count) {
        struct node *node = cluster->nodes[(*position)++];

        if (is_measured(node) && node->site->address.kind == ADDRESS_DIRECTORY &&
            node->domain_disk != node->facts.disk) {
            node->domain_disk = node->facts.disk;
            return node;
        }
    }
    return NULL;
}

/* Not locked. The same address with its present domain. */
static const struct node_address *site_renew(struct cluster *cluster,
                                             const struct node_address *site)
{
    char *domain = address_domain(&site->address);
    struct error ignored;

    if (strcmp(domain, site->domain) != 0)
        site_new(cluster, site->line, &site, &ignored);
    free(domain);
    return site;
}

void disks_review(struct cluster *cluster)
{
    size_t position = 0;

    cluster_lock(cluster);
    review_housing(cluster);
    for (struct node *node; (node = next_remounted(cluster, &position));) {
        const struct node_address *site = node->site, *renewed;

        cluster_unlock(cluster);
        renewed = site_renew(cluster, site);
        cluster_lock(cluster);
        if (renewed != site && node->site == site) {
            node->site = renewed;
            cluster->version++;
        }
    }
    cluster_unlock(cluster);
}
