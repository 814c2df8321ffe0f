#include "admin/nodes/create.h"

#include "cluster/provision.h"
#include "cluster/disks.h"
#include "commit/publisher.h"
#include "util/mem.h"
#include "volume/volume.h"

#define OCCUPIED_REMEDY                                                                            \
    "if you miss that volume's state directory, check that its disk is mounted, or rebuild it "    \
    "with 'liquidfsck --recover'. Otherwise use other nodes, or --force to erase it for good"
#define RETRY_REMEDY                                                                               \
    "an earlier command that was making this VOLUME was killed. If that was mkfs on these nodes, " \
    "run this again with --force. If it was a recovery, run the recovery again instead"

static bool is_erasable(const struct recruit *recruit)
{
    return recruit->occupancy == OCCUPANCY_VOLUME || recruit->occupancy == OCCUPANCY_REMAINS;
}

static int check_occupants(const struct enlistment *enlistment, bool force, struct error *err)
{
    const char *remedy = enlistment->cluster->shared->retried ? RETRY_REMEDY : OCCUPIED_REMEDY;

    for (size_t i = 0; i < enlistment->count; i++) {
        const struct recruit *recruit = &enlistment->recruits[i];
        int rc = force && is_erasable(recruit) ? 0 : recruit_check_empty(recruit, remedy, err);

        if (rc < 0)
            return rc;
    }
    return 0;
}

static int compare_ids(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(struct id));
}

static void name_victims(const struct enlistment *enlistment, const struct first_nodes *first)
{
    struct id *volumes = xcalloc(enlistment->count, sizeof(*volumes));
    size_t count = 0;

    for (size_t i = 0; i < enlistment->count; i++) {
        const struct recruit *recruit = &enlistment->recruits[i];

        if (recruit->occupancy == OCCUPANCY_VOLUME)
            volumes[count] = recruit->volume;
        count += is_erasable(recruit);
    }
    qsort(volumes, count, sizeof(*volumes), compare_ids);
    for (size_t start = 0, end = 0; start < count; start = end) {
        while (end < count && id_equal(&volumes[end], &volumes[start]))
            end++;
        first->erasing(id_is_none(&volumes[start]) ? NULL : &volumes[start], end - start);
    }
    free(volumes);
}

static int claim_nodes(struct enlistment *enlistment, struct cluster *cluster,
                       const struct first_nodes *first, struct job *job, struct error *err)
{
    size_t count = first->addresses->count;
    char **lines = xcalloc(count, sizeof(*lines));
    int rc;

    for (size_t i = 0; i < count; i++)
        lines[i] = address_format(&first->addresses->items[i], true);
    rc = enlist_begin(enlistment, cluster, lines, count, job, err);
    for (size_t i = 0; i < count; i++)
        free(lines[i]);
    free(lines);
    if (rc == 0)
        rc = check_occupants(enlistment, first->erasing, err);
    if (rc == 0)
        rc = enlist_prepare(enlistment, err);
    if (rc == 0 && first->erasing) {
        name_victims(enlistment, first);
        rc = enlist_erase(enlistment, err);
    }
    return rc < 0 ? rc : enlist_label(enlistment, err);
}

static int form_groups(struct volume *volume, struct enlistment *enlistment,
                       const struct first_nodes *first, struct error *err)
{
    struct cluster *cluster = enlistment->cluster;
    struct node **nodes = xcalloc(enlistment->count, sizeof(*nodes));
    int rc;

    change_begin(cluster);
    cluster->header.shape = first->shape;
    cluster->history_since_ms = volume_time_ms(&volume->shared);
    for (size_t i = 0; i < enlistment->count; i++)
        nodes[i] = enlist_node(enlistment, &enlistment->recruits[i], ROLE_MEMBER);
    groups_set_wide(cluster, &first->code, nodes);
    rc = meta_explain(volume->shared.meta, change_end(cluster), err);
    free(nodes);
    disks_review(cluster);
    if (rc == 0)
        rc = volume_refresh_settings(volume, err);
    return rc < 0 ? rc : cluster_regroup(cluster, err);
}

int nodes_create(struct volume *volume, const struct first_nodes *first, struct job *job,
                 struct error *err)
{
    struct enlistment enlistment;
    int rc = claim_nodes(&enlistment, volume->cluster, first, job, err);

    if (rc == 0)
        rc = form_groups(volume, &enlistment, first, err);
    if (rc == 0)
        rc = publisher_sync(volume->publisher, job, err);
    if (cancelled(job_cancel(job)))
        rc = error_set(err, -EINTR, "interrupted");
    if (rc == 0)
        rc = volume_finish(volume, err);
    if (rc == 0)
        enlist_keep(&enlistment);
    enlist_end(&enlistment);
    return rc;
}
