/* The queue is read once for a whole batch of objects, which a few threads then share, so that one
 * object's start and finish overlap with another's transfer. Their memory is the store's, which is
 * bounded. A batch ends early when the nodes change, and after a while in any case, since something
 * more urgent may have entered the queue. */
#include "repair/parallel.h"

#include "repair/schedule.h"
#include "util/lock.h"
#include "util/mem.h"

#define BATCH_OBJECTS 16384
#define FEW_OBJECTS 8
#define BATCH_MS (10 * SECOND_MS)
#define THREADS_MAX 4
#define WIDTH_MAX 1280 /* requests at once; beyond that their buffers outgrow what is gained */

struct parallel {
    const struct repair_env *env;
    struct backlog_plans *plans;
    struct replacements *moves;
    struct job *job;
    uint32_t only_group; /* or 0 for all; the run then ends once some objects have moved */

    /* Fixed for a batch. */
    struct repair_task *tasks;
    size_t count;
    uint64_t cluster_version, total_bytes;
    int64_t end_ms;
    unsigned idle_rounds; /* that lacked room, since an object last moved */

    struct mutex mutex; /* guards what follows */
    size_t next;
    uint64_t done_bytes;
    struct deferrals failed;
    struct repair_tally tally;
    bool lacks_room; /* a move of this batch did */
};

/* Whether making room has been tried in vain. */
static bool is_out_of_room(const struct parallel *run)
{
    return run->idle_rounds > 1;
}

static const struct repair_task *take_task(struct parallel *run)
{
    bool outdated = cluster_version(run->env->cluster) != run->cluster_version ||
                    os_now_ms(run->env->os) >= run->end_ms || replacements_are_full(run->moves);
    const struct repair_task *task = NULL;

    mutex_lock(&run->mutex);
    outdated |= run->lacks_room;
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
        if (rc < 0 && rc != -EAGAIN)
            deferrals_add(&run->failed, task->object.id, 0);
        /* After a last try that worked, there may be garbage to delete again. */
        run->lacks_room |= rc == -EAGAIN || (rc == 0 && task->last_try && task->work == WORK_MOVE);
        run->done_bytes += rc == -EAGAIN ? 0 : task->object.packed_bytes;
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

static void pass_over_others(struct backlog *backlog, uint32_t number)
{
    for (size_t g = 0; g < backlog->count; g++)
        if (backlog->states[g].number != number)
            backlog->groups[g].count = 0;
}

static int plan_batch(struct parallel *run, size_t *threads, struct error *err)
{
    const struct repair_env *env = run->env;
    struct backlog *backlog;
    int rc;

    run->cluster_version = cluster_version(env->cluster);
    rc = backlog_take(env, run->plans, MOVE_ALL, &backlog, err);
    if (rc < 0)
        return rc;
    free(run->tasks);
    run->tasks = NULL;
    run->count = run->next = 0;
    run->lacks_room = false;
    run->total_bytes = run->done_bytes;
    for (size_t g = 0; g < backlog->count; g++)
        run->total_bytes += backlog->groups[g].queued_bytes;
    *threads = is_out_of_room(run) ? 1 : count_threads(env, backlog);
    if (run->only_group)
        pass_over_others(backlog, run->only_group);
    rc = schedule_all(env, backlog, &run->failed, run->only_group ? FEW_OBJECTS : BATCH_OBJECTS,
                      &run->tasks, &run->count);
    for (size_t i = 0; i < run->count; i++)
        run->tasks[i].last_try = is_out_of_room(run);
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

static void await_all_moves(struct parallel *run)
{
    while (replacements_count(run->moves) > 0 && !cancelled(job_cancel(run->job)))
        await_move(run);
}

/* A batch ends at a move that lacks room. The originals of the moves before it then give some. */
static void run_round(struct parallel *run, size_t threads)
{
    uint64_t moved = run->tally.moved;

    if (run->count == 0 || replacements_are_full(run->moves))
        await_move(run);
    else
        run_batch(run, threads);
    conclude_moves(run);
    if (run->lacks_room || run->only_group)
        await_all_moves(run);
    if (run->tally.moved > moved)
        run->idle_rounds = 0;
    else
        run->idle_rounds += run->lacks_room;
    if (run->lacks_room && !(run->only_group && run->tally.moved > 0))
        task_make_room(run->env, job_cancel(run->job));
}

static bool is_done(const struct parallel *run)
{
    if (run->only_group && (run->tally.moved > 0 || run->tally.failed >= FEW_OBJECTS))
        return true;
    return run->count == 0 && replacements_count(run->moves) == 0;
}

static int run_all(struct parallel *run, struct error *err)
{
    size_t threads;
    int rc;

    run->failed = (struct deferrals){ .forever = true, .moves = run->moves };
    mutex_init(&run->mutex, run->env->os, RANK_LEAF);
    while ((rc = plan_batch(run, &threads, err)) == 0) {
        job_progress(run->job, "repairing", run->done_bytes, run->total_bytes);
        if (is_done(run))
            break;
        run_round(run, threads);
        if (cancelled(job_cancel(run->job))) {
            rc = error_set(err, -EINTR, "the repair was interrupted");
            break;
        }
    }
    free(run->tasks);
    deferrals_clear(&run->failed);
    mutex_destroy(&run->mutex);
    return rc;
}

int parallel_repair(const struct repair_env *env, struct backlog_plans *plans,
                    struct replacements *moves, struct repair_tally *out, struct job *job,
                    struct error *err)
{
    struct parallel run = { .env = env, .plans = plans, .moves = moves, .job = job };
    int rc = run_all(&run, err);

    *out = run.tally;
    return rc;
}

bool parallel_move(const struct repair_env *env, struct backlog_plans *plans,
                   struct replacements *moves, uint32_t group, const struct cancel *cancel)
{
    struct job job = { .cancel = cancel };
    struct parallel run = {
        .env = env, .plans = plans, .moves = moves, .job = &job, .only_group = group
    };
    struct error ignored;

    run_all(&run, &ignored);
    return run.tally.moved > 0;
}
