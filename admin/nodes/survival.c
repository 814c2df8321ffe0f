#include "admin/nodes/survival.h"

#include "util/mem.h"
#include "util/text.h"

/* The caller frees the result. */
static uint32_t *disks_of(struct cluster *cluster, struct node *const *nodes, uint32_t count)
{
    uint32_t *disks = xcalloc(count, sizeof(*disks));

    cluster_lock(cluster);
    nodes_number_disks(nodes, count, disks);
    cluster_unlock(cluster);
    return disks;
}

struct sharing survival_of(struct cluster *cluster, const struct code *code,
                           struct node *const *nodes)
{
    uint32_t *disks = disks_of(cluster, nodes, code->n);
    struct sharing sharing = sharing_of(disks, code->n, code_tolerance(code));

    free(disks);
    return sharing;
}

/* A node that is down and is not `kept` adds nothing, so any successor is better than none. */
static uint32_t survived_so_far(struct command *command, struct node *const *kept, uint32_t count)
{
    const struct group *wide = wide_group(command->cluster);
    struct node **nodes = group_nodes(wide);
    uint32_t *disks = disks_of(command->cluster, nodes, wide->code.n);
    uint32_t tolerance = code_tolerance(&wide->code), survived;
    struct slots absent = { 0 };
    struct table staying = { 0 };

    for (uint32_t i = 0; i < count; i++)
        table_put(&staying, (uintptr_t)kept[i], kept[i]);
    for (uint32_t slot = 0; slot < wide->code.n; slot++)
        if (!table_get(&staying, (uintptr_t)nodes[slot]) &&
            command_view(command, nodes[slot]).trouble != TROUBLE_NONE)
            slots_add(&absent, slot);
    survived = sharing_survived(disks, wide->code.n, &absent,
                                tolerance - MIN(tolerance, slots_count(&absent)));
    table_free(&staying);
    free(disks);
    free(nodes);
    return survived;
}

/* The address of a node on a disk that has `largest` of them. */
static const char *name_crowded(struct command *command, struct node *const *nodes, uint32_t count,
                                uint32_t largest)
{
    uint32_t *disks = disks_of(command->cluster, nodes, count);
    uint32_t *held = xcalloc(count, sizeof(*held)), slot = 0;

    while (++held[disks[slot]] < largest && slot + 1 < count)
        slot++;
    free(held);
    free(disks);
    return command_view(command, nodes[slot]).site->address.location;
}

int survival_check(struct command *command, const struct code *code, struct node *const *nodes,
                   bool asks_for_less, struct error *err)
{
    struct sharing after = survival_of(command->cluster, code, nodes);
    uint32_t before = survived_so_far(command, nodes, code->n);

    if (command->force || after.largest <= 1 || after.survived >= before ||
        (asks_for_less && after.fatal == 0))
        return 0;
    return error_set(
        err, -EMEDIUMTYPE,
        "%u nodes would be on the disk of %s, so the data would survive the loss of %u "
        "disk%s in place of %u. Is a new disk not mounted? Mount it, or choose other "
        "nodes. --force accepts the risk",
        after.largest, name_crowded(command, nodes, code->n, after.largest), after.survived,
        plural(after.survived), before);
}
