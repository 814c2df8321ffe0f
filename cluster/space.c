#include "cluster/space.h"

#include "cluster/health.h"
#include "util/mem.h"

#define UNKNOWN_BYTES (UINT64_C(1) << 50)

/* Nodes report what they like; sums of what is accepted stay far from overflow. */
#define LARGEST_NODE_BYTES 0x1p49

/* A symbol of 4 KiB has a tag of 16 bytes. */
#define PAYLOAD_SHARE (256.0 / 257)

/* More of a disk than this is not a filesystem's overhead, but somebody else's files. */
#define CROWDED_SHARE 0.125

/* A node's bytes by the records. */
struct node_usage {
    double held;     /* now */
    double complete; /* once every missing fragment is rebuilt */
    double narrow;   /* the part of `complete` in narrow groups that will stay */
};

struct cluster_usage {
    struct cluster *cluster;
    struct node_usage *nodes; /* in the order of cluster->nodes */
    struct table by_number;
    double wide_bytes; /* of the source fragments of all that will end up in the wide group */
    double garbage_bytes;
    uint64_t stored_bytes;
};

static int add_cohort(void *context, const struct cohort *cohort)
{
    struct cluster_usage *usage = context;
    const struct group *group = group_by_number(usage->cluster, cohort->group);
    double bytes = (double)cohort->fragment_bytes;
    bool stays_narrow;

    if (!group)
        return 0;
    stays_narrow = group->current && group->class == CLASS_SMALL;
    usage->stored_bytes += cohort->packed_bytes;
    if (!stays_narrow)
        usage->wide_bytes += bytes * group->code.k;
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        struct node_usage *used = table_get(&usage->by_number, group->slots[slot].node->number);

        used->complete += bytes;
        used->held += slots_has(&cohort->missing, slot) ? 0 : bytes;
        used->narrow += stays_narrow ? bytes : 0;
    }
    return 0;
}

/* Requires `membership` alone. A database that has failed shows no usage. */
static void usage_load(struct cluster *cluster, struct cluster_usage *usage)
{
    struct meta_totals totals = { 0 };

    *usage = (struct cluster_usage){
        .cluster = cluster,
        .nodes = xcalloc(cluster->node_count, sizeof(*usage->nodes)),
    };
    meta_totals(cluster->meta, &totals);
    usage->garbage_bytes = (double)totals.garbage_bytes;
    for (size_t i = 0; i < cluster->node_count; i++) {
        table_put(&usage->by_number, cluster->nodes[i]->number, &usage->nodes[i]);
        if (node_holds_slots(cluster->nodes[i]))
            usage->nodes[i].held = usage->nodes[i].complete = usage->garbage_bytes;
    }
    meta_cohorts(cluster->meta, add_cohort, usage);
}

static void usage_free(struct cluster_usage *usage)
{
    table_free(&usage->by_number);
    free(usage->nodes);
}

uint64_t *space_held(struct cluster *cluster)
{
    uint64_t *held = xcalloc(cluster->node_count, sizeof(*held));
    struct cluster_usage usage;

    usage_load(cluster, &usage);
    for (size_t i = 0; i < cluster->node_count; i++)
        held[i] = (uint64_t)usage.nodes[i].held;
    usage_free(&usage);
    return held;
}

struct node_demand {
    const struct node *node;
    bool member;  /* of the group in question */
    bool binding; /* a member whose room limits the group's */
    double needs; /* bytes */
};

/* What each member of a group has, going by the one that has least. */
struct member_space {
    double total, free;
    const struct node *tightest;
};

static void limit_share(struct member_space *share, const struct node *node, double total,
                        double free)
{
    share->total = MIN(share->total, total);
    if (!share->tightest || free < share->free) {
        share->free = free;
        share->tightest = node;
    }
}

static double clamp_reported(uint64_t bytes)
{
    return MIN((double)bytes, LARGEST_NODE_BYTES);
}

/* What each member on a disk has. */
struct disk_space {
    const struct node *reporter; /* the member that was heard from last */
    uint32_t members;
    double total, free;
    double free_if_alone; /* without the files of others */
    bool crowded;
};

/* Returns false if the disk limits nothing. */
static bool measure_disk(const struct node_demand *demands, size_t count, struct disk_space *disk)
{
    double needs = 0, measured = 0, total, free;

    *disk = (struct disk_space){ 0 };
    for (const struct node_demand *demand = demands; demand < demands + count; demand++) {
        disk->members += demand->member;
        needs += demand->needs;
        measured += (double)demand->node->measured_bytes;
        if (demand->binding &&
            (!disk->reporter || demand->node->heard_ms > disk->reporter->heard_ms))
            disk->reporter = demand->node;
    }
    if (!disk->reporter || !disk->reporter->facts.has_space)
        return false;
    total = clamp_reported(disk->reporter->facts.total_bytes);
    free = clamp_reported(disk->reporter->facts.free_bytes);
    disk->total = total / disk->members;
    disk->free = (free + measured - needs) / disk->members;
    disk->free_if_alone = (total - needs) / disk->members;
    disk->crowded = total - free - measured > CROWDED_SHARE * total;
    return true;
}

static int tightest_first(const void *a, const void *b)
{
    const struct disk_space *left = a, *right = b;

    return (left->free > right->free) - (left->free < right->free);
}

/* Crowded disks with up to `dispensable` members in all hold nobody back. */
static void limit_by_disks(struct member_space *share, struct disk_space *disks, size_t count,
                           uint32_t dispensable)
{
    qsort(disks, count, sizeof(*disks), tightest_first);
    for (const struct disk_space *disk = disks; disk < disks + count; disk++) {
        bool skipped = disk->crowded && disk->members <= dispensable && disk + 1 < disks + count;

        dispensable -= skipped ? disk->members : 0;
        limit_share(share, disk->reporter, disk->total, skipped ? disk->free_if_alone : disk->free);
    }
}

static uint64_t disk_of(const struct node_demand *demand)
{
    return demand->node->facts.has_space ? demand->node->facts.disk : 0;
}

static int compare_disks(const void *a, const void *b)
{
    return (disk_of(a) > disk_of(b)) - (disk_of(a) < disk_of(b));
}

static struct member_space least_share(struct node_demand *demands, size_t count,
                                       uint32_t dispensable)
{
    struct member_space share = { .total = LARGEST_NODE_BYTES };
    struct disk_space *disks = xcalloc(count, sizeof(*disks));
    size_t disk_count = 0;

    qsort(demands, count, sizeof(*demands), compare_disks);
    for (size_t start = 0, end; start < count; start = end) {
        for (end = start + 1; end < count && disk_of(&demands[start]) != 0; end++)
            if (disk_of(&demands[end]) != disk_of(&demands[start]))
                break;
        disk_count += measure_disk(demands + start, end - start, &disks[disk_count]);
    }
    limit_by_disks(&share, disks, disk_count, dispensable);
    free(disks);
    for (const struct node_demand *demand = demands; demand < demands + count; demand++) {
        double size = clamp_reported(demand->node->address->parsed.size_bytes);

        if (demand->binding && size > 0)
            limit_share(&share, demand->node, size, size - demand->needs);
    }
    return share;
}

/* Half of what a new object may lack, so that it can still be stored when other nodes fail; and
 * never so many that it could not lose one more fragment. */
static uint32_t dispensable_members(const struct code *code, uint32_t gone)
{
    uint32_t may_lack =
        MIN(code->n - code_write_quorum(code).min_fragments, MAX(code_tolerance(code), 1) - 1);

    return MIN(MAX(may_lack / 2, 1), may_lack - MIN(gone, may_lack));
}

/* Requires the mutex. What the nodes of a group would have once all is repaired and moved there.
 * `for_writes` is for new writes: no space counts as free that only a move will free, and a few
 * members need not have room. */
static struct member_space space_per_member(const struct cluster_usage *usage,
                                            const struct code *code, struct node *const *members,
                                            bool for_writes)
{
    const struct cluster *cluster = usage->cluster;
    struct node_demand *demands = xcalloc(cluster->node_count + code->n, sizeof(*demands));
    struct table seen = { 0 };
    struct member_space share;
    size_t count = 0;
    uint32_t gone = 0;

    for (uint32_t slot = 0; slot < code->n; slot++)
        gone += node_is_gone(members[slot]);
    for (size_t i = 0; i < code->n + cluster->node_count; i++) {
        bool member = i < code->n;
        struct node *node = member ? members[i] : cluster->nodes[i - code->n];
        const struct node_usage *used = table_get(&usage->by_number, node->number);
        double needs = member ? usage->wide_bytes / code->k : 0;

        if (table_get(&seen, (uintptr_t)node) || (!member && node_is_gone(node)))
            continue;
        table_put(&seen, (uintptr_t)node, node);
        if (used && member)
            needs += used->narrow;
        if (used && for_writes)
            needs = MAX(needs + (member ? usage->garbage_bytes : 0), used->complete);
        demands[count++] = (struct node_demand){
            .node = node,
            .member = member,
            /* A node that is gone holds nobody back, unless there is no other to go by. */
            .binding = member && (!node_is_gone(node) || gone == code->n),
            .needs = needs,
        };
    }
    share = least_share(demands, count, for_writes ? dispensable_members(code, gone) : 0);
    table_free(&seen);
    free(demands);
    return share;
}

struct space_forecast space_forecast(struct cluster *cluster, const struct code *code,
                                     struct node *const *nodes)
{
    struct space_forecast forecast = { 0 };
    struct cluster_usage usage;
    struct member_space share;

    cluster_lock_membership(cluster);
    usage_load(cluster, &usage);
    cluster_lock(cluster);
    share = space_per_member(&usage, code, nodes, false);
    if (share.tightest) {
        forecast.free_bytes = (int64_t)(share.free * code->k * PAYLOAD_SHARE);
        forecast.tightest = share.tightest->address->location;
    }
    cluster_unlock(cluster);
    cluster_unlock_membership(cluster);
    forecast.stored_bytes = usage.stored_bytes;
    usage_free(&usage);
    return forecast;
}

static struct space measure(const struct cluster_usage *usage)
{
    const struct group *wide = wide_group(usage->cluster);
    struct space space = {
        .total_bytes = UNKNOWN_BYTES + usage->stored_bytes,
        .free_bytes = UNKNOWN_BYTES,
    };
    struct node **members;
    struct member_space share;

    if (!wide)
        return space;
    members = group_nodes(wide);
    share = space_per_member(usage, &wide->code, members, true);
    if (share.tightest) {
        double scale = wide->code.k * PAYLOAD_SHARE;

        space.known = true;
        space.total_bytes = (uint64_t)(share.total * scale);
        space.free_bytes = (uint64_t)(MAX(MIN(share.free, share.total), 0) * scale);
    }
    free(members);
    return space;
}

static bool is_up_to_date(const struct cluster *cluster, const struct meta_totals *totals)
{
    return cluster->space_version == cluster->version && cluster->space_round == cluster->rounds &&
           cluster->space_totals.objects == totals->objects &&
           cluster->space_totals.packed_bytes == totals->packed_bytes &&
           cluster->space_totals.garbage_bytes == totals->garbage_bytes;
}

struct space cluster_space(struct cluster *cluster)
{
    struct meta_totals totals = { 0 };
    struct space space;

    cluster_lock_membership(cluster);
    meta_totals(cluster->meta, &totals);
    if (!is_up_to_date(cluster, &totals)) {
        struct cluster_usage usage;

        cluster->space_version = cluster->version;
        cluster->space_round = cluster->rounds;
        cluster->space_totals = totals;
        usage_load(cluster, &usage);
        cluster_lock(cluster);
        cluster->space = measure(&usage);
        cluster_unlock(cluster);
        usage_free(&usage);
    }
    space = cluster->space;
    cluster_unlock_membership(cluster);
    return space;
}
