#include "repair/repairer.h"

#include <math.h>

#include "cluster/fence/fence.h"
#include "policy/throttle.h"
#include "repair/parallel.h"
#include "repair/schedule.h"
#include "repair/scrub.h"
#include "staging/staging.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/worker.h"

#define LONGEST_SLEEP_MS MINUTE_MS
#define NO_ROOM_REST_MS SECOND_MS
#define SETTLE_POLL_MS (SECOND_MS / 2)

struct repairer {
    struct repair_env env;
    struct worker *_Atomic worker;
    struct backlog_plans plans;
    struct replacements moves;
    struct rebuild_meter meter;
    atomic_bool working, yielding;
    atomic_uint commands; /* that want the lock; the thread stands back for them */

    /* Held by the thread for one object, or by repairer_run() for all. Guards what follows. */
    struct job_lock lock;
    struct deferrals deferrals, scrub_deferrals;
    uint64_t cluster_version;
    struct throttle throttle;
    enum {
        ROOM_AMPLE,
        ROOM_LACKING,
        ROOM_MADE
    } room; /* for the last move that was tried */
    int64_t next_scrub_ms;

    struct mutex failure_mutex;
    char failure[ERROR_MESSAGE_BYTES];
};

/* The background thread's I/O for one object, which pauses when the throttle says so. */
struct throttled_io {
    struct object_io io;
    struct repairer *repairer;
    int64_t noted_us; /* the throttle knows of the work up to here */
    bool paused;
};

static void set_failure(struct repairer *repairer, const char *text)
{
    mutex_lock(&repairer->failure_mutex);
    text_format(repairer->failure, sizeof(repairer->failure), "%s", text);
    mutex_unlock(&repairer->failure_mutex);
}

static void report_failure(struct repairer *repairer, const struct repair_tally *tally)
{
    if (tally->failed > 0) {
        log_warning("%s", tally->failure.message);
        set_failure(repairer, tally->failure.message);
    }
}

static int64_t pause_ms(const struct repairer *repairer)
{
    return throttle_rest_ms(&repairer->throttle, repairer->env.shared->user_io_ms,
                            os_now_us(repairer->env.os));
}

static void throttled_io_note_work(struct throttled_io *work)
{
    int64_t now_us = os_now_us(work->repairer->env.os);

    if (!work->paused)
        throttle_note_work(&work->repairer->throttle, work->noted_us, now_us);
    work->noted_us = now_us;
}

/* Once the nodes have changed, something more urgent may be waiting behind this object. */
static bool throttled_io_should_yield(struct object_io *io)
{
    struct throttled_io *work = CONTAINER_OF(io, struct throttled_io, io);
    struct repairer *repairer = work->repairer;
    bool wanted;

    throttled_io_note_work(work);
    wanted = work->paused ? pause_ms(repairer) > 0
                          : throttle_wants_break(&repairer->throttle,
                                                 repairer->env.shared->user_io_ms, work->noted_us);
    work->paused = wanted && repairer->commands == 0 &&
                   cluster_version(repairer->env.cluster) == repairer->cluster_version;
    repairer->yielding = work->paused && repairer->working;
    return work->paused;
}

static struct throttled_io throttled_io_begin(struct repairer *repairer, bool urgent,
                                              const struct cancel *stop)
{
    struct throttled_io work = { .io = volume_io(repairer->env.shared, stop),
                                 .repairer = repairer,
                                 .noted_us = os_now_us(repairer->env.os) };

    work.io.should_yield = urgent ? NULL : throttled_io_should_yield;
    return work;
}

/* An upload under way takes its room twice in the figures. */
static bool room_is_certain(struct repairer *repairer)
{
    struct staging_status staging;

    staging_status(repairer->env.staging, &staging);
    return staging.staged_bytes == 0 || staging.stalled[0];
}

/* A failure defers the object. Returns how long to wait before the next. */
static int64_t repair_chosen(struct repairer *repairer, const struct next_task *next,
                             const struct cancel *stop)
{
    const struct meta_object *object = &next->task.object;
    struct throttled_io work = throttled_io_begin(repairer, next->urgent, stop);
    struct repair_task task = next->task;
    struct repair_tally tally = { 0 };
    bool made_room = repairer->room == ROOM_MADE;
    int rc;

    task.last_try = made_room && room_is_certain(repairer);
    repairer->working = true;
    rc = task_run(&repairer->env, &repairer->moves, &task, &work.io, &tally);
    repairer->working = false;
    throttled_io_note_work(&work);
    repairer->room = rc == -EAGAIN && !made_room ? ROOM_LACKING : ROOM_AMPLE;
    if (rc == 0)
        deferrals_remove(&repairer->deferrals, object->id);
    else if (rc != -EINTR && repairer->room != ROOM_LACKING)
        deferrals_add(&repairer->deferrals, object->id, volume_time_ms(repairer->env.shared));
    if (rc == 0 && next->group)
        next->group->credit_bytes -= (double)object->packed_bytes;
    report_failure(repairer, &tally);
    /* The next object would fare no better. */
    return made_room && (rc == -ENOSPC || rc == -EAGAIN) && tally.repaired == 0 ? NO_ROOM_REST_MS
                                                                                : 0;
}

/* An object whose copy the nodes have lost is still queued, and is moved again. */
static void conclude_moves(struct repairer *repairer, const struct cancel *stop)
{
    struct repair_tally tally = { 0 };
    uint64_t object;

    while (task_conclude_move(&repairer->env, &repairer->moves, &object, stop, &tally) != -EAGAIN)
        continue;
    report_failure(repairer, &tally);
}

/* Returns how long to wait before the next. */
static int64_t repair_next(struct repairer *repairer, struct backlog *backlog,
                           const struct cancel *stop)
{
    struct next_task next;
    int64_t wait_ms;
    bool due;

    if (replacements_are_full(&repairer->moves) ||
        (repairer->room == ROOM_LACKING && replacements_count(&repairer->moves) > 0))
        return SETTLE_POLL_MS;
    if (repairer->room == ROOM_LACKING) {
        task_make_room(&repairer->env, stop);
        repairer->room = ROOM_MADE;
        return 0;
    }
    if (schedule_repair(&repairer->env, backlog, &repairer->deferrals, &next) < 0)
        return LONGEST_SLEEP_MS;
    if (!next.passed_over)
        set_failure(repairer, "");
    due = next.task.work != WORK_NONE;
    wait_ms = !due ? next.wait_ms : next.urgent ? 0 : pause_ms(repairer);
    repairer->yielding = due && wait_ms > 0;
    return wait_ms == 0 ? repair_chosen(repairer, &next, stop) : wait_ms;
}

static uint64_t stored_bytes(const struct backlog *backlog)
{
    uint64_t bytes = 0;

    for (size_t g = 0; g < backlog->count; g++)
        bytes += backlog->groups[g].total_bytes;
    return bytes;
}

static void scrub_chosen(struct repairer *repairer, const struct meta_object *object,
                         const struct cancel *stop)
{
    struct throttled_io work = throttled_io_begin(repairer, false, stop);
    int64_t began_ms = volume_time_ms(repairer->env.shared);
    struct scrub_findings found = scrub_and_note(&repairer->env, object, &work.io);

    if (found.unverified_objects == 0)
        deferrals_remove(&repairer->scrub_deferrals, object->id);
    else
        deferrals_add(&repairer->scrub_deferrals, object->id, volume_time_ms(repairer->env.shared));
    throttled_io_note_work(&work);
    scrub_record_add(&repairer->env, began_ms, &found);
}

/* Paced so that everything takes a quarter of the interval. */
static int64_t scrub_next(struct repairer *repairer, const struct backlog *backlog,
                          const struct cancel *stop)
{
    int64_t started_ms = os_now_ms(repairer->env.os),
            quarter_ms = repairer->env.shared->settings.scrub_interval_ms / 4, wait_ms;
    struct next_task next;
    double share;

    if (schedule_scrub(&repairer->env, &repairer->scrub_deferrals, backlog->now_ms, &next) < 0)
        return LONGEST_SLEEP_MS;
    repairer->next_scrub_ms = MIN(repairer->next_scrub_ms, started_ms + quarter_ms);
    wait_ms = MAX(next.wait_ms, repairer->next_scrub_ms - started_ms);
    wait_ms = wait_ms > 0 ? wait_ms : pause_ms(repairer);
    if (wait_ms > 0)
        return wait_ms;
    scrub_chosen(repairer, &next.task.object, stop);
    share = (double)next.task.object.packed_bytes / fmax((double)stored_bytes(backlog), 1);
    repairer->next_scrub_ms = started_ms + (int64_t)(fmin(share, 1) * (double)quarter_ms);
    return 0;
}

/* The regulator wants a look a hundred times in a cycle. */
static int64_t next_look_ms(const struct backlog *backlog)
{
    double look_ms = LONGEST_SLEEP_MS;

    for (size_t g = 0; g < backlog->count; g++) {
        const struct group_backlog *group = &backlog->groups[g];
        double rate = group->pace.bytes_per_second;

        if (rate > 0 && isfinite(rate))
            look_ms = fmin(look_ms, (double)group->total_bytes / rate * SECOND_MS / 100);
    }
    return (int64_t)fmax(look_ms, 5);
}

static int64_t work_on_backlog(struct repairer *repairer, const struct cancel *stop)
{
    uint64_t version = cluster_version(repairer->env.cluster);
    struct backlog *backlog;
    struct error err;
    int64_t wait_ms, look_ms;

    if (repairer_backlog(repairer, &backlog, &err) < 0) {
        log_error("repair has stopped: %s", err.message);
        set_failure(repairer, err.message);
        return LONGEST_SLEEP_MS;
    }
    if (version != repairer->cluster_version)
        deferrals_shorten(&repairer->deferrals, backlog->now_ms);
    repairer->cluster_version = version;
    wait_ms = repair_next(repairer, backlog, stop);
    if (wait_ms > 0 && !repairer->yielding) {
        int64_t scrub_wait_ms = scrub_next(repairer, backlog, stop);

        wait_ms = MIN(wait_ms, scrub_wait_ms);
    }
    backlog_save(&repairer->env, backlog);
    rebuild_meter_save(&repairer->meter, &repairer->env);
    look_ms = next_look_ms(backlog);
    backlog_free(backlog);
    return MIN(wait_ms, look_ms);
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct repairer *repairer = context;
    int64_t wait_ms;

    if (repairer->commands > 0 || fence_known_stale(repairer->env.fence, NULL) < 0 ||
        !job_lock_try(&repairer->lock))
        return LONGEST_SLEEP_MS;
    conclude_moves(repairer, stop);
    wait_ms = work_on_backlog(repairer, stop);
    job_lock_release(&repairer->lock);
    return replacements_count(&repairer->moves) > 0 ? MIN(wait_ms, SETTLE_POLL_MS) : wait_ms;
}

static void measure_anew(struct repairer *repairer)
{
    struct backlog *backlog;
    struct error ignored;

    rebuild_meter_restart(&repairer->meter);
    if (repairer_backlog(repairer, &backlog, &ignored) == 0)
        backlog_free(backlog);
    rebuild_meter_save(&repairer->meter, &repairer->env);
}

int repairer_run(struct repairer *repairer, struct repair_tally *out, struct job *job,
                 struct error *err)
{
    int rc;

    *out = (struct repair_tally){ 0 };
    repairer->commands++;
    rc = job_lock_acquire(&repairer->lock, job_cancel(job), err);
    if (rc == 0) {
        repairer->yielding = false;
        repairer->working = true;
        measure_anew(repairer);
        rc = parallel_repair(&repairer->env, &repairer->plans, &repairer->moves, out, job, err);
        repairer->working = false;
        job_lock_release(&repairer->lock);
    } else {
        error_format(err, rc, "the repair was interrupted");
    }
    repairer->commands--;
    if (rc == 0)
        set_failure(repairer, out->failure.message);
    repairer_wake(repairer);
    return rc < 0 ? rc : repairer_reschedule(repairer, err);
}

bool repairer_move_for_room(struct repairer *repairer, const struct cancel *cancel)
{
    const struct repair_env *env = &repairer->env;
    bool hopeful = false;

    if (staging_group_in_the_way(env->staging) == 0)
        return false;
    /* `liquidctl repair` holds the lock for as long as it takes, and moves everything. */
    if (repairer->commands++ > 0) {
        repairer->commands--;
        os_sleep_ms(env->os, SETTLE_POLL_MS);
        return !cancelled(cancel);
    }
    if (job_lock_acquire(&repairer->lock, cancel, NULL) == 0) {
        uint32_t group = staging_group_in_the_way(env->staging);

        hopeful =
            group == 0 || parallel_move(env, &repairer->plans, &repairer->moves, group, cancel);
        job_lock_release(&repairer->lock);
    }
    repairer->commands--;
    repairer_wake(repairer);
    return hopeful;
}

int repairer_repair_object(struct repairer *repairer, const struct meta_object *record,
                           struct repair_tally *tally, const struct cancel *cancel,
                           struct error *err)
{
    const struct repair_task task = { .work = WORK_REPAIR, .object = *record };
    struct object_io io = volume_io(repairer->env.shared, cancel);
    int rc;

    repairer->commands++;
    rc = job_lock_acquire(&repairer->lock, cancel, err);
    if (rc == 0) {
        if (fence_known_stale(repairer->env.fence, NULL) == 0)
            task_run(&repairer->env, &repairer->moves, &task, &io, tally);
        job_lock_release(&repairer->lock);
    }
    repairer->commands--;
    repairer_wake(repairer);
    return rc;
}

const struct repair_env *repairer_env(const struct repairer *repairer)
{
    return &repairer->env;
}

int repairer_scrub(struct repairer *repairer, const struct meta_object *record,
                   struct verify_result *result, struct object_io *io, struct error *err)
{
    return scrub_object(&repairer->env, record, result, io, err);
}

int repairer_backlog(struct repairer *repairer, struct backlog **out, struct error *err)
{
    int rc = backlog_take(&repairer->env, &repairer->plans, MOVE_WHAT_IS_DUE, out, err);

    if (rc == 0)
        rebuild_meter_note(&repairer->meter, &repairer->env, *out);
    return rc;
}

int repairer_reschedule(struct repairer *repairer, struct error *err)
{
    struct backlog *backlog;
    int rc;

    if (repairer->worker)
        return 0;
    rc = repairer_backlog(repairer, &backlog, err);
    if (rc < 0)
        return rc;
    rc = backlog_save(&repairer->env, backlog);
    rebuild_meter_save(&repairer->meter, &repairer->env);
    backlog_free(backlog);
    return meta_explain(repairer->env.meta, rc, err);
}

void repairer_status(struct repairer *repairer, struct repairer_status *out)
{
    *out = (struct repairer_status){
        .totals = totals_get(&repairer->env),
        .rebuild = rebuild_meter_read(&repairer->meter),
        .scrub = scrub_record_read(&repairer->env),
        .commanded = repairer->commands > 0,
        .working = repairer->working,
        .yielding = repairer->yielding,
    };
    mutex_lock(&repairer->failure_mutex);
    memcpy(out->failure, repairer->failure, sizeof(out->failure));
    mutex_unlock(&repairer->failure_mutex);
}

struct repairer *repairer_open(const struct repair_env *env)
{
    struct repairer *repairer = xcalloc(1, sizeof(*repairer));

    repairer->env = *env;
    repairer->deferrals.moves = &repairer->moves;
    replacements_init(repairer->env.os, &repairer->moves);
    rebuild_meter_init(&repairer->meter, env);
    mutex_init(&repairer->plans.mutex, repairer->env.os, RANK_REPAIRER);
    job_lock_init(&repairer->lock, repairer->env.os, RANK_REPAIR);
    mutex_init(&repairer->failure_mutex, repairer->env.os, RANK_LEAF);
    return repairer;
}

void repairer_start(struct repairer *repairer)
{
    if (volume_is_writer(repairer->env.shared))
        repairer->worker = worker_start(repairer->env.os, "repair", step, repairer);
}

void repairer_stop(struct repairer *repairer)
{
    worker_stop(repairer->worker);
}

void repairer_wake(struct repairer *repairer)
{
    worker_wake(repairer->worker);
}

void repairer_close(struct repairer *repairer)
{
    if (!repairer)
        return;
    worker_free(repairer->worker);
    replacements_destroy(&repairer->moves);
    deferrals_clear(&repairer->deferrals);
    deferrals_clear(&repairer->scrub_deferrals);
    rebuild_meter_destroy(&repairer->meter);
    mutex_destroy(&repairer->plans.mutex);
    job_lock_destroy(&repairer->lock);
    mutex_destroy(&repairer->failure_mutex);
    free(repairer);
}
