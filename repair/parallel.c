/* The queue is read once for a whole lap of objects, which a few threads then share, so that one
 * object's start and finish overlap with another's transfer. Their memory is the store's, which is
 * bounded. A lap ends early when the nodes change, and after a while in any case, since something
 * more urgent may have entered the queue. */
#include "repair/parallel.h"

#include "repair/internal.h"
#include "repair/replacement.h"
#include "repair/schedule.h"
#include "util/lock.h"
#include "util/mem.h"

#define LAP_OBJECTS 16384
#define LAP_MS (10 * SECOND_MS)
#define RUNNERS_MAX 4
#define WIDTH_MAX 1280 /* requests at once; beyond that their buffers outgrow what is gained */

struct sprint {
    struct repairer *repairer;
    struct job *job;

    /* Fixed for a lap. */
    struct chore *chores;
    size_t count;
    uint64_t cluster_version, total_bytes;
    int64_t end_ms;

    struct mutex mutex; /* guards what follows */
    size_t next;
    uint64_t done_bytes;
    struct deferrals failed;
    struct repair_tally tally;
};

static const struct chore *take_chore(struct sprint *sprint)
{
    bool outdated = cluster_version(sprint->repairer->cluster) != sprint->cluster_version ||
                    os_now_ms(sprint->repairer->os) >= sprint->end_ms ||
                    replacements_are_full(sprint->failed.moves);
    const struct chore *chore = NULL;

    mutex_lock(&sprint->mutex);
    /* Every lap gets something done, however the nodes flap. */
    if (sprint->next < sprint->count && (!outdated || sprint->next == 0))
        chore = &sprint->chores[sprint->next++];
    mutex_unlock(&sprint->mutex);
    return cancelled(job_cancel(sprint->job)) ? NULL : chore;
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
static void do_chores(struct sprint *sprint, struct job *job)
{
    for (const struct chore *chore; (chore = take_chore(sprint));) {
        struct object_io io = volume_io(sprint->repairer->shared, job_cancel(sprint->job));
        struct repair_tally tally = { 0 };
        int rc = chore_do(sprint->repairer, chore, &io, &tally);
        uint64_t done_bytes;

        mutex_lock(&sprint->mutex);
        tally_add(&sprint->tally, &tally);
        if (rc < 0)
            deferrals_add(&sprint->failed, chore->object.id, 0);
        sprint->done_bytes += chore->object.packed_bytes;
        done_bytes = sprint->done_bytes;
        mutex_unlock(&sprint->mutex);
        job_progress(job, "repairing", MIN(done_bytes, sprint->total_bytes), sprint->total_bytes);
    }
}

static void runner_main(void *sprint)
{
    do_chores(sprint, NULL);
}

/* Half of the descriptors stay for users. A move has requests to two groups at once. */
static size_t count_runners(struct repairer *repairer, const struct backlog *backlog)
{
    size_t room = MIN(WIDTH_MAX, transport_descriptor_budget(repairer->shared->transport) / 2);
    size_t widest = 1, widest_source = 0;

    for (const struct group_state *g = backlog->states; g < backlog->states + backlog->count; g++) {
        if (g->current)
            widest = MAX(widest, g->code.n);
        else
            widest_source = MAX(widest_source, g->code.k);
    }
    return MIN(MAX(room / (widest + widest_source), 1), RUNNERS_MAX);
}

static void run_lap(struct sprint *sprint, size_t runners)
{
    pthread_t others[RUNNERS_MAX];
    size_t started = 0;

    sprint->end_ms = os_now_ms(sprint->repairer->os) + LAP_MS;
    while (started + 1 < MIN(runners, sprint->count))
        others[started++] = os_thread_start(sprint->repairer->os, "repair", runner_main, sprint);
    do_chores(sprint, sprint->job);
    while (started > 0)
        os_thread_join(sprint->repairer->os, others[--started]);
}

static int plan_lap(struct sprint *sprint, size_t *runners, struct error *err)
{
    struct repairer *repairer = sprint->repairer;
    struct backlog *backlog;
    int rc;

    sprint->cluster_version = cluster_version(repairer->cluster);
    rc = repairer_backlog(repairer, &backlog, err);
    if (rc < 0)
        return rc;
    free(sprint->chores);
    sprint->chores = NULL;
    sprint->next = 0;
    sprint->total_bytes = sprint->done_bytes;
    for (size_t g = 0; g < backlog->count; g++)
        sprint->total_bytes += backlog->groups[g].queued_bytes;
    *runners = count_runners(repairer, backlog);
    rc = choose_all(repairer, backlog, &sprint->failed, LAP_OBJECTS, &sprint->chores,
                    &sprint->count);
    backlog_free(backlog);
    return meta_explain(repairer->meta, rc, err);
}

static void conclude_moves(struct sprint *sprint)
{
    uint64_t object;
    int rc;

    while ((rc = chore_conclude_move(sprint->repairer, &object, job_cancel(sprint->job),
                                     &sprint->tally)) != -EAGAIN)
        if (rc < 0)
            deferrals_add(&sprint->failed, object, 0);
}

/* Until another copy has been concluded. */
static void await_move(struct sprint *sprint)
{
    size_t waiting = replacements_count(sprint->failed.moves);

    job_progress(sprint->job, "waiting for settle_time", 0, 0);
    while (replacements_count(sprint->failed.moves) == waiting &&
           !cancelled(job_cancel(sprint->job))) {
        os_sleep_ms(sprint->repairer->os, CANCEL_POLL_MS);
        conclude_moves(sprint);
    }
}

int sprint_run(struct repairer *repairer, struct repair_tally *out, struct job *job,
               struct error *err)
{
    struct sprint sprint = { .repairer = repairer,
                             .job = job,
                             .failed = { .forever = true, .moves = repairer_moves(repairer) } };
    size_t runners;
    int rc;

    mutex_init(&sprint.mutex, repairer->os, RANK_LEAF);
    while ((rc = plan_lap(&sprint, &runners, err)) == 0) {
        job_progress(job, "repairing", sprint.done_bytes, sprint.total_bytes);
        if (sprint.count == 0 && replacements_count(sprint.failed.moves) == 0)
            break;
        if (sprint.count == 0 || replacements_are_full(sprint.failed.moves))
            await_move(&sprint);
        else
            run_lap(&sprint, runners);
        conclude_moves(&sprint);
        if (cancelled(job_cancel(job))) {
            rc = error_set(err, -EINTR, "the repair was interrupted");
            break;
        }
    }
    *out = sprint.tally;
    free(sprint.chores);
    deferrals_clear(&sprint.failed);
    mutex_destroy(&sprint.mutex);
    return rc;
}
