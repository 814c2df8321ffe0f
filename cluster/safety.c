#include "cluster/safety.h"

#include "cluster/disks.h"
#include "cluster/map.h"
#include "util/mem.h"

static uint32_t fragments_as_safe(const struct code *from, uint32_t missing, const struct code *to)
{
    int64_t margin = (int64_t)code_tolerance(from) - missing;
    int64_t may_lack = MAX((int64_t)code_tolerance(to) - margin, (int64_t)missing);

    return (uint32_t)MAX((int64_t)to->n - may_lack, 0);
}

/* Requires `membership` alone. */
static int find_original(struct cluster *cluster, uint64_t id, const struct group **group,
                         struct slots *missing)
{
    struct meta_object record;
    int rc = meta_object_missing(cluster->meta, id, &record, missing);

    if (rc < 0 || record.state != OBJECT_STORED)
        return rc < 0 ? rc : -ENOENT;
    *group = group_by_number(cluster, record.group);
    return *group ? 0 : -ESTALE;
}

int safety_min_fragments(struct cluster *cluster, uint64_t original, const struct code *code,
                         uint32_t *out)
{
    const struct group *group;
    struct slots missing;
    int rc;

    cluster_lock_membership(cluster);
    rc = find_original(cluster, original, &group, &missing);
    if (rc == 0)
        *out = fragments_as_safe(&group->code, slots_count(&missing), code);
    cluster_unlock_membership(cluster);
    return rc;
}

/* The disks that an object may lose: if it were whole, and as it is. */
struct disk_margin {
    uint32_t whole, actual;
    bool shared;
};

/* Requires the mutex. */
static struct disk_margin disk_margin_of(const struct group *group, const struct slots *missing)
{
    uint32_t *disks = group_disks(group), n = group->code.n;
    uint32_t tolerance = code_tolerance(&group->code);
    struct sharing sharing = sharing_of(disks, n, tolerance);
    struct disk_margin margin = {
        .whole = sharing.survived,
        .actual =
            sharing_survived(disks, n, missing, tolerance - MIN(tolerance, slots_count(missing))),
        .shared = sharing.largest > 1,
    };

    free(disks);
    return margin;
}

static bool disks_as_safe(struct disk_margin from, struct disk_margin to)
{
    return (!from.shared && !to.shared) || to.actual >= from.actual ||
           to.actual + from.whole >= from.actual + to.whole;
}

bool safety_holds_in_disks(struct cluster *cluster, uint64_t original, uint32_t group,
                           const struct slots *missing)
{
    const struct group *from, *to;
    struct slots lacked;
    bool holds;

    if (slots_count(missing) == 0)
        return true;
    cluster_lock_membership(cluster);
    if (find_original(cluster, original, &from, &lacked) < 0)
        from = NULL;
    to = group_by_number(cluster, group);
    cluster_lock(cluster);
    holds =
        !from || !to || disks_as_safe(disk_margin_of(from, &lacked), disk_margin_of(to, missing));
    cluster_unlock(cluster);
    cluster_unlock_membership(cluster);
    return holds;
}
