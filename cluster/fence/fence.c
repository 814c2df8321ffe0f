/* The fence's life, and the changes to its ledger. */
#include "cluster/fence/internal.h"

#include "util/mem.h"

int fence_open(struct volume *volume, struct error *err)
{
    struct fence *fence = xcalloc(1, sizeof(*fence));
    int rc;

    volume->fence = fence;
    fence->volume = volume;
    turn_init(&fence->turn);
    pthread_mutex_init(&fence->mutex, NULL);
    rc = ledger_load(volume->meta, &fence->ledger, err);
    return rc < 0 ? rc : stale_load(fence, err);
}

void fence_close(struct volume *volume)
{
    struct fence *fence = volume->fence;

    if (!fence)
        return;
    head_free(&fence->ledger.head);
    pthread_mutex_destroy(&fence->mutex);
    turn_destroy(&fence->turn);
    free(fence);
    volume->fence = NULL;
}

int fence_take_turn(struct fence *fence, const struct cancel *cancel, struct error *err)
{
    return turn_take(&fence->turn, cancel, err);
}

void fence_end_turn(struct fence *fence)
{
    turn_end(&fence->turn);
}

const struct ledger *fence_ledger(const struct fence *fence)
{
    return &fence->ledger;
}

struct ledger fence_copy_ledger(struct fence *fence)
{
    struct ledger copy;

    pthread_mutex_lock(&fence->mutex);
    copy = fence->ledger;
    copy.head = head_copy(&fence->ledger.head);
    pthread_mutex_unlock(&fence->mutex);
    return copy;
}

int fence_record(struct fence *fence, const struct stamp *stamp, struct error *err)
{
    int rc;

    pthread_mutex_lock(&fence->mutex);
    ledger_record(&fence->ledger, stamp);
    pthread_mutex_unlock(&fence->mutex);
    fence->last_sent = *stamp;
    rc = ledger_save(fence->volume->meta, &fence->ledger, err);
    return rc < 0 ? rc : volume_flush(fence->volume, err);
}

int fence_note_published(struct fence *fence, const struct head *head, const struct buffer *roster,
                         uint64_t era, bool durable, struct error *err)
{
    struct ledger *ledger = &fence->ledger;
    struct meta *meta = fence->volume->meta;
    int rc;

    pthread_mutex_lock(&fence->mutex);
    head_free(&ledger->head);
    ledger->head = head_copy(head);
    ledger->floor = head->stamp;
    hash128(roster->data, roster->size, 0, ledger->roster_hash);
    ledger->inherited = false;
    ledger->era = era;
    ledger->published_ms = volume_time_ms(fence->volume);
    ledger->durable = durable;
    pthread_mutex_unlock(&fence->mutex);
    rc = durable ? fence_note_settled(fence, &head->stamp) : 0;
    return rc < 0 ? meta_explain(meta, rc, err) : ledger_save(meta, ledger, err);
}

int fence_note_replayed(struct fence *fence, const struct head *head, struct error *err)
{
    struct ledger *ledger = &fence->ledger;

    pthread_mutex_lock(&fence->mutex);
    head_free(&ledger->head);
    ledger->head = head_copy(head);
    ledger->inherited = true;
    ledger->kept_generation = head->kept_generation;
    pthread_mutex_unlock(&fence->mutex);
    return ledger_save(fence->volume->meta, ledger, err);
}

int fence_inherit(struct fence *fence, const struct buffer *roster, uint64_t kept_generation,
                  struct error *err)
{
    struct ledger *ledger = &fence->ledger;

    pthread_mutex_lock(&fence->mutex);
    hash128(roster->data, roster->size, 0, ledger->roster_hash);
    ledger->kept_generation = MAX(ledger->kept_generation, kept_generation);
    if (stamp_compare(&ledger->head.stamp, &ledger->floor) > 0)
        ledger->floor = ledger->head.stamp;
    pthread_mutex_unlock(&fence->mutex);
    return ledger_save(fence->volume->meta, ledger, err);
}

int fence_overrule(struct fence *fence, uint64_t kept_generation, struct error *err)
{
    struct meta *meta = fence->volume->meta;
    int rc;

    meta_lock(meta);
    pthread_mutex_lock(&fence->mutex);
    fence->ledger.kept_generation = MAX(fence->ledger.kept_generation, kept_generation);
    fence->ledger.durable = false;
    pthread_mutex_unlock(&fence->mutex);
    rc = meta_explain(meta, stale_forget(fence), err);
    if (rc == 0)
        rc = ledger_save(meta, &fence->ledger, err);
    meta_unlock(meta);
    return rc;
}

bool fence_keeps_rollback(struct fence *fence)
{
    bool keeps;

    pthread_mutex_lock(&fence->mutex);
    keeps = fence->ledger.kept_generation > 0;
    pthread_mutex_unlock(&fence->mutex);
    return keeps;
}

int fence_release_rollback(struct fence *fence, struct error *err)
{
    pthread_mutex_lock(&fence->mutex);
    fence->ledger.kept_generation = 0;
    pthread_mutex_unlock(&fence->mutex);
    return ledger_save(fence->volume->meta, &fence->ledger, err);
}
