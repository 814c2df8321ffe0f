#include "cluster/space.h"

#include "cluster/health.h"
#include "cluster/view.h"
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
    double held;        /* of objects, now */
    double owed;        /* the missing fragments of current groups */
    double owed_in_old; /* and of the others */
    double narrow;      /* the part of `held` and `owed` in narrow groups that will stay */
    double garbage, uploading;
};

struct cluster_usage {
    struct cluster *cluster;
    struct node_usage *nodes; /* in the order of cluster->nodes */
    struct table by_number;
    struct table occupied; /* the old groups that have objects to move, by number */
    double wide_bytes;     /* of the source fragments of all that will end up in the wide group */
    uint64_t stored_bytes;
};

static int add_cohort(void *context, const struct cohort *cohort)
{
    struct cluster_usage *usage = context;
    struct group *group = group_by_number(usage->cluster, cohort->group);
    double bytes = (double)cohort->fragment_bytes;
    bool stays_narrow;

    if (!group)
        return 0;
    stays_narrow = group->current && group->class == CLASS_SMALL;
    usage->stored_bytes += cohort->packed_bytes;
    if (!stays_narrow)
        usage->wide_bytes += bytes * group->code.k;
    if (!group->current && cohort->class != CLASS_LOG)
        table_put(&usage->occupied, group->number, group);
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        struct node_usage *used = table_get(&usage->by_number, group->slots[slot].node->number);

        if (!slots_has(&cohort->missing, slot))
            used->held += bytes;
        else
            *(group->current ? &used->owed : &used->owed_in_old) += bytes;
        used->narrow += stays_narrow ? bytes : 0;
    }
    return 0;
}

static void add_garbage_to(struct cluster_usage *usage, uint32_t node, const struct garbage *sum)
{
    struct node_usage *used = table_get(&usage->by_number, node);

    if (used)
        *(sum->uploading ? &used->uploading : &used->garbage) += (double)sum->fragment_bytes;
}

static int add_garbage(void *context, const struct garbage *sum)
{
    struct cluster_usage *usage = context;
    const struct group *group = group_by_number(usage->cluster, sum->group);

    if (sum->group == 0)
        add_garbage_to(usage, sum->node, sum);
    for (uint32_t slot = 0; group && slot < group->code.n; slot++)
        add_garbage_to(usage, group->slots[slot].node->number, sum);
    return 0;
}

/* Requires `membership` alone. A database that has failed shows no usage. */
static void usage_load(struct cluster *cluster, struct cluster_usage *usage)
{
    *usage = (struct cluster_usage){
        .cluster = cluster,
        .nodes = xcalloc(cluster->node_count, sizeof(*usage->nodes)),
    };
    for (size_t i = 0; i < cluster->node_count; i++)
        table_put(&usage->by_number, cluster->nodes[i]->number, &usage->nodes[i]);
    meta_stored_sums(cluster->meta, add_cohort, add_garbage, usage);
}

static void usage_free(struct cluster_usage *usage)
{
    table_free(&usage->by_number);
    table_free(&usage->occupied);
    free(usage->nodes);
}

uint64_t *space_held(struct cluster *cluster)
{
    uint64_t *held = xcalloc(cluster->node_count, sizeof(*held));
    struct cluster_usage usage;

    usage_load(cluster, &usage);
    for (size_t i = 0; i < cluster->node_count; i++)
        held[i] = (uint64_t)(usage.nodes[i].held + usage.nodes[i].garbage);
    usage_free(&usage);
    return held;
}

static double clamp_reported(uint64_t bytes)
{
    return MIN((double)bytes, LARGEST_NODE_BYTES);
}

void cluster_note_deleting(struct cluster *cluster)
{
    cluster->deletions++;
}

void cluster_note_kept(struct cluster *cluster, uint32_t number, uint64_t bytes)
{
    struct node *node;

    cluster_lock(cluster);
    node = node_by_number(cluster, number);
    if (node) {
        node->measured_bytes -= MIN(bytes, node->measured_bytes);
        node->facts.kept_bytes += bytes;
    }
    cluster_unlock(cluster);
}

bool cluster_keeps_deleted(struct cluster *cluster, uint64_t *bytes)
{
    struct table disks = { 0 };
    bool keeps = false;

    *bytes = 0;
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        if (!node->facts.keeps_deleted || node->role == ROLE_RETIRED ||
            table_get(&disks, node->facts.disk))
            continue;
        keeps = true;
        table_put(&disks, node->facts.disk, node);
        *bytes += (uint64_t)clamp_reported(node->facts.kept_bytes);
    }
    cluster_unlock(cluster);
    table_free(&disks);
    return keeps;
}

/* Garbage that was deleted during the probe is in both the free space and `held_bytes`. Such a
 * probe must not show that the volume has more than it had. */
uint64_t space_measured(const struct cluster *cluster, const struct node *node,
                        const struct node_facts *facts, uint64_t held_bytes, uint64_t deletions)
{
    double before = clamp_reported(node->facts.free_bytes) + (double)node->measured_bytes;

    if ((deletions % 2 == 1 || deletions != cluster->deletions) && node->facts.has_space)
        return MIN(held_bytes, (uint64_t)MAX(before - clamp_reported(facts->free_bytes), 0));
    return held_bytes;
}

static uint64_t filesystem_of(const struct node *node)
{
    return node->facts.has_space ? node->facts.disk : 0;
}

void space_node_sizes(struct node *const *nodes, size_t count, uint64_t *sizes)
{
    struct sharers {
        double measured;
        uint32_t count;
    } *all = xcalloc(count, sizeof(*all)), **of_node = xcalloc(count, sizeof(*of_node));
    struct table by_filesystem = { 0 };

    for (size_t i = 0; i < count; i++) {
        uint64_t filesystem = filesystem_of(nodes[i]);

        if (filesystem != 0 && !table_get(&by_filesystem, filesystem))
            table_put(&by_filesystem, filesystem, &all[i]);
        of_node[i] = filesystem != 0 ? table_get(&by_filesystem, filesystem) : &all[i];
        of_node[i]->measured += (double)nodes[i]->measured_bytes;
        of_node[i]->count++;
    }
    for (size_t i = 0; i < count; i++) {
        const struct node_facts *facts = &nodes[i]->facts;
        double tag = clamp_reported(nodes[i]->address->parsed.size_bytes);
        double share =
            (clamp_reported(facts->free_bytes) + of_node[i]->measured) / of_node[i]->count;

        if (!facts->has_space || (tag > 0 && (of_node[i]->count > 1 || tag < share)))
            sizes[i] = (uint64_t)tag;
        else
            sizes[i] = (uint64_t)MAX(share, 1);
    }
    table_free(&by_filesystem);
    free(of_node);
    free(all);
}

/* When the nodes are looked at. */
enum moment {
    AFTER_MOVES,   /* all has moved to the wide group, and the garbage is gone */
    AFTER_REPAIRS, /* nothing has moved, and every missing fragment is rebuilt */
    AT_PRESENT,    /* the same, but only in current groups: the others' objects may move */
};

struct node_demand {
    const struct node *node;
    uint32_t slots; /* in the group in question */
    bool binding;   /* a member whose room limits the group's */
    double needs;   /* bytes */
};

/* What each slot of a group has, going by the one that has least. */
struct slot_space {
    double total, free;
    const struct node *tightest;
};

static void limit_share(struct slot_space *share, const struct node *node, double total,
                        double free)
{
    share->total = MIN(share->total, total);
    if (!share->tightest || free < share->free) {
        share->free = free;
        share->tightest = node;
    }
}

/* What each slot on a disk has. */
struct disk_space {
    const struct node *reporter; /* the member that was heard from last */
    uint32_t members;
    double total, free;
    double taken; /* what others' files have, if they crowd it */
};

/* A layout that was made for the room that the disk had counts on `slot_bytes` for each slot, and
 * any other on the whole disk. Returns false if the disk limits nothing. */
static bool measure_disk(const struct node_demand *demands, size_t count, double slot_bytes,
                         struct disk_space *disk)
{
    double needs = 0, measured = 0, slots = 0, whole, expected;

    *disk = (struct disk_space){ 0 };
    for (const struct node_demand *demand = demands; demand < demands + count; demand++) {
        disk->members += demand->slots > 0;
        slots += demand->slots;
        needs += demand->needs;
        measured += (double)demand->node->measured_bytes;
        if (demand->binding &&
            (!disk->reporter || demand->node->heard_ms > disk->reporter->heard_ms))
            disk->reporter = demand->node;
    }
    if (!disk->reporter || !disk->reporter->facts.has_space)
        return false;
    whole = clamp_reported(disk->reporter->facts.total_bytes) / slots;
    expected = slot_bytes > 0 ? MIN(slot_bytes, whole) : whole;
    disk->total = (clamp_reported(disk->reporter->facts.free_bytes) + measured) / slots;
    disk->free = disk->total - needs / slots;
    disk->total = MIN(disk->total, whole);
    if (expected - disk->total > CROWDED_SHARE * expected)
        disk->taken = expected - disk->total;
    return true;
}

static int tightest_first(const void *a, const void *b)
{
    const struct disk_space *left = a, *right = b;

    return (left->free > right->free) - (left->free < right->free);
}

/* Crowded disks with up to `dispensable` members in all hold nobody back. */
static void limit_by_disks(struct slot_space *share, struct disk_space *disks, size_t count,
                           uint32_t dispensable)
{
    qsort(disks, count, sizeof(*disks), tightest_first);
    for (const struct disk_space *disk = disks; disk < disks + count; disk++) {
        bool skipped = disk->taken > 0 && disk->members <= dispensable && disk + 1 < disks + count;
        double lent = skipped ? disk->taken : 0;

        dispensable -= skipped ? disk->members : 0;
        limit_share(share, disk->reporter, disk->total + lent, disk->free + lent);
    }
}

static int compare_disks(const void *a, const void *b)
{
    uint64_t left = filesystem_of(((const struct node_demand *)a)->node);
    uint64_t right = filesystem_of(((const struct node_demand *)b)->node);

    return (left > right) - (left < right);
}

/* Every node's part in a wide group, with the nodes of one filesystem side by side. */
struct demands {
    const struct cluster_usage *usage;
    const struct code *code;
    struct node_demand *items;
    size_t count;
    uint32_t dispensable; /* members that need not have room */
};

static struct slot_space least_share(const struct demands *demands)
{
    const struct node_demand *first = demands->items, *last = first + demands->count;
    double slot_bytes = (double)demands->usage->cluster->header.shape.slot_bytes;
    struct disk_space *disks = xcalloc(demands->count, sizeof(*disks));
    struct slot_space share = { .total = LARGEST_NODE_BYTES };
    size_t disk_count = 0;

    for (const struct node_demand *start = first, *end; start < last; start = end) {
        for (end = start + 1; end < last && filesystem_of(start->node) != 0; end++)
            if (compare_disks(start, end) != 0)
                break;
        disk_count += measure_disk(start, (size_t)(end - start), slot_bytes, &disks[disk_count]);
    }
    limit_by_disks(&share, disks, disk_count, demands->dispensable);
    free(disks);
    for (const struct node_demand *demand = first; demand < last; demand++) {
        double size = clamp_reported(demand->node->address->parsed.size_bytes);

        if (demand->binding && size > 0)
            limit_share(&share, demand->node, size / demand->slots,
                        (size - demand->needs) / demand->slots);
    }
    return share;
}

static double needs_at(const struct demands *demands, const struct node_demand *demand,
                       enum moment moment)
{
    static const struct node_usage unused;
    const struct node_usage *known = table_get(&demands->usage->by_number, demand->node->number);
    const struct node_usage *used = known ? known : &unused;

    if (moment != AFTER_MOVES)
        return used->held + used->garbage + used->uploading + used->owed +
               (moment == AT_PRESENT ? 0 : used->owed_in_old);
    if (demand->slots == 0)
        return 0;
    return used->narrow + demand->slots * demands->usage->wide_bytes / demands->code->k;
}

static struct slot_space share_at(struct demands *demands, enum moment moment)
{
    for (size_t i = 0; i < demands->count; i++)
        demands->items[i].needs = needs_at(demands, &demands->items[i], moment);
    return least_share(demands);
}

/* Requires the mutex. Every member must have room. The caller frees the items. */
static struct demands demands_of(const struct cluster_usage *usage, const struct group *group)
{
    const struct cluster *cluster = usage->cluster;
    uint32_t n = group->code.n;
    struct demands demands = { usage, &group->code,
                               .items = xcalloc(cluster->node_count + n, sizeof(*demands.items)) };
    struct table seen = { 0 };
    bool all_gone = true;

    for (uint32_t slot = 0; slot < n; slot++)
        all_gone &= node_is_gone(group->slots[slot].node);
    for (size_t i = 0; i < n + cluster->node_count; i++) {
        const struct node *node = i < n ? group->slots[i].node : cluster->nodes[i - n];
        struct node_demand *demand = table_get(&seen, (uintptr_t)node);

        if (!demand && (i < n || !node_is_gone(node))) {
            demand = &demands.items[demands.count++];
            /* A node that is gone holds nobody back, unless there is no other to go by. */
            *demand =
                (struct node_demand){ node, .binding = i < n && (!node_is_gone(node) || all_gone) };
            table_put(&seen, (uintptr_t)node, demand);
        }
        if (i < n)
            demand->slots++;
    }
    table_free(&seen);
    qsort(demands.items, demands.count, sizeof(*demands.items), compare_disks);
    return demands;
}

/* Requires the mutex. Half of what a new object may lack, so that it can still be stored when other
 * nodes fail; and never so many that it could not lose one more. */
static uint32_t dispensable_members(const struct group *group)
{
    struct group_state *state = group_describe(group);
    struct code code =
        group_is_weighted(state) ? code_surviving(state->counted.survived) : group->code;
    uint32_t gone = group_count_nodes(state, &state->gone);
    uint32_t may_lack =
        MIN(code.n - code_write_quorum(&code).min_fragments, MAX(code_tolerance(&code), 1) - 1);

    cluster_groups_free(state, 1);
    return MIN(MAX(may_lack / 2, 1), may_lack - MIN(gone, may_lack));
}

static double in_objects(double slot_bytes, const struct code *code)
{
    return slot_bytes * code->k * PAYLOAD_SHARE;
}

struct space_forecast space_forecast(struct cluster *cluster, const struct group *group)
{
    struct space_forecast forecast = { 0 };
    struct cluster_usage usage;
    struct demands demands;
    struct slot_space share;

    cluster_lock_membership(cluster);
    usage_load(cluster, &usage);
    cluster_lock(cluster);
    demands = demands_of(&usage, group);
    share = share_at(&demands, AFTER_MOVES);
    if (share.tightest) {
        forecast.total_bytes = (uint64_t)in_objects(share.total, &group->code);
        forecast.free_bytes = (int64_t)in_objects(share.free, &group->code);
        forecast.tightest = share.tightest->address->location;
    }
    cluster_unlock(cluster);
    cluster_unlock_membership(cluster);
    forecast.stored_bytes = usage.stored_bytes;
    free(demands.items);
    usage_free(&usage);
    return forecast;
}

/* The part of an object in the group that lies with this node: under its tag, or on its disk. */
static double part_with(const struct group *group, const struct node *node)
{
    uint64_t filesystem = node->address->parsed.size_bytes > 0 ? 0 : filesystem_of(node);
    double slots = 0;

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        slots += group->slots[slot].node == node ||
                 (filesystem != 0 && filesystem_of(group->slots[slot].node) == filesystem);
    return slots / group->code.k;
}

static uint32_t group_to_move(const struct cluster_usage *usage, const struct node *tightest)
{
    double most = part_with(wide_group(usage->cluster), tightest);
    size_t position = 0;
    uint32_t number = 0;

    for (const struct group *group; (group = table_next(&usage->occupied, &position));) {
        double part = part_with(group, tightest);

        if (part > most) {
            most = part;
            number = group->number;
        }
    }
    return number;
}

static struct space measure(const struct cluster_usage *usage)
{
    const struct group *wide = wide_group(usage->cluster);
    struct space space = {
        .total_bytes = UNKNOWN_BYTES + usage->stored_bytes,
        .free_bytes = UNKNOWN_BYTES,
        .room_bytes = UNKNOWN_BYTES,
        .repairs_fit = true,
    };
    struct slot_space later, now;
    struct demands demands;

    if (!wide)
        return space;
    demands = demands_of(usage, wide);
    demands.dispensable = dispensable_members(wide);
    later = share_at(&demands, AFTER_MOVES);
    now = share_at(&demands, AT_PRESENT);
    if (later.tightest) {
        space.known = true;
        space.total_bytes = (uint64_t)in_objects(later.total, &wide->code);
        space.free_bytes = (uint64_t)in_objects(MAX(MIN(later.free, later.total), 0), &wide->code);
        space.room_bytes = (uint64_t)in_objects(MAX(MIN(now.free, now.total), 0), &wide->code);
        space.repairs_fit =
            usage->occupied.count == 0 || share_at(&demands, AFTER_REPAIRS).free >= 0;
        space.group_to_move = group_to_move(usage, now.tightest);
    }
    free(demands.items);
    return space;
}

/* Requires `membership` alone. An old group gains no objects, so each is searched only once. */
static uint64_t largest_to_move(const struct cluster_usage *usage)
{
    uint64_t largest_bytes = 0;
    size_t position = 0;

    for (struct group *group; (group = table_next(&usage->occupied, &position));) {
        if (group->largest_object_bytes == 0)
            meta_group_largest(usage->cluster->meta, group->number, &group->largest_object_bytes);
        largest_bytes = MAX(largest_bytes, group->largest_object_bytes);
    }
    return largest_bytes;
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
        cluster->space.largest_move_bytes = largest_to_move(&usage);
        usage_free(&usage);
    }
    space = cluster->space;
    cluster_unlock_membership(cluster);
    return space;
}
