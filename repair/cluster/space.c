/* How much room the nodes have.
 *
 * A node tells its free space at each probe. What it has been given since then, and what repairs
 * and moves will still bring it, follows from the records. */
#include "repair/cluster/state.h"

#include "util/mem.h"

#define UNKNOWN_BYTES (UINT64_C(1) << 50)

/* Nodes report what they like; sums of what is believed stay far from overflow. */
#define LARGEST_NODE_BYTES 0x1p49

/* A symbol of 4 KiB has a tag of 16 bytes. */
#define PAYLOAD_SHARE (256.0 / 257)

/* A node's bytes by the records. */
struct account {
    double held;   /* now */
    double owed;   /* once every missing fragment is rebuilt */
    double narrow; /* the part of `owed` in narrow groups that will stay */
};

struct ledger {
    struct cluster *cluster;
    struct account *accounts; /* in the order of cluster->nodes */
    struct table by_number;
    double wide_bytes; /* of the source fragments of all that will end up in the wide group */
    double garbage_bytes;
    uint64_t stored_bytes, objects;
};

static int enter_cohort(void *context, const struct cohort *cohort)
{
    struct ledger *ledger = context;
    const struct group *group = group_by_number(ledger->cluster, cohort->group);
    double bytes = (double)cohort->fragment_bytes;
    bool stays_narrow;

    if (!group)
        return 0;
    stays_narrow = group->current && group->class == CLASS_SMALL;
    ledger->stored_bytes += cohort->packed_bytes;
    ledger->objects += cohort->objects;
    if (!stays_narrow)
        ledger->wide_bytes += bytes * group->code.k;
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        struct account *account = table_get(&ledger->by_number, group->slots[slot].node->number);

        account->owed += bytes;
        account->held += slots_has(&cohort->missing, slot) ? 0 : bytes;
        account->narrow += stays_narrow ? bytes : 0;
    }
    return 0;
}

/* Under meta_lock() alone. A database that has failed gives an empty ledger. */
static void ledger_open(struct cluster *cluster, struct ledger *ledger)
{
    struct meta_totals totals = { 0 };

    *ledger = (struct ledger){
        .cluster = cluster,
        .accounts = xcalloc(cluster->node_count, sizeof(*ledger->accounts)),
    };
    meta_totals(cluster->volume->meta, &totals);
    ledger->garbage_bytes = (double)totals.garbage_bytes;
    for (size_t i = 0; i < cluster->node_count; i++) {
        table_put(&ledger->by_number, cluster->nodes[i]->number, &ledger->accounts[i]);
        if (node_holds_slots(cluster->nodes[i]))
            ledger->accounts[i].held = ledger->accounts[i].owed = ledger->garbage_bytes;
    }
    meta_cohorts(cluster->volume->meta, enter_cohort, ledger);
}

static void ledger_close(struct ledger *ledger)
{
    table_free(&ledger->by_number);
    free(ledger->accounts);
}

uint64_t *space_held(struct cluster *cluster)
{
    uint64_t *held = xcalloc(cluster->node_count, sizeof(*held));
    struct ledger ledger;

    ledger_open(cluster, &ledger);
    for (size_t i = 0; i < cluster->node_count; i++)
        held[i] = (uint64_t)ledger.accounts[i].held;
    ledger_close(&ledger);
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

static void share_disk(struct share *share, const struct tenant *tenants, size_t count)
{
    const struct node *witness = NULL;
    double members = 0, growth = 0;

    for (const struct tenant *tenant = tenants; tenant < tenants + count; tenant++) {
        members += tenant->member;
        growth += tenant->needs - (double)tenant->node->measured_bytes;
        if (tenant->binding && (!witness || tenant->node->heard_ms > witness->heard_ms))
            witness = tenant->node;
    }
    if (witness && witness->facts.has_space)
        share_limit(share, witness, believe(witness->facts.total_bytes) / members,
                    (believe(witness->facts.free_bytes) - growth) / members);
}

static uint64_t disk_of(const struct tenant *tenant)
{
    return tenant->node->facts.has_space ? tenant->node->facts.disk : 0;
}

static int compare_disks(const void *a, const void *b)
{
    return (disk_of(a) > disk_of(b)) - (disk_of(a) < disk_of(b));
}

static struct share share_out(struct tenant *tenants, size_t count)
{
    struct share share = { .total = LARGEST_NODE_BYTES };

    qsort(tenants, count, sizeof(*tenants), compare_disks);
    for (size_t start = 0, end; start < count; start = end) {
        for (end = start + 1; end < count && disk_of(&tenants[start]) != 0; end++)
            if (disk_of(&tenants[end]) != disk_of(&tenants[start]))
                break;
        share_disk(&share, tenants + start, end - start);
    }
    for (const struct tenant *tenant = tenants; tenant < tenants + count; tenant++) {
        double size = believe(tenant->node->site->address.size_bytes);

        if (tenant->binding && size > 0)
            share_limit(&share, tenant->node, size, size - tenant->needs);
    }
    return share;
}

/* Locked. What the nodes of a group would have once all is repaired and moved there. With
 * `meanwhile`, no space counts as free that only a move will free. */
static struct share share_among(const struct ledger *ledger, const struct code *code,
                                struct node *const *members, bool meanwhile)
{
    const struct cluster *cluster = ledger->cluster;
    struct tenant *tenants = xcalloc(cluster->node_count + code->n, sizeof(*tenants));
    struct table seen = { 0 };
    struct share share;
    size_t count = 0, gone = 0;

    for (uint32_t slot = 0; slot < code->n; slot++)
        gone += node_is_gone(members[slot]);
    for (size_t i = 0; i < code->n + cluster->node_count; i++) {
        bool member = i < code->n;
        struct node *node = member ? members[i] : cluster->nodes[i - code->n];
        const struct account *account = table_get(&ledger->by_number, node->number);
        double needs = member ? ledger->wide_bytes / code->k : 0;

        if (table_get(&seen, (uintptr_t)node) || (!member && node_is_gone(node)))
            continue;
        table_put(&seen, (uintptr_t)node, node);
        if (account && member)
            needs += account->narrow;
        if (account && meanwhile)
            needs = MAX(needs + (member ? ledger->garbage_bytes : 0), account->owed);
        tenants[count++] = (struct tenant){
            .node = node,
            .member = member,
            /* A node that is gone holds nobody back, unless there is no other to go by. */
            .binding = member && (!node_is_gone(node) || gone == code->n),
            .needs = needs,
        };
    }
    share = share_out(tenants, count);
    table_free(&seen);
    free(tenants);
    return share;
}

struct space_forecast space_forecast(struct cluster *cluster, const struct code *code,
                                     struct node *const *nodes)
{
    struct space_forecast forecast = { 0 };
    struct ledger ledger;
    struct share share;

    meta_lock(cluster->volume->meta);
    ledger_open(cluster, &ledger);
    cluster_lock(cluster);
    share = share_among(&ledger, code, nodes, false);
    if (share.tightest) {
        forecast.free_bytes = (int64_t)(share.free * code->k * PAYLOAD_SHARE);
        forecast.tightest = share.tightest->site->address.location;
    }
    cluster_unlock(cluster);
    meta_unlock(cluster->volume->meta);
    forecast.stored_bytes = ledger.stored_bytes;
    forecast.objects = ledger.objects;
    ledger_close(&ledger);
    return forecast;
}

static struct space measure(const struct ledger *ledger)
{
    const struct group *wide = wide_group(ledger->cluster);
    struct space space = {
        .total_bytes = UNKNOWN_BYTES + ledger->stored_bytes,
        .free_bytes = UNKNOWN_BYTES,
    };
    struct node **members;
    struct share share;

    if (!wide)
        return space;
    members = group_nodes(wide);
    share = share_among(ledger, &wide->code, members, true);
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

struct space cluster_space(struct volume *volume)
{
    struct cluster *cluster = volume->cluster;
    struct meta_totals totals = { 0 };
    struct space space;

    meta_lock(volume->meta);
    meta_totals(volume->meta, &totals);
    if (!is_up_to_date(cluster, &totals)) {
        struct ledger ledger;

        cluster->space_version = cluster->version;
        cluster->space_round = cluster->rounds;
        cluster->space_totals = totals;
        ledger_open(cluster, &ledger);
        cluster_lock(cluster);
        cluster->space = measure(&ledger);
        cluster_unlock(cluster);
        ledger_close(&ledger);
    }
    space = cluster->space;
    meta_unlock(volume->meta);
    return space;
}
