#include "repair/queue/repairer.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#include "repair/commit/publisher.h"
#include "repair/queue/choice.h"
#include "repair/queue/mend.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/worker.h"

/* While users are at work, repair that is not urgent rests this many times as long as it ran. */
#define YIELD_FACTOR 15
#define USERS_IDLE_AFTER_MS SECOND_MS
#define LONGEST_SLEEP_MS MINUTE_MS

#define NOTE_OBJECTS "repair.objects"
#define NOTE_READ "repair.read_bytes"
#define NOTE_WRITTEN "repair.written_bytes"
#define NOTE_SCRUBBED "repair.scrubbed_bytes"

struct repairer {
    struct volume *volume;
    struct worker *_Atomic worker;
    struct plan_cache plans;
    atomic_bool working, yielding;

    /* Held for one object at a time, by the thread or by repairer_run(). Guards what follows. */
    pthread_mutex_t turn;
    atomic_uint runs; /* the thread stands back while there are any */
    struct deferrals deferrals, scrub_deferrals;
    uint64_t cluster_version;
    int64_t rest_until_ms, next_scrub_ms;

    pthread_mutex_t failure_mutex;
    char failure[256];
};

static void add_to_note(struct meta *meta, const char *key, uint64_t amount)
{
    int64_t value = 0;

    meta_lock(meta);
    if (amount > 0 && meta_number_get(meta, key, &value) == 0)
        meta_number_put(meta, key, value + (int64_t)amount);
    meta_unlock(meta);
}

static uint64_t note(struct meta *meta, const char *key)
{
    int64_t value = 0;

    meta_number_get(meta, key, &value);
    return (uint64_t)value;
}

static void set_failure(struct repairer *repairer, const char *text)
{
    pthread_mutex_lock(&repairer->failure_mutex);
    snprintf(repairer->failure, sizeof(repairer->failure), "%.255s", text);
    pthread_mutex_unlock(&repairer->failure_mutex);
}

/* An object that cannot move yet is repaired where it is. */
static int move_or_repair(struct volume *volume, const struct meta_object *object,
                          struct repair_tally *tally, struct object_io *io, struct error *err)
{
    int rc = mend_move(volume, object, io, err);

    if (rc == 0)
        tally->moved++;
    else if (rc != -EINTR && rc != -ESTALE && mend_repair(volume, object, io, NULL) == 0)
        tally->repaired++;
    return rc;
}

/* Does the chosen work and books it. A failure defers the object and goes into the tally. */
static int work(struct repairer *repairer, const struct choice *choice, struct deferrals *deferrals,
                struct repair_tally *tally, const struct cancel *cancel)
{
    struct volume *volume = repairer->volume;
    struct object_io io = volume_io(volume, cancel);
    struct error err;
    int rc;

    repairer->working = true;
    if (choice->work == WORK_MOVE)
        rc = move_or_repair(volume, &choice->object, tally, &io, &err);
    else if ((rc = mend_repair(volume, &choice->object, &io, &err)) == 0)
        tally->repaired++;
    repairer->working = false;
    tally->read_bytes += io.read_bytes;
    tally->written_bytes += io.written_bytes;
    add_to_note(volume->meta, NOTE_OBJECTS, rc == 0);
    add_to_note(volume->meta, NOTE_READ, io.read_bytes);
    add_to_note(volume->meta, NOTE_WRITTEN, io.written_bytes);
    if (rc == 0) {
        deferrals_remove(deferrals, choice->object.id);
    } else if (rc != -EINTR) {
        deferrals_add(deferrals, choice->object.id, volume_time_ms(volume));
        if (rc != -ESTALE && rc != -ENODATA) {
            tally->failed++;
            tally->failure = err;
            error_prefix(&tally->failure, "cannot %s object %s",
                         choice->work == WORK_MOVE ? "move" : "repair",
                         id_hex(&choice->object.name).text);
        }
    }
    return rc;
}

/* How long background work should still leave the nodes to users. */
static int64_t yield_ms(struct repairer *repairer)
{
    int64_t now_ms = clock_ms();
    int64_t until_ms =
        MIN(repairer->rest_until_ms, repairer->volume->user_io_ms + USERS_IDLE_AFTER_MS);

    return MAX(until_ms - now_ms, 0);
}

static void rest_after(struct repairer *repairer, int64_t started_ms)
{
    int64_t now_ms = clock_ms();

    repairer->rest_until_ms = now_ms + YIELD_FACTOR * MAX(now_ms - started_ms, 1);
}

static int64_t repair_next(struct repairer *repairer, struct backlog *backlog,
                           const struct cancel *stop)
{
    struct repair_tally tally = { 0 };
    int64_t started_ms = clock_ms(), wait_ms;
    struct choice choice;

    if (choose_repair(repairer->volume, backlog, &repairer->deferrals, false, &choice) < 0)
        return LONGEST_SLEEP_MS;
    if (!choice.passed_over)
        set_failure(repairer, "");
    wait_ms = choice.work == WORK_NONE ? choice.wait_ms : choice.urgent ? 0 : yield_ms(repairer);
    repairer->yielding = choice.work != WORK_NONE && wait_ms > 0;
    if (wait_ms > 0)
        return wait_ms;
    if (work(repairer, &choice, &repairer->deferrals, &tally, stop) == 0 && choice.payer)
        choice.payer->credit_bytes -= (double)choice.object.packed_bytes;
    if (tally.failed > 0) {
        log_warning("%s", tally.failure.message);
        set_failure(repairer, tally.failure.message);
    }
    rest_after(repairer, started_ms);
    return 0;
}

static uint64_t stored_bytes(const struct backlog *backlog)
{
    uint64_t bytes = 0;

    for (size_t g = 0; g < backlog->count; g++)
        bytes += backlog->groups[g].total_bytes;
    return bytes;
}

/* Paced so that everything takes a quarter of the interval. */
static int64_t scrub_next(struct repairer *repairer, const struct backlog *backlog,
                          const struct cancel *stop)
{
    struct volume *volume = repairer->volume;
    struct object_io io = volume_io(volume, stop);
    int64_t started_ms = clock_ms(), quarter_ms = volume->settings.scrub_interval_ms / 4, wait_ms;
    struct verify_result result = { 0 };
    struct choice choice;
    struct error err;
    double share;

    if (choose_scrub(volume, &repairer->scrub_deferrals, backlog->now_ms, &choice) < 0)
        return LONGEST_SLEEP_MS;
    repairer->next_scrub_ms = MIN(repairer->next_scrub_ms, started_ms + quarter_ms);
    wait_ms = MAX(choice.wait_ms, repairer->next_scrub_ms - started_ms);
    wait_ms = wait_ms > 0 ? wait_ms : yield_ms(repairer);
    if (wait_ms > 0)
        return wait_ms;
    if (mend_scrub(volume, &choice.object, &result, &io, &err) == 0 &&
        slots_count(&result.sound) > 0 && slots_count(&result.failed) == 0) {
        meta_object_scrubbed(volume->meta, &choice.object.name, volume_time_ms(volume));
        deferrals_remove(&repairer->scrub_deferrals, choice.object.id);
    } else {
        deferrals_add(&repairer->scrub_deferrals, choice.object.id, backlog->now_ms);
    }
    add_to_note(volume->meta, NOTE_SCRUBBED, io.read_bytes);
    share = (double)choice.object.packed_bytes / fmax((double)stored_bytes(backlog), 1);
    repairer->next_scrub_ms = started_ms + (int64_t)(fmin(share, 1) * (double)quarter_ms);
    rest_after(repairer, started_ms);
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

static int64_t take_turn(struct repairer *repairer, const struct cancel *stop)
{
    uint64_t version = cluster_version(repairer->volume);
    struct backlog *backlog;
    struct error err;
    int64_t wait_ms, look_ms;

    if (repairer_backlog(repairer->volume, &backlog, &err) < 0) {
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
    backlog_save(repairer->volume, backlog);
    look_ms = next_look_ms(backlog);
    backlog_free(backlog);
    return MIN(wait_ms, look_ms);
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct repairer *repairer = context;
    struct publisher_status commits;
    int64_t wait_ms;

    publisher_status(repairer->volume, &commits);
    if (repairer->runs > 0 || commits.stale)
        return LONGEST_SLEEP_MS;
    pthread_mutex_lock(&repairer->turn);
    wait_ms = take_turn(repairer, stop);
    pthread_mutex_unlock(&repairer->turn);
    return wait_ms;
}

static uint64_t queued_bytes(const struct backlog *backlog)
{
    uint64_t bytes = 0;

    for (size_t g = 0; g < backlog->count; g++)
        bytes += backlog->groups[g].queued_bytes;
    return bytes;
}

/* Returns 1 if there was an object to work on. */
static int run_next(struct repairer *repairer, struct deferrals *tried, struct repair_tally *tally,
                    uint64_t *done_bytes, struct job *job, struct error *err)
{
    struct volume *volume = repairer->volume;
    struct backlog *backlog;
    struct choice choice;
    int rc = repairer_backlog(volume, &backlog, err);

    if (rc < 0)
        return rc;
    job_progress(job, "repairing", *done_bytes, *done_bytes + queued_bytes(backlog));
    rc = meta_explain(volume->meta, choose_repair(volume, backlog, tried, true, &choice), err);
    backlog_free(backlog);
    if (rc < 0 || choice.work == WORK_NONE)
        return rc;
    work(repairer, &choice, tried, tally, job_cancel(job));
    *done_bytes += choice.object.packed_bytes;
    return cancelled(job_cancel(job)) ? error_set(err, -EINTR, "the repair was interrupted") : 1;
}

int repairer_run(struct volume *volume, struct repair_tally *out, struct job *job,
                 struct error *err)
{
    struct repairer *repairer = volume->repairer;
    struct deferrals tried = { .forever = true };
    uint64_t done_bytes = 0;
    int rc;

    *out = (struct repair_tally){ 0 };
    repairer->runs++;
    do {
        pthread_mutex_lock(&repairer->turn);
        rc = run_next(repairer, &tried, out, &done_bytes, job, err);
        pthread_mutex_unlock(&repairer->turn);
    } while (rc > 0);
    repairer->runs--;
    deferrals_clear(&tried);
    if (rc == 0)
        set_failure(repairer, out->failure.message);
    repairer_wake(volume);
    return rc < 0 ? rc : repairer_reschedule(volume, err);
}

int repairer_backlog(struct volume *volume, struct backlog **out, struct error *err)
{
    return backlog_take(volume, &volume->repairer->plans, out, err);
}

int repairer_reschedule(struct volume *volume, struct error *err)
{
    struct backlog *backlog;
    int rc;

    if (volume->repairer->worker)
        return 0;
    rc = repairer_backlog(volume, &backlog, err);
    if (rc < 0)
        return rc;
    rc = backlog_save(volume, backlog);
    backlog_free(backlog);
    return meta_explain(volume->meta, rc, err);
}

void repairer_status(struct volume *volume, struct repairer_status *out)
{
    struct repairer *repairer = volume->repairer;

    *out = (struct repairer_status){
        .objects = note(volume->meta, NOTE_OBJECTS),
        .read_bytes = note(volume->meta, NOTE_READ),
        .written_bytes = note(volume->meta, NOTE_WRITTEN),
        .scrubbed_bytes = note(volume->meta, NOTE_SCRUBBED),
        .working = repairer->working,
        .yielding = repairer->yielding,
    };
    pthread_mutex_lock(&repairer->failure_mutex);
    memcpy(out->failure, repairer->failure, sizeof(out->failure));
    pthread_mutex_unlock(&repairer->failure_mutex);
}

int repairer_open(struct volume *volume, struct error *err)
{
    struct repairer *repairer = xcalloc(1, sizeof(*repairer));

    (void)err;
    repairer->volume = volume;
    pthread_mutex_init(&repairer->plans.mutex, NULL);
    pthread_mutex_init(&repairer->turn, NULL);
    pthread_mutex_init(&repairer->failure_mutex, NULL);
    volume->repairer = repairer;
    return 0;
}

void repairer_start(struct volume *volume)
{
    if (volume_is_writer(volume))
        volume->repairer->worker = worker_start("repair", step, volume->repairer);
}

void repairer_stop(struct volume *volume)
{
    worker_stop(volume->repairer->worker);
}

void repairer_wake(struct volume *volume)
{
    if (volume->repairer)
        worker_wake(volume->repairer->worker);
}

void repairer_close(struct volume *volume)
{
    struct repairer *repairer = volume->repairer;

    if (!repairer)
        return;
    volume->repairer = NULL;
    worker_free(repairer->worker);
    deferrals_clear(&repairer->deferrals);
    deferrals_clear(&repairer->scrub_deferrals);
    pthread_mutex_destroy(&repairer->plans.mutex);
    pthread_mutex_destroy(&repairer->turn);
    pthread_mutex_destroy(&repairer->failure_mutex);
    free(repairer);
}
