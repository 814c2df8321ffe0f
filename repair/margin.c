#include "repair/margin.h"

#include "cluster/counting.h"
#include "util/mem.h"

/* Close to k, RaptorQ decodes nearly every set of symbols but not all; only solving tells. */
static bool decodes(const struct code *code, const struct slots *absent)
{
    uint32_t count = code->n - slots_count(absent), wanted = code->k, *have;
    struct codec_plan *plan = NULL;
    int rc = 0;

    if (count < code->k || count > code->k + code_extra(code) || code->kind != CODEC_RAPTORQ)
        return count >= code->k;
    have = xcalloc(count, sizeof(*have));
    for (uint32_t slot = 0, at = 0; slot < code->n; slot++) {
        if (slots_has(absent, slot))
            wanted = MIN(wanted, slot);
        else
            have[at++] = slot;
    }
    if (wanted < code->k)
        rc = codec_plan_new(code->kind, code->k, have, count, &wanted, 1, &plan);
    if (plan)
        codec_plan_free(plan);
    free(have);
    return rc != -EAGAIN;
}

/* What nobody may have, when the slots of `away` do not answer but former nodes do. */
static bool decodes_with_former_nodes(const struct group_state *group, const struct slots *missing,
                                      const struct slots *away)
{
    struct slots absent = *missing;

    slots_add_all(&absent, away);
    slots_remove_all(&absent, &group->backed);
    return decodes(&group->code, &absent);
}

struct margin margin_of(const struct group_state *group, const struct slots *missing)
{
    const struct code *code = &group->code;
    uint32_t needed = code->k + code_extra(code), spare;
    struct slots absent = *missing, away = group->down;
    struct margin margin;

    slots_add_all(&away, &group->unreadable);
    slots_add_all(&absent, &away);
    margin.available = code->n - slots_count(&absent);
    spare = margin.available > needed ? margin.available - needed : 0;
    margin.nodes = group_margin(group, &absent);
    margin.domains = sharing_survived(group->domains, code->n, &absent, spare);
    margin.readable = decodes(code, &absent);
    margin.reachable = margin.readable || decodes_with_former_nodes(group, missing, &group->down);
    margin.withheld =
        margin.reachable && !margin.readable && !decodes_with_former_nodes(group, missing, &away);
    margin.lost = !margin.reachable && !decodes_with_former_nodes(group, missing, &group->given_up);
    return margin;
}

/* Takes from `backed` the slots whose former nodes end first, and returns where they do. */
static uint64_t drop_oldest_holders(struct group_state *group)
{
    uint64_t oldest = UINT64_MAX;

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (slots_has(&group->backed, slot))
            oldest = MIN(oldest, group->backed_until[slot]);
    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (group->backed_until[slot] == oldest)
            slots_remove(&group->backed, slot);
    return oldest;
}

uint64_t margin_reach(const struct group_state *group, const struct slots *missing,
                      struct margin *beyond)
{
    struct group_state later = *group;
    uint64_t reach;

    do {
        reach = drop_oldest_holders(&later);
        *beyond = margin_of(&later, missing);
    } while (beyond->reachable && reach < UINT64_MAX);
    return reach;
}
