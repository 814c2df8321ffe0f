#include "cluster/safety.h"

#include "cluster/map.h"
#include "cluster/view.h"

/* What an object may lose: if it were whole, and as it is. */
struct losses {
    int64_t whole, actual;
};

static bool as_safe(struct losses from, struct losses to)
{
    return to.actual >= from.actual || to.whole - to.actual <= from.whole - from.actual;
}

static uint32_t fragments_as_safe(const struct code *from, uint32_t missing, const struct code *to)
{
    int64_t margin = (int64_t)code_tolerance(from) - missing;
    int64_t may_lack = MAX((int64_t)code_tolerance(to) - margin, (int64_t)missing);

    return (uint32_t)MAX((int64_t)to->n - may_lack, 0);
}

static struct losses in_disks(const struct group_state *group, const struct slots *missing)
{
    uint32_t tolerance = code_tolerance(&group->code);
    uint32_t spare = tolerance - MIN(tolerance, slots_count(missing));

    return (struct losses){ group->sharing.survived,
                            sharing_survived(group->disks, group->code.n, missing, spare) };
}

static struct losses in_units(const struct group_state *group, const struct slots *missing)
{
    return (struct losses){ group->counted.survived, group_margin(group, missing) };
}

static struct safety compare(const struct group_state *from, const struct slots *lacked,
                             const struct group_state *to, const struct slots *missing)
{
    bool weighted = group_is_weighted(from) || group_is_weighted(to);
    bool shared = from->sharing.largest > 1 || to->sharing.largest > 1;
    struct safety safety = {
        .min_fragments = weighted ? to->code.n - code_tolerance(&to->code)
                                  : fragments_as_safe(&from->code, slots_count(lacked), &to->code),
    };

    safety.holds = to->code.n - slots_count(missing) >= safety.min_fragments &&
                   (!shared || as_safe(in_disks(from, lacked), in_disks(to, missing))) &&
                   (!weighted || as_safe(in_units(from, lacked), in_units(to, missing)));
    return safety;
}

static int compare_groups(struct cluster *cluster, const struct group *from,
                          const struct slots *lacked, const struct group *to,
                          const struct slots *missing, struct safety *out)
{
    struct group_state *original, *copy;

    if (!from || !to)
        return -ESTALE;
    cluster_lock(cluster);
    original = group_describe(from);
    copy = group_describe(to);
    cluster_unlock(cluster);
    *out = compare(original, lacked, copy, missing);
    cluster_groups_free(original, 1);
    cluster_groups_free(copy, 1);
    return 0;
}

int safety_of_copy(struct cluster *cluster, uint64_t original, uint32_t group,
                   const struct slots *missing, struct safety *out)
{
    struct meta_object record;
    struct slots lacked;
    int rc;

    cluster_lock_membership(cluster);
    rc = meta_object_missing(cluster->meta, original, &record, &lacked);
    if (rc == 0 && record.state != OBJECT_STORED)
        rc = -ENOENT;
    if (rc == 0)
        rc = compare_groups(cluster, group_by_number(cluster, record.group), &lacked,
                            group_by_number(cluster, group), missing, out);
    cluster_unlock_membership(cluster);
    return rc;
}
