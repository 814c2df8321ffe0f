/* When to compact, to look for orphans and to delete: in the background, for a write that finds
 * the cluster full, and for liquidctl gc. */
#include "repair/gc/collector.h"

#include <stdio.h>

#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "commit/publisher.h"
#include "repair/gc/compact.h"
#include "repair/gc/sweep.h"
#include "staging/staging.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/trace.h"
#include "util/turn.h"
#include "util/worker.h"

#define NOTE_ORPHANS_DUE "collector.orphans_due_ms"

#define STEP_MS (10 * SECOND_MS)
#define USER_IDLE_MS (10 * SECOND_MS)     /* before the background compacts, */
#define YIELD_AT_MOST_MS (10 * MINUTE_MS) /* or this long after it last looked */
#define UNREADABLE_RETRY_MS DAY_MS
#define ORPHANS_INTERVAL_MS DAY_MS
#define ORPHANS_SOON_MS HOUR_MS

#define LAZY_PERCENT 50
#define THOROUGH_PERCENT 90
#define LAZY_SMALL_OBJECTS 32

struct collector {
    struct worker *_Atomic worker;
    struct worker *orphan_finder;
    struct turn turn;
    struct replacements waiting;  /* copies of compactions; concluded in the turn */
    atomic_bool postponed;        /* as the last compaction found */
    struct compaction background; /* these belong to the worker */
    int64_t compacted_ms, forgiven_ms;

    pthread_mutex_t mutex;
    bool settling;
    struct error failure; /* a code of 0 for none */
};

static void look_for_orphans_within(struct volume *volume, int64_t delay_ms)
{
    int64_t due_ms = 0, wanted_ms = volume_time_ms(volume) + delay_ms;

    if (meta_number_get(volume->meta, NOTE_ORPHANS_DUE, &due_ms) == 0 &&
        (due_ms == 0 || due_ms > wanted_ms))
        meta_number_put(volume->meta, NOTE_ORPHANS_DUE, wanted_ms);
}

/* One node can draw a listing out, so this never runs in the turn. */
static int find_orphans(struct volume *volume, struct job *job, struct error *err)
{
    struct survey survey = { 0 };
    int rc = 0;

    if (!fence_keeps_rollback(volume->fence))
        rc = cluster_survey(volume, true, true, &survey, job, err);
    meta_number_put(volume->meta, NOTE_ORPHANS_DUE, volume_time_ms(volume) + ORPHANS_INTERVAL_MS);
    if (rc < 0 || survey.failed > 0)
        look_for_orphans_within(volume, ORPHANS_SOON_MS);
    return rc;
}

static int delete_due(struct volume *volume, struct sweep *sweep, struct job *job,
                      struct error *err)
{
    struct collector *collector = volume->collector;
    int rc = sweep_garbage(volume, sweep, job, err);

    if (sweep->left_orphans)
        look_for_orphans_within(volume, ORPHANS_SOON_MS);
    pthread_mutex_lock(&collector->mutex);
    collector->settling = sweep->settling;
    collector->failure.code = 0;
    if (rc < 0 && rc != -EINTR)
        collector->failure = *err;
    pthread_mutex_unlock(&collector->mutex);
    return rc;
}

static bool has_garbage(struct volume *volume)
{
    struct meta_totals totals = { 0 };

    return meta_totals(volume->meta, &totals) == 0 && totals.garbage_names > 0;
}

/* Commits and deletes. If `patient`, it sits out settle_time for the garbage that needs it. */
static int commit_and_delete(struct volume *volume, bool patient, struct collection *tally,
                             struct job *job, struct error *err)
{
    int64_t settle_ms = volume->settings.settle_ms;
    int64_t deadline_ms = clock_ms() + 2 * settle_ms + volume->settings.io_timeout_ms;
    struct sweep sweep = { .tally = tally };
    int rc = publisher_commit(volume, false, job, err);

    while (rc == 0 && (rc = delete_due(volume, &sweep, job, err)) == 0 && patient &&
           sweep.settling && has_garbage(volume)) {
        if (cancelled(job_cancel(job)))
            return error_set(err, -EINTR, "interrupted");
        if (clock_ms() > deadline_ms)
            return error_set(err, -ETIMEDOUT,
                             "the nodes do not show the last commit again after settle_time, so "
                             "what it replaces stays; see liquidctl status");
        job_progress(job, "waiting for settle_time", 0, 0);
        nanosleep(&(struct timespec){ .tv_nsec = CANCEL_POLL_MS * 1000000L }, NULL);
        if (!volume->started)
            staging_tend(volume, job_cancel(job));
    }
    return rc;
}

/* Copies a batch. If `patient`, it also waits until every copy has taken over. */
static int compact(struct volume *volume, struct compaction *compaction, bool patient,
                   struct job *job, struct error *err)
{
    int rc = compact_batch(volume, compaction, job_cancel(job), err);

    volume->collector->postponed = compaction->postponed;
    return rc < 0 ? rc : compact_conclude(compaction, patient, job, err);
}

bool collector_reclaim(struct volume *volume, const struct cancel *cancel)
{
    struct compaction compaction = { &volume->collector->waiting, .percent = THOROUGH_PERCENT };
    struct job job = { .cancel = cancel };
    struct collection tally = { 0 };
    struct error err;
    int rc = turn_take(&volume->collector->turn, cancel, &err);
    bool in_part;

    if (rc < 0)
        return false;
    rc = compact_conclude(&compaction, true, &job, &err);
    if (rc == 0)
        rc = commit_and_delete(volume, true, &tally, &job, &err);
    if (rc == 0 && tally.freed_bytes == 0) {
        rc = compact(volume, &compaction, true, &job, &err);
        if (rc == 0 && compaction.taken > 0)
            rc = commit_and_delete(volume, true, &tally, &job, &err);
    }
    if (rc < 0 && rc != -EINTR)
        log_warning("cannot free space: %s", err.message);
    if (tally.freed_bytes == 0)
        look_for_orphans_within(volume, ORPHANS_SOON_MS);
    in_part = rc == 0 && compaction.taken > compaction.emptied + compaction.unreadable.count;
    table_free(&compaction.unreadable);
    turn_end(&volume->collector->turn);
    /* An object that is larger than one copy frees nothing until its last part has been copied. */
    return tally.freed_bytes > 0 || in_part;
}

/* Each batch is committed and its garbage deleted before the next, so little room is needed. Where
 * copies must wait for settle_time, batches go on for as long as there is room. Returns 1 when no
 * work is left. */
static int compact_some(struct volume *volume, struct compaction *compaction,
                        struct collection *out, struct job *job, struct error *err)
{
    uint64_t taken = compaction->taken, emptied = compaction->emptied;
    uint64_t freed_bytes = out->freed_bytes;
    bool waited = replacements_count(compaction->waiting) > 0;
    int rc = compact(volume, compaction, false, job, err);
    bool full = rc == -ENOSPC, idle = compaction->taken == taken;

    if (rc < 0 && !full)
        return rc;
    if (idle && !full && !waited)
        return 1;
    rc = compact_conclude(compaction, idle, job, err);
    if (rc < 0)
        return rc;
    trace_begin("compaction", 0);
    rc = trace_end("compaction", 0, commit_and_delete(volume, full, out, job, err));
    if (rc == 0 && full && out->freed_bytes == freed_bytes && compaction->emptied == emptied)
        return error_set(err, -ENOSPC,
                         "there is no room to compact, on the nodes or on the disk that holds %s; "
                         "delete some files",
                         volume->dir);
    return rc;
}

static int compact_all(struct volume *volume, struct collection *out, struct job *job,
                       struct error *err)
{
    struct compaction compaction = { &volume->collector->waiting, .percent = THOROUGH_PERCENT,
                                     .min_small = 2 };
    struct meta_totals totals;
    int rc = meta_explain(volume->meta, meta_totals(volume->meta, &totals), err);

    /* The bound is for a volume that is being written meanwhile. */
    while (rc == 0 && compaction.emptied <= 2 * totals.objects) {
        job_progress(job, "compacting", compaction.emptied, 0);
        rc = compact_some(volume, &compaction, out, job, err);
    }
    out->compacted_objects = compaction.emptied;
    table_free(&compaction.unreadable);
    return MIN(rc, 0);
}

static int collect(struct volume *volume, struct collection *out, struct job *job,
                   struct error *err)
{
    int rc = commit_and_delete(volume, false, out, job, err);

    if (rc == 0)
        rc = compact_all(volume, out, job, err);
    if (rc == 0)
        rc = publisher_commit(volume, true, job, err);
    if (rc == 0)
        rc = commit_and_delete(volume, true, out, job, err);
    return rc < 0 ? rc : publisher_spread(volume, job_cancel(job), err);
}

int collector_run(struct volume *volume, bool release, struct collection *out, struct job *job,
                  struct error *err)
{
    int rc;

    *out = (struct collection){ 0 };
    if (!volume_is_writer(volume))
        return error_set(err, -EROFS, "this volume is read-only; run gc on the writer");
    rc = fence_check(volume->fence, job_cancel(job), err);
    if (rc == 0 && release)
        rc = meta_explain(volume->meta, meta_objects_keep(volume->meta, false), err);
    if (rc == 0 && release)
        rc = publisher_release_rollback(volume, job, err);
    if (rc == 0)
        rc = find_orphans(volume, job, err);
    if (rc == 0)
        rc = turn_take(&volume->collector->turn, job_cancel(job), err);
    if (rc < 0)
        return rc;
    rc = collect(volume, out, job, err);
    turn_end(&volume->collector->turn);
    return rc < 0 ? rc : volume_flush(volume, err);
}

static int compact_when_idle(struct volume *volume, struct job *job, struct error *err)
{
    struct collector *collector = volume->collector;
    struct compaction *compaction = &collector->background;
    uint64_t total_bytes, free_bytes;
    int64_t now_ms = clock_ms();

    if (now_ms - volume->user_io_ms < USER_IDLE_MS &&
        now_ms - collector->compacted_ms < YIELD_AT_MOST_MS)
        return 0;
    collector->compacted_ms = now_ms;
    if (now_ms - collector->forgiven_ms >= UNREADABLE_RETRY_MS) {
        table_free(&compaction->unreadable);
        compaction->unreadable = (struct table){ 0 };
        collector->forgiven_ms = now_ms;
    }
    staging_space(volume, &total_bytes, &free_bytes);
    compaction->percent = free_bytes < total_bytes / 10 ? THOROUGH_PERCENT : LAZY_PERCENT;
    compaction->min_dead_bytes = staging_object_bytes(volume) / 8;
    compaction->min_small = LAZY_SMALL_OBJECTS;
    return compact(volume, compaction, false, job, err);
}

static int compact_in_background(struct volume *volume, struct job *job, struct error *err)
{
    struct compaction *compaction = &volume->collector->background;
    uint64_t emptied = compaction->emptied;
    int rc = compact_conclude(compaction, false, job, err);

    if (rc == 0)
        rc = compact_when_idle(volume, job, err);
    return compaction->emptied > emptied ? publisher_commit(volume, false, job, err) : rc;
}

static bool may_work(struct volume *volume)
{
    return publisher_may_tidy(volume) && fence_known_stale(volume->fence, NULL) == 0;
}

static int64_t orphans_step(void *context, const struct cancel *stop)
{
    struct volume *volume = context;
    int64_t due_ms = 0;
    struct error err;

    if (!may_work(volume))
        return STEP_MS;
    look_for_orphans_within(volume, ORPHANS_INTERVAL_MS);
    meta_number_get(volume->meta, NOTE_ORPHANS_DUE, &due_ms);
    if (volume_time_ms(volume) >= due_ms &&
        find_orphans(volume, &(struct job){ .cancel = stop }, &err) < 0 && err.code != -EINTR)
        log_warning("cannot look for orphans: %s", err.message);
    return STEP_MS;
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct volume *volume = context;
    struct collection tally = { 0 };
    struct sweep sweep = { .tally = &tally };
    struct job job = { .cancel = stop };
    struct error err;
    int rc;

    if (!may_work(volume) || turn_take(&volume->collector->turn, stop, NULL) < 0)
        return STEP_MS;
    rc = delete_due(volume, &sweep, &job, &err);
    if (rc == 0)
        rc = compact_in_background(volume, &job, &err);
    turn_end(&volume->collector->turn);
    if (rc < 0 && rc != -EINTR)
        log_warning("cannot free space: %s", err.message);
    if (rc < 0)
        return MINUTE_MS;
    return sweep.settling ? MIN(STEP_MS, MAX(volume->settings.settle_ms / 4, 50)) : STEP_MS;
}

void collector_reason(struct volume *volume, char *out, size_t capacity)
{
    struct collector *collector = volume->collector;
    struct publisher_status status;
    struct error failure;
    bool settling;

    publisher_status(volume, &status);
    pthread_mutex_lock(&collector->mutex);
    failure = collector->failure;
    settling = collector->settling;
    pthread_mutex_unlock(&collector->mutex);
    if (fence_keeps_rollback(volume->fence) && !volume->follower)
        snprintf(out, capacity,
                 "the commits that a rollback passed over are kept until liquidctl gc --release "
                 "gives them up");
    else if (!has_garbage(volume) && collector->postponed)
        snprintf(out, capacity,
                 "compaction would make data less safe, so it waits until the nodes that are down "
                 "or full are back, replaced or removed");
    else if (!has_garbage(volume) || volume->follower)
        snprintf(out, capacity, "%s", "");
    else if (status.stalled[0] || failure.code < 0)
        snprintf(out, capacity, "%s", status.stalled[0] ? status.stalled : failure.message);
    else if (settling)
        snprintf(out, capacity, "nodes that are not known to sync must first pass settle_time");
    else
        snprintf(out, capacity, "it goes after the next commit, or with liquidctl gc");
}

int collector_open(struct volume *volume, struct error *err __attribute__((unused)))
{
    volume->collector = xcalloc(1, sizeof(*volume->collector));
    volume->collector->compacted_ms = clock_ms();
    volume->collector->background.waiting = &volume->collector->waiting;
    replacements_init(&volume->collector->waiting);
    turn_init(&volume->collector->turn);
    pthread_mutex_init(&volume->collector->mutex, NULL);
    return 0;
}

void collector_start(struct volume *volume)
{
    if (!volume_is_writer(volume))
        return;
    volume->collector->worker = worker_start("collect", step, volume);
    volume->collector->orphan_finder = worker_start("orphans", orphans_step, volume);
}

void collector_wake(struct volume *volume)
{
    worker_wake(volume->collector->worker);
}

void collector_stop(struct volume *volume)
{
    worker_stop(volume->collector->orphan_finder);
    worker_stop(volume->collector->worker);
}

void collector_close(struct volume *volume)
{
    struct collector *collector = volume->collector;

    if (!collector)
        return;
    worker_free(collector->orphan_finder);
    worker_free(collector->worker);
    table_free(&collector->background.unreadable);
    replacements_destroy(&collector->waiting);
    pthread_mutex_destroy(&collector->mutex);
    turn_destroy(&collector->turn);
    free(collector);
    volume->collector = NULL;
}
