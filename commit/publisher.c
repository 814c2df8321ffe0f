/* When to commit, and when to make it a checkpoint. */
#include "commit/publisher.h"

#include <stdio.h>

#include "cluster/cluster.h"
#include "commit/commit.h"
#include "commit/heads.h"
#include "commit/log.h"
#include "commit/settle.h"
#include "meta/log.h"
#include "staging/staging.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/worker.h"

#define NOTE_PENDING_SINCE "commit.pending_since_ms"

#define DISK_BLOCK_BYTES (4 * KIB) /* what the smallest fragment costs a node */
#define DELTAS_AT_LEAST 16 /* objects' worth, so that a small tree is not always rewritten */
#define DELTAS_AT_MOST 128 /* every head lists them all */
#define SPREAD_INTERVAL_MS (10 * MINUTE_MS)
#define SCRUB_INTERVAL_MS DAY_MS
#define RETRY_MS (5 * SECOND_MS)
#define CONTESTS 8 /* with a copy of the state directory, before a commit gives up */
#define CONTEST_PAUSE_MS 200
#define QUIET_START_MS (10 * MINUTE_MS)
#define SPREAD_PRUNE_SLACK 8 /* outdated files on a node, before the background deletes them */

/* Reasons for a commit. */
struct needs {
    bool changes; /* to the tree or the roster: what a sync promises */
    bool safety;  /* what is on the nodes should be replaced, if they can take it */
    bool garbage;
    bool checkpoint; /* it cannot build on the present log */
    bool log_is_long;
};

enum purpose {
    FOR_SYNC,
    FOR_SPACE,
    FOR_SHORT_LOG,
    FOR_NEW_LOG, /* the nodes cannot give the present one */
    IN_BACKGROUND,
};

/* Whether the changes in the log cost `factor` times what a checkpoint does. */
static bool log_outweighs(struct publisher *publisher, uint64_t factor)
{
    const struct head *head = fence_head(publisher->fence);
    uint64_t overhead_bytes = cluster_code(publisher->cluster).k * DISK_BLOCK_BYTES;
    uint64_t checkpoint_bytes = 0, delta_bytes = 0;

    for (size_t i = 0; i < head->count; i++)
        *(i < head->checkpoint_count ? &checkpoint_bytes : &delta_bytes) +=
            head->entries[i].object.packed_bytes + overhead_bytes;
    return head->count - head->checkpoint_count >= factor * DELTAS_AT_MOST ||
           delta_bytes > factor * MAX(checkpoint_bytes, DELTAS_AT_LEAST * overhead_bytes);
}

static int find_needs(struct publisher *publisher, struct needs *needs, struct error *err)
{
    const struct head *head = fence_head(publisher->fence);
    struct meta *meta = publisher->shared->meta;
    struct staging_status staging;
    bool readable = false;
    int rc = meta_has_tree_changes(meta, &needs->changes);

    if (rc == 0)
        rc = meta_has_changes(meta, &needs->garbage);
    if (rc < 0)
        return meta_explain(meta, rc, err);
    rc = log_is_readable(publisher->shared->meta, publisher->cluster, head, NULL, &readable, err);
    if (rc < 0)
        return rc;
    staging_status(publisher->staging, &staging);
    needs->changes |=
        staging.staged_bytes > 0 || head->count == 0 || !roster_is_published(publisher, NULL);
    needs->checkpoint = !readable || publisher->log_lost;
    needs->safety = needs->checkpoint || fence_last_commit(publisher->fence).inherited ||
                    publisher->head_lost ||
                    fence_kept_generation(publisher->fence) != head->kept_generation;
    needs->log_is_long = log_outweighs(publisher, 1);
    return 0;
}

/* A user's sync leaves the checkpoint to the background, unless that never seems to come. */
static bool wants_checkpoint(struct publisher *publisher, enum purpose purpose,
                             const struct needs *needs)
{
    const struct head *head = fence_head(publisher->fence);

    if (purpose == FOR_SHORT_LOG)
        return needs->changes || head->count > head->checkpoint_count;
    if (purpose == IN_BACKGROUND)
        return needs->log_is_long && (needs->changes || fence_is_claimed(publisher->fence));
    return needs->changes && head->count - head->checkpoint_count >= 2 * DELTAS_AT_LEAST &&
           log_outweighs(publisher, 2);
}

static enum commit_kind choose_kind(struct publisher *publisher, enum purpose purpose,
                                    const struct needs *needs)
{
    if (needs->checkpoint || purpose == FOR_NEW_LOG)
        return COMMIT_CHECKPOINT;
    if (wants_checkpoint(publisher, purpose, needs) &&
        !log_should_stay(publisher->shared->meta, publisher->cluster, fence_head(publisher->fence),
                         NULL))
        return COMMIT_OPTIONAL_CHECKPOINT;
    return COMMIT_DELTA;
}

bool publisher_may_collect(struct publisher *publisher)
{
    return fence_is_claimed(publisher->fence) ||
           os_now_ms(publisher->shared->os) - publisher->opened_ms >= QUIET_START_MS;
}

void publisher_note_outcome(struct publisher *publisher, int rc, const struct error *err)
{
    mutex_lock(&publisher->mutex);
    if (rc == 0)
        publisher->failure.code = 0;
    else if (rc != -EINTR && rc != -ESTALE)
        publisher->failure = *err;
    mutex_unlock(&publisher->mutex);
}

static bool has_lost_commit(const struct publisher *publisher)
{
    return publisher->head_lost || publisher->log_lost;
}

/* The pauses are random, so that one of two copies of a state directory gets ahead. */
static int commit_with_retries(struct publisher *publisher, enum commit_kind kind, struct job *job,
                               struct error *err)
{
    int rc = commit_run(publisher, kind, job, err);

    for (int contest = 1; rc == -EALREADY && contest < CONTESTS; contest++) {
        uint32_t random;

        os_random(publisher->shared->os, &random, sizeof(random));
        os_sleep_ms(publisher->shared->os, random % (uint32_t)(contest * CONTEST_PAUSE_MS));
        rc = commit_run(publisher, kind, job, err);
    }
    /* The sound parts of a damaged staged object have moved since that dump, and may be all. */
    if (rc == -EBADMSG)
        rc = commit_run(publisher, kind, job, err);
    if (rc == -ECANCELED)
        rc = commit_run(publisher, COMMIT_DELTA, job, err);
    return rc == -ENOLINK ? commit_run(publisher, COMMIT_CHECKPOINT, job, err) : rc;
}

static int commit_if_needed(struct publisher *publisher, enum purpose purpose, struct job *job,
                            struct error *err)
{
    struct needs needs = { 0 };
    int rc = find_needs(publisher, &needs, err);
    enum commit_kind kind = rc == 0 ? choose_kind(publisher, purpose, &needs) : COMMIT_DELTA;
    bool for_garbage = needs.garbage && purpose != FOR_SYNC &&
                       (purpose != IN_BACKGROUND || publisher_may_collect(publisher));

    /* The right nodes may be back. */
    if (rc == 0 && fence_known_stale(publisher->fence, NULL) < 0)
        rc = fence_check(publisher->fence, job_cancel(job), err);
    if (rc == 0 && (needs.changes || needs.safety || kind != COMMIT_DELTA || for_garbage))
        rc = commit_with_retries(publisher, kind, job, err);
    /* All that the user wrote is published; a volume that is only read needs no quorum. */
    if (!needs.changes && !has_lost_commit(publisher) && rc == -EHOSTUNREACH &&
        (purpose == FOR_SYNC || purpose == IN_BACKGROUND))
        rc = 0;
    if (rc == 0 && needs.changes)
        meta_number_put(publisher->shared->meta, NOTE_PENDING_SINCE, 0);
    publisher_note_outcome(publisher, rc, err);
    return rc;
}

static int lock_and_commit(struct publisher *publisher, enum purpose purpose, struct job *job,
                           struct error *err)
{
    uint64_t begun_before = publisher->commits_begun;
    struct error *outcome = &publisher->outcome;
    int rc;

    if (!volume_is_writer(publisher->shared))
        return purpose == FOR_SYNC ? 0 : error_set(err, -EROFS, "this volume is read-only");
    rc = fence_lock_commits(publisher->fence, job_cancel(job), err);
    if (rc < 0)
        return rc;
    /* A commit that began after the call speaks for it too. */
    if (purpose != FOR_SYNC || publisher->commits_begun == begun_before ||
        outcome->code == -EINTR) {
        publisher->commits_begun++;
        outcome->code = commit_if_needed(publisher, purpose, job, outcome);
    }
    rc = outcome->code;
    if (rc < 0 && err)
        *err = *outcome;
    fence_unlock_commits(publisher->fence);
    if (rc == 0 && !publisher->shared->started)
        staging_maintain(publisher->staging, job_cancel(job));
    return rc;
}

int publisher_sync(struct publisher *publisher, struct job *job, struct error *err)
{
    return lock_and_commit(publisher, FOR_SYNC, job, err);
}

int publisher_commit(struct publisher *publisher, bool checkpoint, struct job *job,
                     struct error *err)
{
    return lock_and_commit(publisher, checkpoint ? FOR_SHORT_LOG : FOR_SPACE, job, err);
}

int publisher_checkpoint(struct publisher *publisher, struct job *job, struct error *err)
{
    return lock_and_commit(publisher, FOR_NEW_LOG, job, err);
}

/* For verify_last_commit(). */
enum verify_flags {
    VERIFY_BRIEFLY = 1,
    VERIFY_READS = 2, /* of a sample of the log too */
};

/* Like verify_commit(), on a view of its own. Fewer than a majority may hold a whole commit. */
static int verify_last_commit(struct publisher *publisher, unsigned flags,
                              const struct cancel *cancel, struct error *err)
{
    struct head head = fence_copy_head(publisher->fence);
    bool brief = flags & VERIFY_BRIEFLY;
    struct quorum_view view;
    int rc = brief ? fence_ask_briefly(publisher->fence, &view, false, cancel, err)
                   : fence_ask(publisher->fence, &view, cancel, err);

    if (rc == 0 || (rc == -EHOSTUNREACH && !brief))
        rc = verify_commit(publisher, &head, &view, err);
    if (rc == 0 && (flags & VERIFY_READS))
        rc = verify_log_reads(publisher, &head, cancel, err);
    quorum_close(&view);
    head_free(&head);
    return rc;
}

int publisher_settle(struct publisher *publisher, const struct cancel *cancel, struct error *err)
{
    int rc = settle_commits(publisher, cancel, err);

    return MIN(rc, 0);
}

bool publisher_settled_era(struct publisher *publisher, const struct cancel *cancel, uint64_t *era,
                           bool *settling)
{
    bool any;

    *settling = settle_commits(publisher, cancel, &(struct error){ 0 }) != 0;
    mutex_lock(&publisher->mutex);
    *era = publisher->settled.era;
    any = publisher->settled.head.generation > 0;
    mutex_unlock(&publisher->mutex);
    return any;
}

int publisher_confirm(struct publisher *publisher, bool unmounting, struct job *job,
                      struct error *err)
{
    int rc = publisher_sync(publisher, job, err);

    if (rc < 0 || !volume_is_writer(publisher->shared))
        return rc;
    rc = verify_last_commit(publisher, VERIFY_READS | (unmounting ? VERIFY_BRIEFLY : 0),
                            job_cancel(job), err);
    if (unmounting && (rc == -EHOSTUNREACH || rc == -ENODATA))
        return 0;
    if (rc == -ENOLINK || rc == -ENODATA) {
        rc = publisher_checkpoint(publisher, job, err);
        if (rc == 0)
            rc = verify_last_commit(publisher, VERIFY_READS, job_cancel(job), err);
    }
    if (rc < 0)
        return rc;
    /* The commit must be remembered after a crash, or nothing would tell if the nodes lose it. */
    settle_commits(publisher, job_cancel(job), &(struct error){ 0 });
    return staging_flush(publisher->staging, err);
}

/* A daemon verifies its commit by itself from time to time, so a status need not wait for that. */
void publisher_examine(struct publisher *publisher, const struct cancel *cancel)
{
    struct quorum_view view;
    struct head head;
    struct error err;

    if (publisher->shared->follower)
        return;
    if (!publisher->shared->started) {
        verify_last_commit(publisher, 0, cancel, &err);
        return;
    }
    head = fence_copy_head(publisher->fence);
    if (fence_ask_briefly(publisher->fence, &view, false, cancel, &err) == 0)
        verify_if_in_doubt(publisher, &head, &view);
    quorum_close(&view);
    head_free(&head);
}

int publisher_spread(struct publisher *publisher, bool scrub, const struct cancel *cancel,
                     struct error *err)
{
    struct quorum_view view;
    int rc;

    if (!volume_is_writer(publisher->shared))
        return 0;
    rc = fence_lock_commits(publisher->fence, cancel, err);
    if (rc < 0)
        return rc;
    rc = fence_ask(publisher->fence, &view, cancel, err);
    if (rc == 0)
        verify_if_in_doubt(publisher, fence_head(publisher->fence), &view);
    if (rc == 0 && scrub)
        heads_scrub(publisher, &view);
    /* A head without its log would only hide an older one that has it. */
    if (rc == 0 && !publisher->log_lost)
        heads_spread(publisher, &view);
    if (rc == 0 && fence_is_claimed(publisher->fence))
        heads_prune(publisher, &view, SPREAD_PRUNE_SLACK);
    quorum_close(&view);
    fence_unlock_commits(publisher->fence);
    return rc;
}

int publisher_release_rollback(struct publisher *publisher, struct job *job, struct error *err)
{
    int rc = fence_lock_commits(publisher->fence, job_cancel(job), err);

    if (rc < 0)
        return rc;
    rc = fence_release_rollback(publisher->fence, err);
    fence_unlock_commits(publisher->fence);
    return rc < 0 ? rc : publisher_commit(publisher, false, job, err);
}

/* How long changes have waited, across mounts. The time counts from when they were first seen.
 * A race with a commit can only leave too early a time, which the next commit clears. */
static int64_t note_pending(struct publisher *publisher)
{
    int64_t now_ms = MAX(volume_time_ms(publisher->shared), 1), since_ms = 0;
    bool changes = false;

    if (publisher->shared->follower)
        return 0;
    meta_has_tree_changes(publisher->shared->meta, &changes);
    meta_number_get(publisher->shared->meta, NOTE_PENDING_SINCE, &since_ms);
    if (changes != (since_ms != 0)) {
        since_ms = changes ? now_ms : 0;
        meta_number_put(publisher->shared->meta, NOTE_PENDING_SINCE, since_ms);
    }
    return changes ? MAX(now_ms - since_ms, 1) : 0;
}

static void commit_when_due(struct publisher *publisher, bool urgent, const struct cancel *stop)
{
    struct os *os = publisher->shared->os;
    int64_t interval_ms = publisher->shared->settings.commit_interval_ms, now_ms = os_now_ms(os);
    int64_t waited_ms = note_pending(publisher);
    bool due =
        waited_ms > 0 ? waited_ms >= interval_ms : now_ms - publisher->tried_ms >= interval_ms;
    struct error err;

    if (!(publisher->retry_ms ? now_ms >= publisher->retry_ms : due || urgent))
        return;
    publisher->retry_ms = 0;
    if (lock_and_commit(publisher, IN_BACKGROUND, &(struct job){ .cancel = stop }, &err) < 0) {
        publisher->retry_ms =
            os_now_ms(os) + (err.code == -EHOSTUNREACH ? MIN(interval_ms, RETRY_MS) : interval_ms);
        if (err.code != -EINTR)
            log_warning("cannot commit: %s", err.message);
    }
    publisher->tried_ms = os_now_ms(os);
}

/* A wish for a commit is granted at once only if the nodes' copy is unsafe or out of date in its
 * roster; changes to the tree keep to commit_interval. */
static bool is_urgent(struct publisher *publisher)
{
    return has_lost_commit(publisher) || !roster_is_published(publisher, NULL);
}

static void spread_and_verify(struct publisher *publisher, const struct cancel *stop)
{
    struct os *os = publisher->shared->os;
    bool scrub =
        os_now_ms(os) >= MAX(publisher->scrub_ms, publisher->opened_ms + SPREAD_INTERVAL_MS);
    int64_t wait_ms = MINUTE_MS;
    struct error err;

    if (publisher_spread(publisher, scrub, stop, &err) == 0) {
        if (scrub)
            publisher->scrub_ms = os_now_ms(os) + SCRUB_INTERVAL_MS;
        wait_ms = SPREAD_INTERVAL_MS;
        if (settle_commits(publisher, stop, &err) != 0)
            wait_ms = MIN(wait_ms, MAX(publisher->shared->settings.settle_ms, SECOND_MS));
        if (os_now_ms(os) >= publisher->verify_ms) {
            publisher->verify_ms = os_now_ms(os) + SPREAD_INTERVAL_MS;
            verify_last_commit(publisher, 0, stop, &err);
        }
    }
    publisher->spread_last_ms = os_now_ms(os);
    publisher->spread_ms = os_now_ms(os) + wait_ms;
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct publisher *publisher = context;
    uint64_t version = cluster_version(publisher->cluster);
    bool woken = atomic_exchange(&publisher->woken, false) || version != publisher->seen_version;

    if (fence_known_stale(publisher->fence, NULL) < 0 &&
        fence_check(publisher->fence, stop, NULL) < 0)
        return fence_is_superseded(publisher->fence) ? WORKER_IDLE : RETRY_MS;
    publisher->seen_version = version;
    commit_when_due(publisher, woken && is_urgent(publisher), stop);
    settle_roster(publisher, stop);
    if (woken)
        publisher->spread_ms = MIN(publisher->spread_ms, publisher->spread_last_ms + SECOND_MS);
    if (os_now_ms(publisher->shared->os) >= publisher->spread_ms)
        spread_and_verify(publisher, stop);
    return MIN(SECOND_MS, MAX(publisher->shared->settings.commit_interval_ms / 4, 10));
}

void publisher_wake(struct publisher *publisher)
{
    publisher->woken = true;
    worker_wake(publisher->worker);
}

void publisher_status(struct publisher *publisher, struct publisher_status *out)
{
    struct head head = fence_copy_head(publisher->fence);
    struct error why;

    *out = (struct publisher_status){ .pending_ms = note_pending(publisher) };
    out->number = fence_commit_number(publisher->fence, &head.stamp);
    out->generation = head.stamp.generation;
    out->sequence = head.stamp.sequence;
    out->age_ms = head.count > 0 ? MAX(os_wall_ms(publisher->shared->os) - head.wall_ms, 0) : 0;
    head_free(&head);
    out->stale = fence_known_stale(publisher->fence, &why) < 0;
    out->went_back = fence_went_back(publisher->fence);
    out->commit_lost = has_lost_commit(publisher);
    mutex_lock(&publisher->mutex);
    if (!out->stale)
        why = publisher->failure;
    if (why.code < 0)
        snprintf(out->stalled, sizeof(out->stalled), "%s", why.message);
    mutex_unlock(&publisher->mutex);
}

struct publisher *publisher_open(struct shared_state *shared, struct cluster *cluster,
                                 struct fence *fence, struct staging *staging)
{
    struct publisher *publisher = xcalloc(1, sizeof(*publisher));

    publisher->shared = shared;
    publisher->cluster = cluster;
    publisher->fence = fence;
    publisher->staging = staging;
    publisher->opened_ms = publisher->tried_ms = os_now_ms(shared->os);
    mutex_init(&publisher->mutex, shared->os, RANK_PUBLISHER);
    return publisher;
}

void publisher_start(struct publisher *publisher)
{
    if (volume_is_writer(publisher->shared))
        publisher->worker = worker_start(publisher->shared->os, "commit", step, publisher);
}

void publisher_stop(struct publisher *publisher)
{
    worker_stop(publisher->worker);
}

void publisher_close(struct publisher *publisher)
{
    if (!publisher)
        return;
    worker_free(publisher->worker);
    mutex_destroy(&publisher->mutex);
    free(publisher);
}
