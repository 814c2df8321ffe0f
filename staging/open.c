/* Opening and closing the staging area, what a crash left in it, its threads and its status. */
#include <stdio.h>

#include "staging/append.h"
#include "staging/flush.h"
#include "staging/release.h"
#include "staging/settle.h"
#include "staging/uploader.h"
#include "util/file.h"
#include "util/local_disk.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/worker.h"

#define SETTLE_CHECK_MS SECOND_MS

static int load_object(void *context, const struct meta_object *record)
{
    static const enum staged_state states[] = { [OBJECT_OPEN] = STAGED_OPEN,
                                                [OBJECT_SEALED] = STAGED_SEALED,
                                                [OBJECT_STORED] = STAGED_STORED };

    staged_add(context, &(struct staged){ .id = record->id,
                                          .class = record->class,
                                          .state = states[record->state],
                                          .mark = { record->size, record->staged_checksum },
                                          .recorded_bytes = record->size,
                                          .flushed = true,
                                          .users = 1,
                                          .synced_bytes = record->size });
    return 0;
}

/* Whatever lies beyond an open object's recorded mark was never promised to anybody. */
static int resume_objects(struct staging *staging, struct error *err)
{
    int rc = 0;

    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (rc == 0 && object->state == STAGED_OPEN) {
            staged_set_state(staging, object, STAGED_SEALED);
            rc = append_record(staging, object, err);
        }
        object->settled = object->state == STAGED_STORED && !settle_is_pending(staging, object->id);
        if (object->settled)
            object->synced_bytes = 0; /* a flush may have skipped it */
    }
    return rc;
}

static void remove_if_unknown(void *context, const char *name)
{
    struct staging *staging = context;
    char *end, *path = xasprintf("%s/%s", staging->dir, name);
    uint64_t id = strtoull(name, &end, 16);

    if (*end != '\0' || !table_get(&staging->by_id, id))
        os_unlink(staging->os, path);
    free(path);
}

static int prepare_directory(struct staging *staging, struct error *err)
{
    if (os_mkdir(staging->os, staging->dir) == 0)
        return file_sync_dir(staging->os, staging->shared->dir, err);
    if (errno != EEXIST)
        return local_disk_error(err, errno, "create", staging->dir);
    if (os_list(staging->os, staging->dir, remove_if_unknown, staging) < 0)
        return local_disk_error(err, errno, "list", staging->dir);
    return 0;
}

int staging_open(struct shared_state *shared, struct cluster *cluster, struct fence *fence,
                 struct staging **out, struct error *err)
{
    struct staging *staging = xcalloc(1, sizeof(*staging));
    int rc;

    *out = staging;
    staging->shared = shared;
    staging->os = shared->os;
    staging->meta = shared->meta;
    staging->cluster = cluster;
    staging->fence = fence;
    staging->dir = xasprintf("%s/staging", shared->dir);
    staging->flushed_ms = os_now_ms(staging->os);
    mutex_init(&staging->flush_lock, staging->os, RANK_FLUSH);
    mutex_init(&staging->append_lock, staging->os, RANK_APPEND);
    mutex_init(&staging->mutex, staging->os, RANK_STAGING);
    cond_init(&staging->changed, staging->os);
    list_init(&staging->objects);
    list_init(&staging->settling);
    rc = meta_explain(staging->meta, meta_objects_staged(staging->meta, load_object, staging), err);
    if (rc == 0)
        rc = settle_load(staging, err);
    if (rc == 0)
        rc = resume_objects(staging, err);
    if (rc == 0 && shared->access == VOLUME_WRITE)
        rc = prepare_directory(staging, err);
    return rc;
}

static int64_t settle_step(void *context, const struct cancel *stop)
{
    struct staging *staging = context;

    staging_maintain(staging, stop);
    return MIN(SETTLE_CHECK_MS, MAX(staging->shared->settings.settle_ms / 4, 50));
}

void staging_start(struct staging *staging)
{
    staging->flusher = worker_start(staging->os, "flush", flush_step, staging);
    if (!volume_is_writer(staging->shared))
        return;
    for (size_t i = 0; i < UPLOADERS; i++)
        staging->uploaders[i] = worker_start(staging->os, "upload", uploader_step, staging);
    staging->settler = worker_start(staging->os, "settle", settle_step, staging);
    staging->releaser = worker_start(staging->os, "release", release_step, staging);
}

void staging_stop(struct staging *staging)
{
    worker_stop(staging->releaser);
    worker_stop(staging->settler);
    for (size_t i = 0; i < UPLOADERS; i++)
        worker_stop(staging->uploaders[i]);
    worker_stop(staging->flusher);
}

void staging_close(struct staging *staging)
{
    if (!staging)
        return;
    staging_stop(staging);
    worker_free(staging->releaser);
    worker_free(staging->settler);
    for (size_t i = 0; i < UPLOADERS; i++)
        worker_free(staging->uploaders[i]);
    worker_free(staging->flusher);
    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        spool_close(object->spool);
        free(object);
    }
    table_free(&staging->by_id);
    settle_free(staging);
    cond_destroy(&staging->changed);
    mutex_destroy(&staging->mutex);
    mutex_destroy(&staging->append_lock);
    mutex_destroy(&staging->flush_lock);
    free(staging->dir);
    free(staging);
}

void staging_status(struct staging *staging, struct staging_status *out)
{
    *out = (struct staging_status){ 0 };
    mutex_lock(&staging->mutex);
    out->staged_bytes = staging->bytes[STAGED_OPEN] + staging->bytes[STAGED_SEALED];
    if (staging->stalled_ms)
        text_format(out->stalled, sizeof(out->stalled), "%s", staging->stall.message);
    LIST_FOR_EACH (link, &staging->objects) {
        const struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (object->state == STAGED_STORED && !object->settled)
            out->settling_bytes += object->mark.size;
        if (object->state == STAGED_SEALED && object->damaged)
            snprintf(out->stalled, sizeof(out->stalled), DAMAGE_FORMAT, object->id);
    }
    mutex_unlock(&staging->mutex);
}
