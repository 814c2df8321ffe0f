#include "volume/republish.h"

#include "cluster/fence/writer.h"
#include "commit/publisher.h"
#include "volume/damage.h"

#define FORGOTTEN_AT_ONCE 256

static int describe_cost(struct volume *volume, struct buffer *report, struct job *job,
                         struct error *err)
{
    struct damage_report damage = { 0 };
    int rc = damage_scan(volume, SCAN_LISTINGS, &damage, job, err);

    if (rc == 0 && damage.damaged_files > 0) {
        buffer_printf(report, "The nodes lack data of this VOLUME's tree: ");
        damage_describe(&damage, report);
        buffer_printf(report, ". 'liquidfsck TARGET' lists them all.\n");
    } else if (rc == 0) {
        buffer_printf(report, "The nodes have all the data of this VOLUME's tree.\n");
    }
    if (rc == 0 && fence_went_back(volume->fence))
        buffer_printf(report, "This tree replaces the older one on the nodes. To copy files out of "
                              "that one first, use 'liquidctl follow NEW-VOLUME NODE'.\n");
    else if (rc == 0)
        buffer_printf(report, "The recovery or promotion that has begun becomes stale instead.\n");
    damage_free(&damage);
    return rc;
}

/* The nodes' former tree may need what this one has dropped, or drops later. Such objects become
 * orphans instead of garbage, and so are kept. */
static int keep_former_objects(struct meta *meta)
{
    struct garbage garbage[FORGOTTEN_AT_ONCE];
    size_t count = 1;
    int rc = meta_objects_keep(meta, true);

    while (rc == 0 && count > 0) {
        rc = meta_garbage_due(meta, INT64_MAX, garbage, ARRAY_COUNT(garbage), &count);
        for (size_t i = 0; rc == 0 && i < count; i++)
            rc = meta_garbage_forget(meta, &garbage[i]);
    }
    return rc;
}

/* The volume is not started, so the commit lock is not needed, and nothing is collected. */
static int take_back(struct volume *volume, struct job *job, struct error *err)
{
    struct publisher *publisher = volume->publisher;
    struct takeover takeover;
    int rc = fence_take_over(volume->fence, &takeover, job_cancel(job), err);

    if (rc == 0 && !fence_is_claimed(volume->fence))
        rc = error_set(err, -EHOSTUNREACH, "most nodes went away; bring them back and try again");
    if (rc == 0)
        rc = meta_explain(volume->shared.meta, keep_former_objects(volume->shared.meta), err);
    if (rc == 0)
        rc = fence_overrule(volume->fence, takeover.former_generation, err);
    if (rc == 0)
        rc = publisher_checkpoint(publisher, job, err);
    return rc < 0 ? rc : publisher_confirm(publisher, false, job, err);
}

int volume_republish(struct volume *volume, bool force, struct buffer *report, struct job *job,
                     struct error *err)
{
    int rc = fence_check(volume->fence, job_cancel(job), err);

    if (rc == 0) {
        buffer_printf(report, "This VOLUME is not stale, so a sync is all that it needs.\n");
        return publisher_confirm(volume->publisher, false, job, err);
    }
    if (rc == -ESTALE)
        rc = fence_check_no_successor(volume->fence, job_cancel(job), err);
    if (rc == 0)
        rc = describe_cost(volume, report, job, err);
    if (rc < 0)
        return rc;
    if (!force || volume->shared.started)
        return error_set(
            err, -EPERM,
            "nothing was changed; to accept that, %srun 'liquidctl republish --force TARGET'",
            volume->shared.started ? "unmount it with 'liquidctl umount --force MOUNTPOINT', and "
                                   : "");
    rc = take_back(volume, job, err);
    if (rc == 0)
        buffer_printf(report, "The nodes have this tree now. Their former commits are kept until "
                              "'liquidctl gc --release TARGET'.\n");
    return rc;
}
