/* When to compact, to look for orphans and to delete: in the background, for a write that finds
 * the cluster full, and for liquidctl gc. */
#include "repair/gc/collector.h"

#include <stdio.h>

#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "commit/publisher.h"
#include "repair/backlog.h"
#include "repair/gc/compact.h"
#include "staging/staging.h"
#include "util/lock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/suggest.h"
#include "util/trace.h"
#include "util/units.h"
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
#define ATTEMPTS_WHEN_FULL 3

struct collector {
    struct repair_env env;
    struct worker *_Atomic worker;
    struct worker *orphan_finder;
    struct job_lock lock;         /* for compacting and deleting */
    struct replacements waiting;  /* copies of compactions; concluded under the lock */
    atomic_bool postponed;        /* as the last compaction found */
    struct compaction background; /* these belong to the worker */
    int64_t compacted_ms, unreadable_since_ms;

    struct mutex mutex;
    bool settling;
    struct error failure; /* a code of 0 for none */
};

static void look_for_orphans_within(struct collector *collector, int64_t delay_ms)
{
    int64_t due_ms = 0, wanted_ms = volume_time_ms(collector->env.shared) + delay_ms;

    if (meta_number_get(collector->env.meta, NOTE_ORPHANS_DUE, &due_ms) == 0 &&
        (due_ms == 0 || due_ms > wanted_ms))
        meta_number_put(collector->env.meta, NOTE_ORPHANS_DUE, wanted_ms);
}

/* One node can draw a listing out, so this never runs under the collector's lock. */
static int find_orphans(struct collector *collector, struct job *job, struct error *err)
{
    struct survey survey = { 0 };
    int rc = 0;

    if (!fence_keeps_rollback(collector->env.fence))
        rc = cluster_survey(collector->env.cluster, true, true, &survey, job, err);
    meta_number_put(collector->env.meta, NOTE_ORPHANS_DUE,
                    volume_time_ms(collector->env.shared) + ORPHANS_INTERVAL_MS);
    if (rc < 0 || survey.failed > 0)
        look_for_orphans_within(collector, ORPHANS_SOON_MS);
    return rc;
}

static int delete_due(struct collector *collector, struct sweep *sweep, struct job *job,
                      struct error *err)
{
    int rc = sweep_garbage(&collector->env, sweep, job, err);

    if (sweep->left_orphans)
        look_for_orphans_within(collector, ORPHANS_SOON_MS);
    mutex_lock(&collector->mutex);
    collector->settling = sweep->settling;
    collector->failure.code = 0;
    if (rc < 0 && rc != -EINTR)
        collector->failure = *err;
    mutex_unlock(&collector->mutex);
    return rc;
}

static bool has_garbage(struct collector *collector)
{
    struct meta_totals totals = { 0 };

    return meta_totals(collector->env.meta, &totals) == 0 && totals.garbage_names > 0;
}

/* Commits and deletes. With `wait`, it waits out settle_time for the garbage that needs it. */
static int commit_and_delete(struct collector *collector, bool wait, struct collection *tally,
                             struct job *job, struct error *err)
{
    int64_t settle_ms = collector->env.shared->settings.settle_ms;
    int64_t deadline_ms = os_now_ms(collector->env.os) + 2 * settle_ms +
                          collector->env.shared->settings.io_timeout_ms;
    struct sweep sweep = { .tally = tally };
    int rc = publisher_commit(collector->env.publisher, false, job, err);
    uint64_t era = meta_published_era(collector->env.meta); /* later commits are not waited for */

    while (rc == 0 && (rc = delete_due(collector, &sweep, job, err)) == 0 && wait &&
           sweep.settling && sweep.era < era && has_garbage(collector)) {
        if (cancelled(job_cancel(job)))
            return error_set(err, -EINTR, "interrupted");
        if (os_now_ms(collector->env.os) > deadline_ms)
            return error_set(err, -ETIMEDOUT,
                             "the nodes do not show the last commit again after settle_time, so "
                             "what it replaces stays; see 'liquidctl status TARGET'");
        job_progress(job, "waiting for settle_time", 0, 0);
        os_sleep_ms(collector->env.os, CANCEL_POLL_MS);
        if (!collector->env.shared->started)
            staging_maintain(collector->env.staging, job_cancel(job));
    }
    return rc;
}

/* Copies a batch. With `wait`, it also waits until every copy has taken over. */
static int compact(struct collector *collector, struct compaction *compaction, bool wait,
                   struct job *job, struct error *err)
{
    int rc = compact_batch(&collector->env, compaction, job_cancel(job), err);

    collector->postponed = compaction->postponed;
    return rc < 0 ? rc : compact_conclude(&collector->env, compaction, wait, job, err);
}

int collector_delete_garbage(struct collector *collector, const struct cancel *cancel,
                             struct error *err)
{
    struct collection tally = { 0 };
    int rc = job_lock_acquire(&collector->lock, cancel, err);

    if (rc < 0)
        return rc;
    rc = commit_and_delete(collector, true, &tally, &(struct job){ .cancel = cancel }, err);
    job_lock_release(&collector->lock);
    return rc;
}

bool collector_reclaim(struct collector *collector, const struct cancel *cancel)
{
    struct compaction compaction = { &collector->waiting, .percent = THOROUGH_PERCENT };
    struct job job = { .cancel = cancel };
    struct collection tally = { 0 };
    struct error err;
    int rc = job_lock_acquire(&collector->lock, cancel, &err);
    bool in_part;

    if (rc < 0)
        return false;
    rc = compact_conclude(&collector->env, &compaction, true, &job, &err);
    if (rc == 0)
        rc = commit_and_delete(collector, true, &tally, &job, &err);
    /* Where nodes keep deleted files, a compaction would only take the last room. */
    if (rc == 0 && tally.freed_bytes == 0 &&
        !cluster_keeps_deleted(collector->env.cluster, &(uint64_t){ 0 })) {
        rc = compact(collector, &compaction, true, &job, &err);
        if (rc == 0 && compaction.taken > 0)
            rc = commit_and_delete(collector, true, &tally, &job, &err);
    }
    if (rc < 0 && rc != -EINTR)
        log_warning("cannot free space: %s", err.message);
    if (tally.freed_bytes == 0)
        look_for_orphans_within(collector, ORPHANS_SOON_MS);
    in_part = rc == 0 && compaction.taken > compaction.emptied + compaction.unreadable.count;
    table_free(&compaction.unreadable);
    job_lock_release(&collector->lock);
    /* An object that is larger than one copy frees nothing until its last part has been copied. */
    return tally.freed_bytes > 0 || in_part;
}

/* Each batch is committed and its garbage deleted before the next, so little room is needed. Where
 * copies must wait for settle_time, batches go on for as long as there is room. Returns 1 when no
 * work is left. */
static int compact_some(struct collector *collector, struct compaction *compaction,
                        struct collection *out, struct job *job, struct error *err)
{
    uint64_t taken = compaction->taken, emptied = compaction->emptied;
    uint64_t freed_bytes = out->freed_bytes;
    bool waited = replacements_count(compaction->waiting) > 0;
    int rc = compact(collector, compaction, false, job, err);
    bool full = rc == -ENOSPC, idle = compaction->taken == taken;

    if (rc < 0 && !full)
        return rc;
    if (idle && !full && !waited)
        return 1;
    rc = compact_conclude(&collector->env, compaction, idle, job, err);
    if (rc < 0)
        return rc;
    trace_begin("compaction", 0);
    rc = trace_end("compaction", 0, commit_and_delete(collector, full, out, job, err));
    if (rc == 0 && full && out->freed_bytes == freed_bytes && compaction->emptied == emptied)
        return error_set(err, -ENOSPC,
                         "there is no room to compact, on the nodes or on the disk that holds %s; "
                         "delete some files",
                         collector->env.shared->dir);
    return rc;
}

static int compact_all(struct collector *collector, struct collection *out, struct job *job,
                       struct error *err)
{
    struct compaction compaction = { &collector->waiting, .percent = THOROUGH_PERCENT,
                                     .min_small = 2 };
    struct meta_totals totals;
    int rc = meta_explain(collector->env.meta, meta_totals(collector->env.meta, &totals), err);

    if (rc == 0)
        rc = backlog_lost_objects(&collector->env, &compaction.lost, err);
    /* The bound is for a volume that is being written meanwhile. */
    while (rc == 0 && compaction.emptied <= 2 * totals.objects) {
        job_progress(job, "compacting", compaction.emptied, 0);
        rc = compact_some(collector, &compaction, out, job, err);
    }
    out->compacted_objects += compaction.emptied;
    number_set_free(&compaction.lost);
    table_free(&compaction.unreadable);
    return MIN(rc, 0);
}

static int collect(struct collector *collector, struct collection *out, struct job *job,
                   struct error *err)
{
    int rc = commit_and_delete(collector, false, out, job, err);

    if (rc == 0)
        rc = compact_all(collector, out, job, err);
    if (rc == 0)
        rc = publisher_commit(collector->env.publisher, true, job, err);
    if (rc == 0)
        rc = commit_and_delete(collector, true, out, job, err);
    return rc < 0 ? rc : publisher_spread(collector->env.publisher, false, job_cancel(job), err);
}

/* A move that is under way may hold the last room. It gives back more when it ends. */
static int collect_making_room(struct collector *collector, struct collection *out, struct job *job,
                               struct error *err)
{
    for (int attempt = 1;; attempt++) {
        int rc = job_lock_acquire(&collector->lock, job_cancel(job), err);

        if (rc < 0)
            return rc;
        rc = collect(collector, out, job, err);
        job_lock_release(&collector->lock);
        if (rc != -ENOSPC || attempt == ATTEMPTS_WHEN_FULL)
            return rc;
        event_wait(&collector->env.shared->events, EVENT_NODES_FULL, job_cancel(job),
                   &(struct error){ 0 });
    }
}

int collector_run(struct collector *collector, bool release, struct collection *out,
                  struct job *job, struct error *err)
{
    int rc;

    *out = (struct collection){ 0 };
    if (!volume_is_writer(collector->env.shared))
        return error_set(err, -EROFS, "this volume is read-only; run gc on the writer");
    rc = fence_check(collector->env.fence, job_cancel(job), err);
    if (rc == 0 && release)
        rc = meta_explain(collector->env.meta, meta_objects_keep(collector->env.meta, false), err);
    if (rc == 0 && release)
        rc = publisher_release_rollback(collector->env.publisher, job, err);
    if (rc == 0)
        rc = find_orphans(collector, job, err);
    if (rc == 0)
        rc = collect_making_room(collector, out, job, err);
    return rc < 0 ? rc : staging_flush(collector->env.staging, err);
}

static int compact_when_idle(struct collector *collector, struct job *job, struct error *err)
{
    struct compaction *compaction = &collector->background;
    uint64_t total_bytes, free_bytes;
    int64_t now_ms = os_now_ms(collector->env.os);
    int rc;

    if (now_ms - collector->env.shared->user_io_ms < USER_IDLE_MS &&
        now_ms - collector->compacted_ms < YIELD_AT_MOST_MS)
        return 0;
    collector->compacted_ms = now_ms;
    if (now_ms - collector->unreadable_since_ms >= UNREADABLE_RETRY_MS) {
        table_free(&compaction->unreadable);
        compaction->unreadable = (struct table){ 0 };
        collector->unreadable_since_ms = now_ms;
    }
    staging_space(collector->env.staging, &total_bytes, &free_bytes);
    compaction->percent = free_bytes < total_bytes / 10 ? THOROUGH_PERCENT : LAZY_PERCENT;
    compaction->min_dead_bytes = staging_object_bytes(collector->env.staging) / 8;
    compaction->min_small = LAZY_SMALL_OBJECTS;
    compaction->lost_done = 0;
    rc = backlog_lost_objects(&collector->env, &compaction->lost, err);
    if (rc == 0)
        rc = compact(collector, compaction, false, job, err);
    number_set_free(&compaction->lost);
    return rc;
}

static int compact_in_background(struct collector *collector, struct job *job, struct error *err)
{
    struct compaction *compaction = &collector->background;
    uint64_t emptied = compaction->emptied;
    int rc = compact_conclude(&collector->env, compaction, false, job, err);

    if (rc == 0)
        rc = compact_when_idle(collector, job, err);
    return compaction->emptied > emptied
               ? publisher_commit(collector->env.publisher, false, job, err)
               : rc;
}

static bool may_work(struct collector *collector)
{
    return publisher_may_collect(collector->env.publisher) &&
           fence_known_stale(collector->env.fence, NULL) == 0;
}

static int64_t orphans_step(void *context, const struct cancel *stop)
{
    struct collector *collector = context;
    int64_t due_ms = 0;
    struct error err;

    if (!may_work(collector))
        return STEP_MS;
    look_for_orphans_within(collector, ORPHANS_INTERVAL_MS);
    meta_number_get(collector->env.meta, NOTE_ORPHANS_DUE, &due_ms);
    if (volume_time_ms(collector->env.shared) >= due_ms &&
        find_orphans(collector, &(struct job){ .cancel = stop }, &err) < 0 && err.code != -EINTR)
        log_warning("cannot look for orphans: %s", err.message);
    return STEP_MS;
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct collector *collector = context;
    struct collection tally = { 0 };
    struct sweep sweep = { .tally = &tally };
    struct job job = { .cancel = stop };
    struct error err;
    int rc;

    if (!may_work(collector) || job_lock_acquire(&collector->lock, stop, NULL) < 0)
        return STEP_MS;
    rc = delete_due(collector, &sweep, &job, &err);
    if (rc == 0)
        rc = compact_in_background(collector, &job, &err);
    job_lock_release(&collector->lock);
    if (rc < 0 && rc != -EINTR)
        log_warning("cannot free space: %s", err.message);
    if (rc < 0)
        return MINUTE_MS;
    return sweep.settling ? MIN(STEP_MS, MAX(collector->env.shared->settings.settle_ms / 4, 50))
                          : STEP_MS;
}

void collector_reason(struct collector *collector, char *out, size_t capacity)
{
    struct publisher_status status;
    struct error failure;
    uint64_t kept_bytes;
    bool settling;

    publisher_status(collector->env.publisher, &status);
    mutex_lock(&collector->mutex);
    failure = collector->failure;
    settling = collector->settling;
    mutex_unlock(&collector->mutex);
    if (fence_keeps_rollback(collector->env.fence) && !collector->env.shared->follower)
        suggest_copy(
            out, capacity,
            "the commits that a rollback passed over are kept until 'liquidctl gc --release "
            "TARGET' gives them up");
    else if (!has_garbage(collector) && collector->postponed)
        snprintf(out, capacity,
                 "compaction would make data less safe, so it waits until the nodes that are down "
                 "or full are back, replaced or removed");
    else if (!has_garbage(collector) &&
             cluster_keeps_deleted(collector->env.cluster, &kept_bytes) && kept_bytes > 0)
        snprintf(out, capacity,
                 "the nodes keep %s of deleted files until their --keep-deleted has passed",
                 units_size(kept_bytes).text);
    else if (!has_garbage(collector) || collector->env.shared->follower)
        snprintf(out, capacity, "%s", "");
    else if (status.stalled[0] || failure.code < 0)
        snprintf(out, capacity, "%s", status.stalled[0] ? status.stalled : failure.message);
    else if (settling)
        snprintf(out, capacity, "nodes that are not known to sync must first pass settle_time");
    else
        suggest_copy(out, capacity, "it goes after the next commit, or with 'liquidctl gc TARGET'");
}

struct collector *collector_open(const struct repair_env *env)
{
    struct collector *collector = xcalloc(1, sizeof(*collector));

    collector->env = *env;
    collector->compacted_ms = os_now_ms(collector->env.os);
    collector->background.waiting = &collector->waiting;
    replacements_init(collector->env.os, &collector->waiting);
    job_lock_init(&collector->lock, collector->env.os, RANK_COLLECTION);
    mutex_init(&collector->mutex, collector->env.os, RANK_LEAF);
    return collector;
}

void collector_start(struct collector *collector)
{
    if (!volume_is_writer(collector->env.shared))
        return;
    collector->worker = worker_start(collector->env.os, "collect", step, collector);
    collector->orphan_finder = worker_start(collector->env.os, "orphans", orphans_step, collector);
}

void collector_wake(struct collector *collector)
{
    worker_wake(collector->worker);
}

void collector_stop(struct collector *collector)
{
    worker_stop(collector->orphan_finder);
    worker_stop(collector->worker);
}

void collector_close(struct collector *collector)
{
    if (!collector)
        return;
    worker_free(collector->orphan_finder);
    worker_free(collector->worker);
    table_free(&collector->background.unreadable);
    replacements_destroy(&collector->waiting);
    mutex_destroy(&collector->mutex);
    job_lock_destroy(&collector->lock);
    free(collector);
}
