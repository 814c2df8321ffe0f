#include "cluster/safety.h"

#include "cluster/cluster.h"
#include "cluster/internal.h"
#include "policy/layout.h"
#include "util/mem.h"

static uint32_t fragments_as_safe(const struct code *from, uint32_t missing, const struct code *to)
{
    int64_t margin = (int64_t)code_tolerance(from) - missing;
    int64_t may_lack = MAX((int64_t)code_tolerance(to) - margin, (int64_t)missing);

    return (uint32_t)MAX((int64_t)to->n - may_lack, 0);
}

int safety_min_fragments(struct cluster *cluster, uint64_t original, const struct code *code,
                         uint32_t *out)
{
    struct placement *placement = NULL;
    struct meta_object record;
    struct cohort cohort;
    int rc;

    meta_lock(cluster->meta);
    rc = meta_object_get(cluster->meta, original, &record);
    if (rc == 0)
        rc = meta_cohort_get(cluster->meta, record.cohort, &cohort);
    if (rc == 0)
        rc = cluster_place(cluster, &record, &placement, NULL);
    if (rc == 0)
        *out = fragments_as_safe(&placement->code, slots_count(&cohort.missing), code);
    cluster_unplace(placement);
    meta_unlock(cluster->meta);
    return rc;
}

/* The disks that an object may lose: if it were whole, and as it is. */
struct disk_margin {
    uint32_t whole, actual;
    bool shared;
};

/* Locked. */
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
    const struct group *from = NULL, *to;
    struct meta_object record;
    struct cohort cohort;
    bool holds;

    if (slots_count(missing) == 0)
        return true;
    meta_lock(cluster->meta);
    if (meta_object_get(cluster->meta, original, &record) == 0 &&
        meta_cohort_get(cluster->meta, record.cohort, &cohort) == 0)
        from = group_by_number(cluster, record.group);
    to = group_by_number(cluster, group);
    cluster_lock(cluster);
    holds = !from || !to ||
            disks_as_safe(disk_margin_of(from, &cohort.missing), disk_margin_of(to, missing));
    cluster_unlock(cluster);
    meta_unlock(cluster->meta);
    return holds;
}
