#include "repair/scrub_all.h"

#include "cluster/cluster.h"
#include "repair/scrub.h"

struct scrub_run {
    struct repairer *repairer;
    struct scrub_findings *found;
    struct repair_tally *tally;
    struct job *job;
};

static int take_object(void *out, const struct meta_object *object)
{
    *(struct meta_object *)out = *object;
    return 1;
}

static int scrub_and_mend(struct scrub_run *run, const struct meta_object *object,
                          struct error *err)
{
    const struct repair_env *env = repairer_env(run->repairer);
    struct object_io io = volume_io(env->shared, job_cancel(run->job));
    struct scrub_findings found = scrub_and_note(env, object, &io);

    scrub_findings_add(run->found, &found);
    if (cancelled(job_cancel(run->job)))
        return error_set(err, -EINTR, "the scrub was interrupted");
    if (found.bad_fragments == 0)
        return 0;
    return repairer_repair_object(run->repairer, object, run->tally, job_cancel(run->job), err);
}

/* What is written meanwhile needs no scrub, and must not keep this one from ending. */
static int scrub_each(struct scrub_run *run, struct error *err)
{
    const struct repair_env *env = repairer_env(run->repairer);
    int64_t began_ms = volume_time_ms(env->shared);
    struct meta_object object = { 0 };
    struct meta_totals totals;
    int rc = meta_totals(env->meta, &totals);

    while (rc == 0 && (rc = meta_objects(env->meta, object.id, 1, take_object, &object)) > 0) {
        job_progress(run->job, "scrubbing", MIN(run->found->objects, totals.objects),
                     totals.objects);
        rc = 0;
        if (object.state == OBJECT_STORED && object.scrubbed_ms <= began_ms &&
            scrub_and_mend(run, &object, err) < 0)
            return error_code(err->code);
    }
    return meta_explain(env->meta, rc, err);
}

int scrub_all(struct repairer *repairer, struct scrub_findings *found, struct repair_tally *tally,
              struct job *job, struct error *err)
{
    const struct repair_env *env = repairer_env(repairer);
    struct scrub_run run = { repairer, found, tally, job };
    int rc = meta_explain(env->meta, cluster_probe(env->cluster, job_cancel(job)), err);

    *found = (struct scrub_findings){ 0 };
    *tally = (struct repair_tally){ 0 };
    if (rc == 0)
        rc = scrub_each(&run, err);
    if (rc < 0)
        return rc;
    scrub_record_finish(env, found);
    return repairer_reschedule(repairer, err);
}
