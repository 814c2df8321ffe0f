/* The queue is read once for a whole batch of objects, which a few threads then share, so that one
 * object's start and finish overlap with another's transfer. Their memory is the store's, which is
 * bounded. A batch ends early when the nodes change, and after a while in any case, since something
 * more urgent may have entered the queue. */
#include "repair/parallel.h"

#include "repair/schedule.h"
#include "util/lock.h"
#include "util/mem.h"

#define BATCH_OBJECTS 16384
#define BATCH_MS (10 * SECOND_MS)
#define THREADS_MAX 4
#define WIDTH_MAX 1280 /* requests at once; beyond that their buffers outgrow what is gained */

struct parallel {
    const struct repair_env *env;
    struct backlog_plans *plans;
    struct replacements *moves;
    struct job *job;

    /* Fixed for a batch. */
    struct repair_task *tasks;
    size_t count;
    uint64_t cluster_version, total_bytes;
    int64_t end_ms;

    struct mutex mutex; /* guards what follows */
    size_t next;
    uint64_t done_bytes;
    struct deferrals failed;
    struct repair_tally tally;
};

static const struct repair_task *take_task(struct parallel *run)
{
    bool outdated = cluster_version(run->env->cluster) != run->cluster_version ||
                    os_now_ms(run->env->os) >= run->end_ms || replacements_are_full(run->moves);
    const struct repair_task *task = NULL;

    mutex_lock(&run->mutex);
    /* Every batch gets something done, however the nodes flap. */
    if (run->next < run->count && (!outdated || run->next == 0))
        task = &run->tasks[run->next++];
    mutex_unlock(&run->mutex);
    return cancelled(job_cancel(run->job)) ? NULL : task;
}

static void tally_add(struct repair_tally *sum, const struct repair_tally *part)
{
    sum->repaired += part->repaired;
    sum->moved += part->moved;
    sum->failed += part->failed;
    sum->read_bytes += part->read_bytes;
    sum->written_bytes += part->written_bytes;
    if (part->failed > 0)
        sum->failure = part->failure;
}

/* Only the thread that was given the job may report to it; the others pass NULL. */
static void run_tasks(struct parallel *run, struct job *job)
{
    for (const struct repair_task *task; (task = take_task(run));) {
        struct object_io io = volume_io(run->env->shared, job_cancel(run->job));
        struct repair_tally tally = { 0 };
        int rc = task_run(run->env, run->moves, task, &io, &tally);
        uint64_t done_bytes;

        mutex_lock(&run->mutex);
        tally_add(&run->tally, &tally);
        if (rc < 0)
            deferrals_add(&run->failed, task->object.id, 0);
        run->done_bytes += task->object.packed_bytes;
        done_bytes = run->done_bytes;
        mutex_unlock(&run->mutex);
        job_progress(job, "repairing", MIN(done_bytes, run->total_bytes), run->total_bytes);
    }
}

static void thread_main(void *run)
{
    run_tasks(run, NULL);
}

/* Half of the descriptors stay for users. A move has requests to two groups at once. */
static size_t count_threads(const struct repair_env *env, const struct backlog *backlog)
{
    size_t room = MIN(WIDTH_MAX, transport_descriptor_budget(env->shared->transport) / 2);
    size_t widest = 1, widest_source = 0;

    for (const struct group_state *g = backlog->states; g < backlog->states + backlog->count; g++) {
        if (g->current)
            widest = MAX(widest, g->code.n);
        else
            widest_source = MAX(widest_source, g->code.k);
    }
    return MIN(MAX(room / (widest + widest_source), 1), THREADS_MAX);
}

static void run_batch(struct parallel *run, size_t threads)
{
    pthread_t others[THREADS_MAX];
    size_t started = 0;

    run->end_ms = os_now_ms(run->env->os) + BATCH_MS;
    while (started + 1 < MIN(threads, run->count))
        others[started++] = os_thread_start(run->env->os, "repair", thread_main, run);
    run_tasks(run, run->job);
    while (started > 0)
        os_thread_join(run->env->os, others[--started]);
}

static int plan_batch(struct parallel *run, size_t *threads, struct error *err)
{
    const struct repair_env *env = run->env;
    struct backlog *backlog;
    int rc;

    run->cluster_version = cluster_version(env->cluster);
    rc = backlog_take(env, run->plans, &backlog, err);
    if (rc < 0)
        return rc;
    free(run->tasks);
    run->tasks = NULL;
    run->next = 0;
    run->total_bytes = run->done_bytes;
    for (size_t g = 0; g < backlog->count; g++)
        run->total_bytes += backlog->groups[g].queued_bytes;
    *threads = count_threads(env, backlog);
    rc = schedule_all(env, backlog, &run->failed, BATCH_OBJECTS, &run->tasks, &run->count);
    backlog_free(backlog);
    return meta_explain(env->meta, rc, err);
}

static void conclude_moves(struct parallel *run)
{
    uint64_t object;
    int rc;

    while ((rc = task_conclude_move(run->env, run->moves, &object, job_cancel(run->job),
                                    &run->tally)) != -EAGAIN)
        if (rc < 0)
            deferrals_add(&run->failed, object, 0);
}

/* Until another copy has been concluded. */
static void await_move(struct parallel *run)
{
    size_t waiting = replacements_count(run->moves);

    job_progress(run->job, "waiting for settle_time", 0, 0);
    while (replacements_count(run->moves) == waiting && !cancelled(job_cancel(run->job))) {
        os_sleep_ms(run->env->os, CANCEL_POLL_MS);
        conclude_moves(run);
    }
}

int parallel_repair(const struct repair_env *env, struct backlog_plans *plans,
                    struct replacements *moves, struct repair_tally *out, struct job *job,
                    struct error *err)
{
    struct parallel run = { .env = env,
                            .plans = plans,
                            .moves = moves,
                            .job = job,
                            .failed = { .forever = true, .moves = moves } };
    size_t threads;
    int rc;

    mutex_init(&run.mutex, env->os, RANK_LEAF);
    while ((rc = plan_batch(&run, &threads, err)) == 0) {
        job_progress(job, "repairing", run.done_bytes, run.total_bytes);
        if (run.count == 0 && replacements_count(run.failed.moves) == 0)
            break;
        if (run.count == 0 || replacements_are_full(run.failed.moves))
            await_move(&run);
        else
            run_batch(&run, threads);
        conclude_moves(&run);
        if (cancelled(job_cancel(job))) {
            rc = error_set(err, -EINTR, "the repair was interrupted");
            break;
        }
    }
    *out = run.tally;
    free(run.tasks);
    deferrals_clear(&run.failed);
    mutex_destroy(&run.mutex);
    return rc;
}
