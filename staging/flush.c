#include "staging/flush.h"

#include "staging/append.h"
#include "staging/settle.h"
#include "staging/staged.h"
#include "util/file.h"
#include "util/log.h"

#define FLUSH_AFTER_MS (3 * SECOND_MS)

static bool is_unsynced(const struct staged *object)
{
    return object->state != STAGED_RETIRED && !object->salvaged &&
           object->synced_bytes < object->mark.size;
}

/* A flush skips what has settled on the nodes, so most of a fast write never reaches the
 * local disk. */
static bool needs_sync(const struct staged *object)
{
    return is_unsynced(object) && !staged_has_settled(object);
}

uint64_t flush_unsynced_bytes(struct staging *staging)
{
    uint64_t bytes = 0;

    mutex_lock(&staging->mutex);
    LIST_FOR_EACH (link, &staging->objects) {
        const struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (needs_sync(object))
            bytes += object->mark.size - object->synced_bytes;
    }
    mutex_unlock(&staging->mutex);
    return bytes;
}

static int sync_object(struct staging *staging, struct staged *object, struct error *err)
{
    struct spool *spool;
    uint64_t size;
    bool wanted;
    int rc;

    mutex_lock(&staging->mutex);
    wanted = needs_sync(object);
    size = object->mark.size;
    mutex_unlock(&staging->mutex);
    /* Its file is open, unless the object had settled and the nodes have lost it since. */
    if (!wanted || staged_spool(staging, object, &spool, NULL) < 0)
        return 0;
    rc = spool_sync(spool, err);
    mutex_lock(&staging->mutex);
    if (rc == 0)
        object->synced_bytes = MAX(object->synced_bytes, size);
    mutex_unlock(&staging->mutex);
    return rc;
}

/* The newest first: the oldest may be on the nodes before they are reached. */
int flush_sync_files(struct staging *staging, struct error *err)
{
    struct staged_set set = staged_hold_all(staging, needs_sync);
    int rc = 0;

    for (size_t i = set.count; rc == 0 && i-- > 0;)
        rc = sync_object(staging, set.items[i], err);
    staged_release_all(staging, &set);
    return rc;
}

int flush_prepare(struct staging *staging, struct error *err)
{
    int rc = flush_sync_files(staging, err);

    /* What cannot be synced here may still reach the nodes, after which flushes work again. */
    if (rc < 0)
        append_seal(staging, 0, NULL);
    for (enum write_stream stream = 0; rc == 0 && stream < STREAM_COUNT; stream++) {
        struct staged *object = staging->open[stream];

        if (object && object->recorded_bytes != object->mark.size)
            rc = append_record(staging, object, err);
    }
    if (rc < 0)
        return rc;
    LIST_FOR_EACH (link, &staging->objects)
        CONTAINER_OF(link, struct staged, link)->flushed = true;
    return meta_explain(staging->meta, settle_save(staging), err);
}

void flush_finish(struct staging *staging)
{
    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (object->state == STAGED_RETIRED)
            staged_remove(staging, object);
    }
    staging->flushed_ms = os_now_ms(staging->os);
}

static int flush(struct staging *staging, struct error *err)
{
    int rc;

    flush_sync_files(staging, NULL);
    mutex_lock(&staging->append_lock);
    rc = flush_prepare(staging, err);
    if (rc == 0)
        rc = meta_flush(staging->meta, err);
    if (rc == 0)
        flush_finish(staging);
    mutex_unlock(&staging->append_lock);
    return rc;
}

int staging_flush(struct staging *staging, struct error *err)
{
    uint64_t begun_before = staging->flushes_begun;
    int rc = 0;

    if (staging->shared->access == VOLUME_INSPECT)
        return 0;
    mutex_lock(&staging->flush_lock);
    if (staging->flushes_done <= begun_before) {
        uint64_t number = ++staging->flushes_begun;

        rc = flush(staging, err);
        if (rc == 0)
            staging->flushes_done = number;
    }
    mutex_unlock(&staging->flush_lock);
    return rc;
}

static bool was_skipped(const struct staged *object)
{
    return is_unsynced(object) && staged_has_settled(object);
}

static void sync_settled(struct staging *staging, struct staged *object)
{
    struct spool *spool;
    struct error err;

    if (staged_spool(staging, object, &spool, &err) < 0)
        return; /* released meanwhile, or of no use anyway */
    if (spool_sync(spool, &err) < 0)
        log_warning("%s", err.message);
    mutex_lock(&staging->mutex);
    object->synced_bytes = object->mark.size;
    mutex_unlock(&staging->mutex);
}

/* The nodes have these objects, so a failure here does not fail the fsync. */
static void sync_skipped(struct staging *staging)
{
    struct staged_set set = staged_hold_all(staging, was_skipped);

    for (size_t i = 0; i < set.count; i++) {
        sync_settled(staging, set.items[i]);
        staged_release(staging, set.items[i]);
        set.items[i] = NULL;
    }
    if (set.count > 0)
        file_sync_dir(staging->os, staging->dir, NULL);
    staged_release_all(staging, &set);
}

int staging_fsync(struct staging *staging, struct error *err)
{
    int rc = staging_flush(staging, err);

    if (rc < 0 || !volume_is_writer(staging->shared))
        return rc;
    mutex_lock(&staging->flush_lock);
    sync_skipped(staging);
    mutex_unlock(&staging->flush_lock);
    return 0;
}

int64_t flush_step(void *context, const struct cancel *stop)
{
    struct staging *staging = context;
    int64_t now_ms = os_now_ms(staging->os), waited_ms = now_ms - staging->flushed_ms;
    struct error err;

    if (cancelled(stop) || meta_unflushed(staging->meta) == 0) {
        staging->flushed_ms = now_ms;
    } else if (waited_ms >= FLUSH_AFTER_MS) {
        volume_clock_save(staging->shared);
        if (staging_flush(staging, &err) < 0)
            log_error("%s", err.message);
    }
    return SECOND_MS;
}
