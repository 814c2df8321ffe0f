#include "cluster/disks.h"

#include "cluster/map.h"
#include "util/mem.h"

const char *cluster_system_disk_name(const struct cluster *cluster, const struct node_facts *facts)
{
    if (facts->disk == 0)
        return NULL;
    if (facts->disk == facts->root_disk)
        return "the root filesystem";
    if (facts->disk == transport_disk_of(cluster->shared->lock_fd))
        return "the filesystem of VOLUME";
    return NULL;
}

enum disk_use cluster_disk_use(struct cluster *cluster, uint32_t number)
{
    size_t counts[DISK_OWN + 1] = { 0 };
    const struct node *node;
    enum disk_use use;

    cluster_lock(cluster);
    node = node_by_number(cluster, number);
    use = node ? node->disk_use : DISK_UNKNOWN;
    for (size_t i = 0; i < cluster->node_count; i++)
        counts[cluster->nodes[i]->disk_use] += cluster->nodes[i]->role != ROLE_RETIRED;
    cluster_unlock(cluster);
    if (use != DISK_UNKNOWN)
        return use;
    if (counts[DISK_OWN] > counts[DISK_SHARED] + counts[DISK_SYSTEM])
        return DISK_OWN;
    return counts[DISK_OWN] + counts[DISK_SHARED] > counts[DISK_SYSTEM] ? DISK_SHARED : DISK_SYSTEM;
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

        if (node->disk_use == DISK_UNKNOWN && node->facts.disk != 0)
            node->disk_use = table_get(&shared, node->facts.disk) ? DISK_SYSTEM : DISK_OWN;
    }
    table_free(&shared);
}

static bool is_measured(const struct node *node)
{
    return node->trouble == TROUBLE_NONE && node->identity == IDENTITY_CONFIRMED &&
           node->facts.disk != 0;
}

static void review_disk_use(struct cluster *cluster)
{
    struct table shared = shared_disks(cluster);

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];
        enum disk_use use;

        if (!is_measured(node))
            continue;
        if (cluster_system_disk_name(cluster, &node->facts))
            use = DISK_SYSTEM;
        else
            use = table_get(&shared, node->facts.disk) ? DISK_SHARED : DISK_OWN;
        node->dirty |= node->disk_use != use;
        node->disk_use = use;
    }
    table_free(&shared);
}

/* A node whose directory is on another filesystem than when its domain was last looked up. */
static struct node *next_remounted(struct cluster *cluster, size_t *position)
{
    while (*position < cluster->node_count) {
        struct node *node = cluster->nodes[(*position)++];

        if (is_measured(node) && node->address->parsed.kind == ADDRESS_DIRECTORY &&
            node->domain_disk != node->facts.disk) {
            node->domain_disk = node->facts.disk;
            return node;
        }
    }
    return NULL;
}

/* The same address with its present domain. */
static const struct node_address *with_present_domain(struct cluster *cluster,
                                                      const struct node_address *address)
{
    char *domain = address_domain(&address->parsed);
    struct error ignored;

    if (strcmp(domain, address->domain) != 0)
        node_address_new(cluster, address->line, &address, &ignored);
    free(domain);
    return address;
}

void disks_review(struct cluster *cluster)
{
    size_t position = 0;

    cluster_lock(cluster);
    review_disk_use(cluster);
    for (struct node *node; (node = next_remounted(cluster, &position));) {
        const struct node_address *address = node->address, *renewed;

        cluster_unlock(cluster);
        renewed = with_present_domain(cluster, address);
        cluster_lock(cluster);
        if (renewed != address && node->address == address) {
            node->address = renewed;
            cluster->version++;
        }
    }
    cluster_unlock(cluster);
}

/* Returns the number that `key` already has, or else gives it `*number`. A key of 0 is unknown. */
static uint32_t number_for(struct table *numbers, uint64_t key, uint32_t *number)
{
    const uint32_t *known = key ? table_get(numbers, key) : NULL;

    if (key && !known)
        table_put(numbers, key, number);
    return known ? *known : *number;
}

/* The domain of a directory is its device, which also joins the partitions of a disk. That of a
 * node that is down may be the device under an empty mount point. */
static uint64_t device_key(const struct node *node)
{
    const struct node_address *address = node->address;
    bool known = address->parsed.kind == ADDRESS_DIRECTORY && !address->parsed.domain &&
                 node->trouble == TROUBLE_NONE;

    return known ? hash64(address->domain, strlen(address->domain), 0) : 0;
}

static void nodes_number_disks(struct node *const *nodes, uint32_t count, uint32_t *disks)
{
    struct table seen = { 0 }, filesystems = { 0 }, devices = { 0 };

    for (uint32_t i = 0; i < count; i++) {
        disks[i] = i;
        disks[i] = number_for(&seen, (uintptr_t)nodes[i], &disks[i]);
        disks[i] = number_for(&filesystems, nodes[i]->facts.disk, &disks[i]);
        disks[i] = number_for(&devices, device_key(nodes[i]), &disks[i]);
    }
    table_free(&seen);
    table_free(&filesystems);
    table_free(&devices);
}

uint32_t *group_disks(const struct group *group)
{
    struct node **nodes = group_nodes(group);
    uint32_t *disks = xcalloc(group->code.n, sizeof(*disks));

    nodes_number_disks(nodes, group->code.n, disks);
    free(nodes);
    return disks;
}
