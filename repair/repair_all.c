#include "repair/repair_all.h"

#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "cluster/relabel.h"
#include "commit/publisher.h"

static bool has_old_groups(const struct repair_env *env)
{
    size_t count;
    struct group_state *groups = cluster_groups(env->cluster, &count);
    bool found = false;

    for (size_t i = 0; i < count; i++)
        found |= !groups[i].current;
    cluster_groups_free(groups, count);
    return found;
}

/* An old group goes once the commit that leaves it is published and its fragments are deleted. */
static int finish_move(const struct repair_env *env, struct collector *collector, struct job *job,
                       struct error *err)
{
    struct collection collection;
    int rc = collector_run(collector, false, &collection, job, err);

    if (rc == 0)
        rc = cluster_tidy(env->cluster, err);
    return rc < 0 ? rc : publisher_sync(env->publisher, job, err);
}

int repair_all(struct repairer *repairer, struct collector *collector, struct repair_tally *tally,
               struct job *job, struct error *err)
{
    const struct repair_env *env = repairer_env(repairer);
    struct survey survey;
    int rc = cluster_survey(env->cluster, true, false, &survey, job, err);

    *tally = (struct repair_tally){ 0 };
    if (rc < 0)
        return rc;
    /* Only another writer stops a repair; nodes that do not answer are its very reason. */
    rc = fence_check(env->fence, job_cancel(job), err);
    if (rc == -ESTALE || rc == -EPROTONOSUPPORT)
        return rc;
    /* Status tells of labels that stay as they are. */
    if (relabel_counts(env->cluster).outdated > 0)
        relabel_now(env->cluster, job_cancel(job), NULL);
    rc = repairer_run(repairer, tally, job, err);
    if (rc == 0)
        rc = cluster_tidy(env->cluster, err);
    if (rc == 0)
        rc = publisher_sync(env->publisher, job, err);
    if (rc == 0 && has_old_groups(env))
        rc = finish_move(env, collector, job, err);
    /* With most nodes away this fails, and status says so better. */
    if (rc == 0)
        publisher_spread(env->publisher, true, job_cancel(job), NULL);
    return rc;
}

bool repair_make_room(struct repairer *repairer, struct collector *collector,
                      const struct cancel *cancel)
{
    struct error ignored;

    if (!repairer_move_for_room(repairer, cancel))
        return collector_reclaim(collector, cancel);
    return collector_delete_garbage(collector, cancel, &ignored) == 0;
}
