/* The fence's life, and the changes to its ledger. */
#include "cluster/fence/internal.h"

#include "util/mem.h"

int fence_open(struct shared_state *shared, struct cluster *cluster, struct fence **out,
               struct error *err)
{
    struct fence *fence = xcalloc(1, sizeof(*fence));
    int rc;

    *out = fence;
    fence->shared = shared;
    fence->os = shared->os;
    fence->meta = shared->meta;
    fence->cluster = cluster;
    job_lock_init(&fence->commit_lock, fence->os, RANK_COMMIT);
    mutex_init(&fence->mutex, fence->os, RANK_FENCE);
    rc = ledger_load(fence->meta, &fence->ledger, err);
    return rc < 0 ? rc : stale_load(fence, err);
}

void fence_close(struct fence *fence)
{
    if (!fence)
        return;
    head_free(&fence->ledger.head);
    mutex_destroy(&fence->mutex);
    job_lock_destroy(&fence->commit_lock);
    free(fence);
}

int fence_lock_commits(struct fence *fence, const struct cancel *cancel, struct error *err)
{
    return job_lock_acquire(&fence->commit_lock, cancel, err);
}

void fence_unlock_commits(struct fence *fence)
{
    job_lock_release(&fence->commit_lock);
}

const struct ledger *fence_ledger(const struct fence *fence)
{
    return &fence->ledger;
}

struct ledger fence_copy_ledger(struct fence *fence)
{
    struct ledger copy;

    mutex_lock(&fence->mutex);
    copy = fence->ledger;
    copy.head = head_copy(&fence->ledger.head);
    mutex_unlock(&fence->mutex);
    return copy;
}

int fence_record(struct fence *fence, const struct stamp *stamp, struct error *err)
{
    int rc;

    mutex_lock(&fence->mutex);
    ledger_record(&fence->ledger, stamp);
    mutex_unlock(&fence->mutex);
    fence->last_sent = *stamp;
    rc = ledger_save(fence->meta, &fence->ledger, err);
    return rc < 0 ? rc : event_wait(&fence->shared->events, EVENT_FLUSH_NEEDED, NULL, err);
}

int fence_note_published(struct fence *fence, const struct head *head, const struct buffer *roster,
                         uint64_t era, bool durable, struct error *err)
{
    struct ledger *ledger = &fence->ledger;
    struct meta *meta = fence->meta;
    int rc;

    mutex_lock(&fence->mutex);
    head_free(&ledger->head);
    ledger->head = head_copy(head);
    ledger->floor = head->stamp;
    hash128(roster->data, roster->size, 0, ledger->roster_hash);
    ledger->inherited = false;
    ledger->era = era;
    ledger->published_ms = volume_time_ms(fence->shared);
    ledger->durable = durable;
    mutex_unlock(&fence->mutex);
    rc = durable ? fence_note_settled(fence, &head->stamp) : 0;
    return rc < 0 ? meta_explain(meta, rc, err) : ledger_save(meta, ledger, err);
}

int fence_note_replayed(struct fence *fence, const struct head *head, struct error *err)
{
    struct ledger *ledger = &fence->ledger;

    mutex_lock(&fence->mutex);
    head_free(&ledger->head);
    ledger->head = head_copy(head);
    ledger->inherited = true;
    ledger->kept_generation = head->kept_generation;
    mutex_unlock(&fence->mutex);
    return ledger_save(fence->meta, ledger, err);
}

int fence_inherit(struct fence *fence, const struct buffer *roster, uint64_t kept_generation,
                  struct error *err)
{
    struct ledger *ledger = &fence->ledger;

    mutex_lock(&fence->mutex);
    hash128(roster->data, roster->size, 0, ledger->roster_hash);
    ledger->kept_generation = MAX(ledger->kept_generation, kept_generation);
    if (stamp_compare(&ledger->head.stamp, &ledger->floor) > 0)
        ledger->floor = ledger->head.stamp;
    mutex_unlock(&fence->mutex);
    return ledger_save(fence->meta, ledger, err);
}

int fence_overrule(struct fence *fence, uint64_t kept_generation, struct error *err)
{
    struct meta *meta = fence->meta;
    int rc;

    meta_lock(meta);
    mutex_lock(&fence->mutex);
    fence->ledger.kept_generation = MAX(fence->ledger.kept_generation, kept_generation);
    fence->ledger.durable = false;
    mutex_unlock(&fence->mutex);
    rc = meta_explain(meta, stale_forget(fence), err);
    if (rc == 0)
        rc = ledger_save(meta, &fence->ledger, err);
    meta_unlock(meta);
    return rc;
}

bool fence_keeps_rollback(struct fence *fence)
{
    bool keeps;

    mutex_lock(&fence->mutex);
    keeps = fence->ledger.kept_generation > 0;
    mutex_unlock(&fence->mutex);
    return keeps;
}

int fence_release_rollback(struct fence *fence, struct error *err)
{
    mutex_lock(&fence->mutex);
    fence->ledger.kept_generation = 0;
    mutex_unlock(&fence->mutex);
    return ledger_save(fence->meta, &fence->ledger, err);
}
