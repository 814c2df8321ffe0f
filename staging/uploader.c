/* Sealed objects on their way to the nodes. */
#include "cluster/fence/fence.h"
#include "staging/internal.h"
#include "staging/upload.h"
#include "util/trace.h"
#include "util/worker.h"

#define ATTEMPTS 2                   /* by one who waits for the object */
#define FAST_BYTES_PER_MS (50 * KIB) /* for each uploader */

void drain_wake(struct staging *staging)
{
    for (size_t i = 0; i < UPLOADERS; i++)
        worker_wake(staging->uploaders[i]);
}

/* A pinned object that died after the cut is still needed; one that the cut dropped is not. */
static bool drop_if_dead(struct meta *meta, const struct staged *object)
{
    struct meta_object record;
    bool dropped;
    int rc;

    meta_lock(meta);
    rc = meta_object_get(meta, object->id, &record);
    dropped = rc == -ENOENT || (rc == 0 && record.state == OBJECT_SEALED && !object->pinned &&
                                record.live_bytes == 0 && meta_object_drop(meta, object->id) == 0);
    meta_unlock(meta);
    return dropped;
}

void drain_drop_dead(struct staging *staging)
{
    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        if ((object->state == STAGED_SEALED || object->state == STAGED_STORED) &&
            drop_if_dead(staging->meta, object))
            staged_retire(staging, object);
    }
}

static void note_stored(struct staging *staging, struct staged *object, int64_t took_ms)
{
    mutex_lock(&staging->gate);
    mutex_lock(&staging->mutex);
    object->settled = !settle_is_pending(staging, object->id);
    if (object->mark.size >= BULK_BYTES)
        staging->uploads_are_fast = object->mark.size >= (uint64_t)took_ms * FAST_BYTES_PER_MS;
    mutex_unlock(&staging->mutex);
    if (object->state == STAGED_SEALED)
        staged_set_state(staging, object, STAGED_STORED);
    mutex_unlock(&staging->gate);
    area_stall(staging, NULL);
    worker_wake(staging->committer);
}

static int upload(struct staging *staging, struct staged *object, const struct cancel *cancel,
                  struct error *err)
{
    struct meta_object record = { .id = object->id, .class = object->class };
    int64_t start_ms = os_now_ms(staging->os);
    struct spool *spool;
    int rc = fence_known_stale(staging->fence, err);

    if (rc == 0 && !fence_has_passed(staging->fence))
        rc = fence_check(staging->fence, cancel, err);
    if (rc == 0)
        rc = staged_spool(staging, object, &spool, err);
    if (rc != 0)
        return rc;
    trace_begin("upload", object->id);
    rc = trace_end("upload", object->id, upload_spool(staging, spool, &record, cancel, err));
    if (rc == 0)
        note_stored(staging, object, os_now_ms(staging->os) - start_ms);
    return rc;
}

static bool is_dead(struct staging *staging, struct staged *object)
{
    bool dead;

    mutex_lock(&staging->gate);
    if (object->state == STAGED_SEALED && drop_if_dead(staging->meta, object))
        staged_retire(staging, object);
    dead = object->state != STAGED_SEALED;
    mutex_unlock(&staging->gate);
    return dead;
}

static bool has_work(const struct staged *object)
{
    return object->state == STAGED_SEALED && !object->uploading && !object->salvaged;
}

/* The caller has set object->uploading. */
static int work_on(struct staging *staging, struct staged *object, bool damaged,
                   const struct cancel *cancel, struct error *err)
{
    int rc = 0;

    if (!is_dead(staging, object))
        rc = damaged ? -EBADMSG : upload(staging, object, cancel, err);
    /* A sector that the disk cannot read is damage like any other. */
    if (rc == -EIO && staged_read_through(staging, object, cancel, NULL) == -EIO)
        rc = -EBADMSG;
    if (rc == -EBADMSG) {
        if (!damaged)
            staged_note_damage(staging, object, err);
        rc = salvage_object(staging, object, err);
    }
    if (rc < 0 && is_dead(staging, object))
        rc = 0;
    if (rc < 0 && rc != -EINTR)
        area_stall(staging, err);
    return rc;
}

/* Called, and returns, with the mutex held. */
static int take_on(struct staging *staging, struct staged *object, const struct cancel *cancel,
                   struct error *err)
{
    bool damaged = object->damaged;
    int rc;

    object->uploading = true;
    staging->uploads++;
    mutex_unlock(&staging->mutex);
    rc = work_on(staging, object, damaged, cancel, err);
    mutex_lock(&staging->mutex);
    object->uploading = false;
    staging->uploads--;
    cond_broadcast(&staging->changed);
    return rc;
}

/* Sound objects first: their uploads make the room that a salvage needs. */
static struct staged *next_work(struct staging *staging)
{
    struct staged *damaged = NULL;

    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (has_work(object) && !object->damaged)
            return object;
        if (has_work(object) && !damaged)
            damaged = object;
    }
    return damaged;
}

int64_t drain_step(void *context, const struct cancel *stop)
{
    struct staging *staging = context;
    struct staged *object;
    struct error err;
    int64_t wait_ms;
    int rc = 0;

    mutex_lock(&staging->mutex);
    object = next_work(staging);
    wait_ms = object ? MAX(staging->retry_ms - os_now_ms(staging->os), 0) : WORKER_IDLE;
    if (wait_ms == 0) {
        object->users++;
        rc = take_on(staging, object, stop, &err);
    }
    mutex_unlock(&staging->mutex);
    if (wait_ms == 0) {
        staged_release(staging, object);
        /* A writer that has been taken over should stop taking data before its next commit. */
        if (rc == 0)
            fence_check(staging->fence, stop, &err);
    }
    return wait_ms;
}

static bool is_waiting(const struct staged *object)
{
    return object->state == STAGED_SEALED && !object->salvaged;
}

/* Where uploaders run and succeed, they are left to it. */
static int await_object(struct staging *staging, struct staged *object, const struct cancel *cancel,
                        struct error *err)
{
    int rc = 0, attempts = 0;

    mutex_lock(&staging->mutex);
    while (rc == 0 && is_waiting(object)) {
        if (cancelled(cancel)) {
            rc = error_set(err, -EINTR, "interrupted");
        } else if (object->uploading || (staging->uploads >= UPLOADERS && !staging->stalled_ms)) {
            cond_wait_until(&staging->changed, &staging->mutex,
                            os_now_ms(staging->os) + CANCEL_POLL_MS);
        } else if (take_on(staging, object, cancel, err) < 0) {
            mutex_unlock(&staging->mutex);
            rc = ++attempts == ATTEMPTS ? err->code
                                        : upload_check_nodes(staging, object->class, err);
            mutex_lock(&staging->mutex);
        }
    }
    mutex_unlock(&staging->mutex);
    return rc;
}

static int await_all(struct staging *staging, staged_filter_fn *wanted, struct job *job,
                     struct error *err)
{
    struct staged_set set = staged_hold_all(staging, wanted);
    uint64_t done_bytes = 0, total_bytes = 0;
    int rc = 0;

    for (size_t i = 0; i < set.count; i++)
        total_bytes += set.items[i]->mark.size;
    for (size_t i = 0; rc == 0 && i < set.count; i++) {
        job_progress(job, "uploading", done_bytes, total_bytes);
        rc = await_object(staging, set.items[i], job_cancel(job), err);
        done_bytes += set.items[i]->mark.size;
        staged_release(staging, set.items[i]);
        set.items[i] = NULL;
    }
    staged_release_all(staging, &set);
    drain_wake(staging);
    return rc;
}

int drain_sealed(struct staging *staging, struct job *job, struct error *err)
{
    return await_all(staging, is_waiting, job, err);
}

static bool holds_up_the_cut(const struct staged *object)
{
    return object->pinned && object->state == STAGED_SEALED;
}

int staging_upload_cut(struct staging *staging, struct job *job, struct error *err)
{
    int rc = await_all(staging, holds_up_the_cut, job, err);
    struct staged_set left = staged_hold_all(staging, holds_up_the_cut);

    if (rc == 0 && left.count > 0) {
        /* The disk's trouble may have passed. The next cut then finds nothing left in them. */
        for (size_t i = 0; i < left.count; i++)
            salvage_object(staging, left.items[i], &(struct error){ 0 });
        rc = error_set(err, -EBADMSG, DAMAGE_FORMAT, left.items[0]->id);
    }
    staged_release_all(staging, &left);
    return rc;
}
