/* Making changes durable in VOLUME, and the instant of a commit. */
#include "staging/internal.h"
#include "util/file.h"
#include "util/log.h"

#define FLUSH_AFTER_MS (3 * SECOND_MS)

static bool is_unsynced(const struct staged *object)
{
    return object->state != STAGED_GONE && !object->salvaged &&
           object->synced_bytes < object->mark.size;
}

/* A flush passes over what has settled on the nodes, so most of a fast stream never reaches the
 * local disk. */
static bool needs_sync(const struct staged *object)
{
    return is_unsynced(object) && !staged_has_settled(object);
}

static uint64_t unsynced_bytes(struct staging *staging)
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

/* The newest first: the oldest may be on the nodes by the time their turn comes. */
static int sync_objects(struct staging *staging, struct error *err)
{
    struct staged_set set = staged_hold_all(staging, needs_sync);
    int rc = 0;

    for (size_t i = set.count; rc == 0 && i-- > 0;)
        rc = sync_object(staging, set.items[i], err);
    staged_release_all(staging, &set);
    return rc;
}

/* What cannot be synced here may still reach the nodes, after which flushes work again. */
static int sync_or_seal(struct staging *staging, struct error *err)
{
    int rc = sync_objects(staging, err);

    if (rc < 0)
        append_seal(staging, 0, NULL);
    return rc;
}

static int prepare_database(struct staging *staging, struct error *err)
{
    int rc = sync_or_seal(staging, err);

    for (enum staging_lane lane = 0; rc == 0 && lane < LANE_COUNT; lane++) {
        struct staged *object = staging->lanes[lane];

        if (object && object->recorded_bytes != object->mark.size)
            rc = append_record(staging, object, err);
    }
    if (rc < 0)
        return rc;
    LIST_FOR_EACH (link, &staging->objects)
        CONTAINER_OF(link, struct staged, link)->known = true;
    return 0;
}

static void remove_retired(struct staging *staging)
{
    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (object->state == STAGED_GONE)
            staged_remove(staging, object);
    }
    staging->flushed_ms = os_now_ms(staging->os);
}

static int flush(struct staging *staging, struct error *err)
{
    struct meta *meta = staging->meta;
    int rc;

    /* Most of the waiting is done here, while writes go on. A failure shows again below. */
    sync_objects(staging, NULL);
    mutex_lock(&staging->gate);
    rc = prepare_database(staging, err);
    meta_lock(meta);
    if (rc == 0)
        rc = meta_explain(meta, settle_save(staging), err);
    if (rc == 0)
        rc = meta_flush(meta, err);
    meta_unlock(meta);
    if (rc == 0)
        remove_retired(staging);
    mutex_unlock(&staging->gate);
    return rc;
}

int staging_flush(struct staging *staging, struct error *err)
{
    uint64_t begun_before = staging->flushes_begun;
    int rc = 0;

    if (staging->shared->access == VOLUME_INSPECT)
        return 0;
    mutex_lock(&staging->flushing);
    if (staging->flushes_done <= begun_before) {
        uint64_t number = ++staging->flushes_begun;

        rc = flush(staging, err);
        if (rc == 0)
            staging->flushes_done = number;
    }
    mutex_unlock(&staging->flushing);
    return rc;
}

static bool was_passed_over(const struct staged *object)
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
static void sync_passed_over(struct staging *staging)
{
    struct staged_set set = staged_hold_all(staging, was_passed_over);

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
    mutex_lock(&staging->flushing);
    sync_passed_over(staging);
    mutex_unlock(&staging->flushing);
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

/* The cut flushes. Bulk data goes to the nodes first, so that it need not go to this disk too. */
static int upload_bulk(struct staging *staging, struct job *job, struct error *err)
{
    int rc;

    if (unsynced_bytes(staging) < BULK_BYTES)
        return 0;
    mutex_lock(&staging->gate);
    rc = append_seal(staging, BULK_BYTES / 4, err);
    mutex_unlock(&staging->gate);
    return rc < 0 ? rc : drain_sealed(staging, job, err);
}

static void pin_sealed(struct staging *staging, bool pinned)
{
    mutex_lock(&staging->mutex);
    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        object->pinned = pinned && object->state == STAGED_SEALED;
    }
    mutex_unlock(&staging->mutex);
}

static int cut_gated(struct staging *staging, struct meta_dump **out, struct error *err)
{
    struct meta *meta = staging->meta;
    int rc = append_seal(staging, 0, err);

    if (rc < 0)
        return rc;
    drain_drop_dead(staging);
    rc = prepare_database(staging, err);
    meta_lock(meta);
    if (rc == 0)
        rc = meta_explain(meta, settle_save(staging), err);
    if (rc == 0)
        rc = meta_explain(meta, volume_clock_save(staging->shared), err);
    if (rc == 0)
        rc = meta_dump_begin(meta, out, err);
    meta_unlock(meta);
    if (rc < 0)
        return rc;
    pin_sealed(staging, true);
    drain_drop_dead(staging);
    remove_retired(staging);
    return 0;
}

int staging_cut(struct staging *staging, struct meta_dump **out, struct job *job, struct error *err)
{
    int rc = upload_bulk(staging, job, err);

    if (rc < 0)
        return rc;
    sync_objects(staging, NULL);
    mutex_lock(&staging->gate);
    rc = cut_gated(staging, out, err);
    mutex_unlock(&staging->gate);
    return rc;
}

void staging_end_cut(struct staging *staging)
{
    struct error err;
    bool retired;

    mutex_lock(&staging->gate);
    pin_sealed(staging, false);
    mutex_unlock(&staging->gate);
    release_published(staging);
    mutex_lock(&staging->mutex);
    retired = staging->bytes[STAGED_GONE] > 0;
    mutex_unlock(&staging->mutex);
    if (retired && staging_flush(staging, &err) < 0)
        log_error("%s", err.message);
}
