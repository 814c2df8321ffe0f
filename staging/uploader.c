#include "staging/uploader.h"

#include "cluster/fence/fence.h"
#include "staging/damage.h"
#include "staging/settle.h"
#include "staging/upload.h"
#include "util/log.h"
#include "util/trace.h"
#include "util/worker.h"

#define ATTEMPTS 2                   /* by one who waits for the object */
#define FAST_BYTES_PER_MS (50 * KIB) /* for each uploader */

static void note_stored(struct staging *staging, struct staged *object, int64_t took_ms)
{
    mutex_lock(&staging->append_lock);
    mutex_lock(&staging->mutex);
    object->settled = !settle_is_pending(staging, object->id);
    if (object->mark.size >= BULK_BYTES)
        staging->uploads_are_fast = object->mark.size >= (uint64_t)took_ms * FAST_BYTES_PER_MS;
    mutex_unlock(&staging->mutex);
    if (object->state == STAGED_SEALED)
        staged_set_state(staging, object, STAGED_STORED);
    mutex_unlock(&staging->append_lock);
    uploads_set_stalled(staging, NULL);
    worker_wake(staging->releaser);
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

    mutex_lock(&staging->append_lock);
    if (object->state == STAGED_SEALED)
        staged_drop_if_dead(staging, object);
    dead = object->state != STAGED_SEALED;
    mutex_unlock(&staging->append_lock);
    return dead;
}

static bool needs_uploader(const struct staged *object)
{
    return object->state == STAGED_SEALED && !object->uploading && !object->salvaged;
}

/* The caller has set object->uploading. */
static int upload_or_salvage(struct staging *staging, struct staged *object, bool damaged,
                             const struct cancel *cancel, struct error *err)
{
    int rc = 0;

    if (!is_dead(staging, object))
        rc = damaged ? -EBADMSG : upload(staging, object, cancel, err);
    /* A sector that the disk cannot read is damage like any other. */
    if (rc == -EIO && damage_read_all(staging, object, cancel, NULL) == -EIO)
        rc = -EBADMSG;
    if (rc == -EBADMSG) {
        if (!damaged)
            damage_note(staging, object, err);
        rc = damage_salvage(staging, object, err);
    }
    if (rc < 0 && is_dead(staging, object))
        rc = 0;
    if (rc < 0 && rc != -EINTR)
        uploads_set_stalled(staging, err);
    return rc;
}

/* Called, and returns, with the mutex held. */
static int take_and_upload(struct staging *staging, struct staged *object,
                           const struct cancel *cancel, struct error *err)
{
    bool damaged = object->damaged;
    int rc;

    object->uploading = true;
    staging->uploads++;
    mutex_unlock(&staging->mutex);
    rc = upload_or_salvage(staging, object, damaged, cancel, err);
    mutex_lock(&staging->mutex);
    object->uploading = false;
    staging->uploads--;
    cond_broadcast(&staging->changed);
    return rc;
}

/* Sound objects first: their uploads make the room that a salvage needs. */
static struct staged *next_upload(struct staging *staging)
{
    struct staged *damaged = NULL;

    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (needs_uploader(object) && !object->damaged)
            return object;
        if (needs_uploader(object) && !damaged)
            damaged = object;
    }
    return damaged;
}

int64_t uploader_step(void *context, const struct cancel *stop)
{
    struct staging *staging = context;
    struct staged *object;
    struct error err;
    int64_t wait_ms;
    int rc = 0;

    mutex_lock(&staging->mutex);
    object = next_upload(staging);
    wait_ms = object ? MAX(staging->retry_ms - os_now_ms(staging->os), 0) : WORKER_IDLE;
    if (wait_ms == 0) {
        object->users++;
        rc = take_and_upload(staging, object, stop, &err);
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

/* Uploads it on this thread, unless every uploader is busy and succeeding. */
static int wait_for_object(struct staging *staging, struct staged *object,
                           const struct cancel *cancel, struct error *err)
{
    int rc = 0, attempts = 0;

    mutex_lock(&staging->mutex);
    while (rc == 0 && is_waiting(object)) {
        if (cancelled(cancel)) {
            rc = error_set(err, -EINTR, "interrupted");
        } else if (object->uploading || (staging->uploads >= UPLOADERS && !staging->stalled_ms)) {
            cond_wait_until(&staging->changed, &staging->mutex,
                            os_now_ms(staging->os) + CANCEL_POLL_MS);
        } else if (take_and_upload(staging, object, cancel, err) < 0) {
            mutex_unlock(&staging->mutex);
            rc = ++attempts == ATTEMPTS ? err->code
                                        : upload_check_nodes(staging, object->class, err);
            mutex_lock(&staging->mutex);
        }
    }
    mutex_unlock(&staging->mutex);
    return rc;
}

int uploader_wait_for(struct staging *staging, staged_filter_fn *wanted, struct job *job,
                      struct error *err)
{
    struct staged_set set = staged_hold_all(staging, wanted);
    uint64_t done_bytes = 0, total_bytes = 0;
    int rc = 0;

    for (size_t i = 0; i < set.count; i++)
        total_bytes += set.items[i]->mark.size;
    for (size_t i = 0; rc == 0 && i < set.count; i++) {
        job_progress(job, "uploading", done_bytes, total_bytes);
        rc = wait_for_object(staging, set.items[i], job_cancel(job), err);
        done_bytes += set.items[i]->mark.size;
        staged_release(staging, set.items[i]);
        set.items[i] = NULL;
    }
    staged_release_all(staging, &set);
    uploads_wake(staging);
    return rc;
}

int uploader_wait_sealed(struct staging *staging, struct job *job, struct error *err)
{
    return uploader_wait_for(staging, is_waiting, job, err);
}

bool uploads_repeat(struct staging *staging, struct staged *copy)
{
    bool usable;

    mutex_lock(&staging->mutex);
    usable = copy->state == STAGED_STORED && !copy->damaged;
    copy->settled &= !usable;
    mutex_unlock(&staging->mutex);
    if (!usable)
        return false;
    log_warning("nodes have lost object %" PRIu64 "; uploading it again", copy->id);
    staged_set_state(staging, copy, STAGED_SEALED);
    uploads_wake(staging);
    return true;
}
