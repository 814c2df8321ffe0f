/* How much room the nodes have.
 *
 * A node tells its free space at each probe. What it has been given since then, and what repairs
 * and moves will still bring it, follows from the records.
 *
 * The smallest node sets the capacity. But a disk that other files have filled is at fault, like
 * one that is down: writes go on without a few of those, and repair makes up for it later. */
#include "cluster/internal.h"

#include "policy/layout.h"
#include "util/mem.h"

#define UNKNOWN_BYTES (UINT64_C(1) << 50)

/* Nodes report what they like; sums of what is believed stay far from overflow. */
#define LARGEST_NODE_BYTES 0x1p49

/* A symbol of 4 KiB has a tag of 16 bytes. */
#define PAYLOAD_SHARE (256.0 / 257)

/* More of a disk than this is not a filesystem's overhead, but somebody else's files. */
#define CROWDED_SHARE 0.125

/* A node's bytes by the records. */
struct account {
    double held;   /* now */
    double owed;   /* once every missing fragment is rebuilt */
    double narrow; /* the part of `owed` in narrow groups that will stay */
};

struct books {
    struct cluster *cluster;
    struct account *accounts; /* in the order of cluster->nodes */
    struct table by_number;
    double wide_bytes; /* of the source fragments of all that will end up in the wide group */
    double garbage_bytes;
    uint64_t stored_bytes, objects;
};

static int enter_cohort(void *context, const struct cohort *cohort)
{
    struct books *books = context;
    const struct group *group = group_by_number(books->cluster, cohort->group);
    double bytes = (double)cohort->fragment_bytes;
    bool stays_narrow;

    if (!group)
        return 0;
    stays_narrow = group->current && group->class == CLASS_SMALL;
    books->stored_bytes += cohort->packed_bytes;
    books->objects += cohort->objects;
    if (!stays_narrow)
        books->wide_bytes += bytes * group->code.k;
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        struct account *account = table_get(&books->by_number, group->slots[slot].node->number);

        account->owed += bytes;
        account->held += slots_has(&cohort->missing, slot) ? 0 : bytes;
        account->narrow += stays_narrow ? bytes : 0;
    }
    return 0;
}

/* Under meta_lock() alone. A database that has failed gives empty books. */
static void books_open(struct cluster *cluster, struct books *books)
{
    struct meta_totals totals = { 0 };

    *books = (struct books){
        .cluster = cluster,
        .accounts = xcalloc(cluster->node_count, sizeof(*books->accounts)),
    };
    meta_totals(cluster->meta, &totals);
    books->garbage_bytes = (double)totals.garbage_bytes;
    for (size_t i = 0; i < cluster->node_count; i++) {
        table_put(&books->by_number, cluster->nodes[i]->number, &books->accounts[i]);
        if (node_holds_slots(cluster->nodes[i]))
            books->accounts[i].held = books->accounts[i].owed = books->garbage_bytes;
    }
    meta_cohorts(cluster->meta, enter_cohort, books);
}

static void books_close(struct books *books)
{
    table_free(&books->by_number);
    free(books->accounts);
}

uint64_t *space_held(struct cluster *cluster)
{
    uint64_t *held = xcalloc(cluster->node_count, sizeof(*held));
    struct books books;

    books_open(cluster, &books);
    for (size_t i = 0; i < cluster->node_count; i++)
        held[i] = (uint64_t)books.accounts[i].held;
    books_close(&books);
    return held;
}

struct tenant {
    const struct node *node;
    bool member;  /* of the group in question */
    bool binding; /* a member whose room limits the group's */
    double needs; /* bytes */
};

/* What each member of a group has, going by the one that has least. */
struct share {
    double total, free;
    const struct node *tightest;
};

static void share_limit(struct share *share, const struct node *node, double total, double free)
{
    share->total = MIN(share->total, total);
    if (!share->tightest || free < share->free) {
        share->free = free;
        share->tightest = node;
    }
}

static double believe(uint64_t bytes)
{
    return MIN((double)bytes, LARGEST_NODE_BYTES);
}

/* What each member on a disk has. */
struct disk {
    const struct node *witness;
    uint32_t members;
    double total, free;
    double free_if_alone; /* without the files of others */
    bool crowded;
};

/* Returns false if the disk limits nothing. */
static bool measure_disk(const struct tenant *tenants, size_t count, struct disk *disk)
{
    double needs = 0, measured = 0, total, free;

    *disk = (struct disk){ 0 };
    for (const struct tenant *tenant = tenants; tenant < tenants + count; tenant++) {
        disk->members += tenant->member;
        needs += tenant->needs;
        measured += (double)tenant->node->measured_bytes;
        if (tenant->binding && (!disk->witness || tenant->node->heard_ms > disk->witness->heard_ms))
            disk->witness = tenant->node;
    }
    if (!disk->witness || !disk->witness->facts.has_space)
        return false;
    total = believe(disk->witness->facts.total_bytes);
    free = believe(disk->witness->facts.free_bytes);
    disk->total = total / disk->members;
    disk->free = (free + measured - needs) / disk->members;
    disk->free_if_alone = (total - needs) / disk->members;
    disk->crowded = total - free - measured > CROWDED_SHARE * total;
    return true;
}

static int tightest_first(const void *a, const void *b)
{
    const struct disk *left = a, *right = b;

    return (left->free > right->free) - (left->free < right->free);
}

/* Crowded disks with up to `dispensable` members in all hold nobody back. */
static void share_disks(struct share *share, struct disk *disks, size_t count, uint32_t dispensable)
{
    qsort(disks, count, sizeof(*disks), tightest_first);
    for (const struct disk *disk = disks; disk < disks + count; disk++) {
        bool excused = disk->crowded && disk->members <= dispensable && disk + 1 < disks + count;

        dispensable -= excused ? disk->members : 0;
        share_limit(share, disk->witness, disk->total, excused ? disk->free_if_alone : disk->free);
    }
}

static uint64_t disk_of(const struct tenant *tenant)
{
    return tenant->node->facts.has_space ? tenant->node->facts.disk : 0;
}

static int compare_disks(const void *a, const void *b)
{
    return (disk_of(a) > disk_of(b)) - (disk_of(a) < disk_of(b));
}

static struct share share_out(struct tenant *tenants, size_t count, uint32_t dispensable)
{
    struct share share = { .total = LARGEST_NODE_BYTES };
    struct disk *disks = xcalloc(count, sizeof(*disks));
    size_t disk_count = 0;

    qsort(tenants, count, sizeof(*tenants), compare_disks);
    for (size_t start = 0, end; start < count; start = end) {
        for (end = start + 1; end < count && disk_of(&tenants[start]) != 0; end++)
            if (disk_of(&tenants[end]) != disk_of(&tenants[start]))
                break;
        disk_count += measure_disk(tenants + start, end - start, &disks[disk_count]);
    }
    share_disks(&share, disks, disk_count, dispensable);
    free(disks);
    for (const struct tenant *tenant = tenants; tenant < tenants + count; tenant++) {
        double size = believe(tenant->node->site->address.size_bytes);

        if (tenant->binding && size > 0)
            share_limit(&share, tenant->node, size, size - tenant->needs);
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

/* Locked. What the nodes of a group would have once all is repaired and moved there. `meanwhile`
 * is for new writes: no space counts as free that only a move will free, and a few members need
 * not have room. */
static struct share share_among(const struct books *books, const struct code *code,
                                struct node *const *members, bool meanwhile)
{
    const struct cluster *cluster = books->cluster;
    struct tenant *tenants = xcalloc(cluster->node_count + code->n, sizeof(*tenants));
    struct table seen = { 0 };
    struct share share;
    size_t count = 0;
    uint32_t gone = 0;

    for (uint32_t slot = 0; slot < code->n; slot++)
        gone += node_is_gone(members[slot]);
    for (size_t i = 0; i < code->n + cluster->node_count; i++) {
        bool member = i < code->n;
        struct node *node = member ? members[i] : cluster->nodes[i - code->n];
        const struct account *account = table_get(&books->by_number, node->number);
        double needs = member ? books->wide_bytes / code->k : 0;

        if (table_get(&seen, (uintptr_t)node) || (!member && node_is_gone(node)))
            continue;
        table_put(&seen, (uintptr_t)node, node);
        if (account && member)
            needs += account->narrow;
        if (account && meanwhile)
            needs = MAX(needs + (member ? books->garbage_bytes : 0), account->owed);
        tenants[count++] = (struct tenant){
            .node = node,
            .member = member,
            /* A node that is gone holds nobody back, unless there is no other to go by. */
            .binding = member && (!node_is_gone(node) || gone == code->n),
            .needs = needs,
        };
    }
    share = share_out(tenants, count, meanwhile ? dispensable_members(code, gone) : 0);
    table_free(&seen);
    free(tenants);
    return share;
}

struct space_forecast space_forecast(struct cluster *cluster, const struct code *code,
                                     struct node *const *nodes)
{
    struct space_forecast forecast = { 0 };
    struct books books;
    struct share share;

    meta_lock(cluster->meta);
    books_open(cluster, &books);
    cluster_lock(cluster);
    share = share_among(&books, code, nodes, false);
    if (share.tightest) {
        forecast.free_bytes = (int64_t)(share.free * code->k * PAYLOAD_SHARE);
        forecast.tightest = share.tightest->site->address.location;
    }
    cluster_unlock(cluster);
    meta_unlock(cluster->meta);
    forecast.stored_bytes = books.stored_bytes;
    forecast.objects = books.objects;
    books_close(&books);
    return forecast;
}

static struct space measure(const struct books *books)
{
    const struct group *wide = wide_group(books->cluster);
    struct space space = {
        .total_bytes = UNKNOWN_BYTES + books->stored_bytes,
        .free_bytes = UNKNOWN_BYTES,
    };
    struct node **members;
    struct share share;

    if (!wide)
        return space;
    members = group_nodes(wide);
    share = share_among(books, &wide->code, members, true);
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

    meta_lock(cluster->meta);
    meta_totals(cluster->meta, &totals);
    if (!is_up_to_date(cluster, &totals)) {
        struct books books;

        cluster->space_version = cluster->version;
        cluster->space_round = cluster->rounds;
        cluster->space_totals = totals;
        books_open(cluster, &books);
        cluster_lock(cluster);
        cluster->space = measure(&books);
        cluster_unlock(cluster);
        books_close(&books);
    }
    space = cluster->space;
    meta_unlock(cluster->meta);
    return space;
}
