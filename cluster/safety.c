#include "cluster/safety.h"

#include "cluster/cluster.h"
#include "cluster/internal.h"
#include "policy/layout.h"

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
