/* The staged files: their names, their lifetimes, and what a crash left of them. */
#include "staging/internal.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/file.h"
#include "util/hash.h"
#include "util/local_disk.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/worker.h"

#define TEND_INTERVAL_MS SECOND_MS
#define CHECK_CHUNK_BYTES MIB

static char *path_of(const struct staging *staging, uint64_t id)
{
    return xasprintf("%s/%016" PRIx64, staging->dir, id);
}

static uint64_t seed_of(const struct staging *staging, uint64_t id)
{
    return hash64(meta_volume_id(staging->meta), ID_BYTES, id);
}

static struct staged *add(struct staging *staging, const struct staged *model)
{
    struct staged *object = xmemdup(model, sizeof(*model));

    mutex_lock(&staging->mutex);
    list_append(&staging->objects, &object->link);
    table_put(&staging->by_id, object->id, object);
    staging->bytes[object->state] += object->mark.size;
    mutex_unlock(&staging->mutex);
    return object;
}

int staged_create(struct staging *staging, enum object_class class, struct staged **out,
                  struct error *err)
{
    struct meta *meta = staging->meta;
    struct staged model = { .class = class, .users = 1 };
    int rc = meta_explain(meta, meta_object_new(meta, class, &model.id), err);
    char *path;

    if (rc < 0)
        return rc;
    path = path_of(staging, model.id);
    rc = spool_create(staging->os, path, seed_of(staging, model.id), &model.spool, err);
    free(path);
    if (rc < 0)
        meta_object_drop(meta, model.id);
    else
        *out = add(staging, &model);
    return rc;
}

void staged_set_state(struct staging *staging, struct staged *object, enum staged_state state)
{
    mutex_lock(&staging->mutex);
    staging->bytes[object->state] -= object->mark.size;
    object->state = state;
    staging->bytes[object->state] += object->mark.size;
    if (staging->bytes[STAGED_SEALED] + staging->bytes[STAGED_STORED] == 0)
        staging->stalled_ms = staging->retry_ms = 0;
    cond_broadcast(&staging->changed);
    mutex_unlock(&staging->mutex);
}

void staged_remove(struct staging *staging, struct staged *object)
{
    char *path = path_of(staging, object->id);

    if (os_unlink(staging->os, path) < 0 && errno != ENOENT)
        log_warning("cannot remove %s: %m", path);
    free(path);
    mutex_lock(&staging->mutex);
    list_remove(&object->link);
    table_remove(&staging->by_id, object->id);
    staging->bytes[object->state] -= object->mark.size;
    cond_broadcast(&staging->changed);
    mutex_unlock(&staging->mutex);
    staged_release(staging, object);
}

void staged_retire(struct staging *staging, struct staged *object)
{
    staged_set_state(staging, object, STAGED_GONE);
    /* Removed this early, most of a stream's bytes never reach the local disk. */
    if (!object->known)
        staged_remove(staging, object);
}

struct staged_set staged_hold_all(struct staging *staging, staged_filter_fn *wanted)
{
    struct staged_set set = { 0 };

    mutex_lock(&staging->mutex);
    LIST_FOR_EACH (link, &staging->objects) {
        struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (!wanted(object))
            continue;
        set.items = xgrow(set.items, &set.capacity, set.count + 1, sizeof(*set.items));
        set.items[set.count++] = object;
        object->users++;
    }
    mutex_unlock(&staging->mutex);
    return set;
}

void staged_release_all(struct staging *staging, struct staged_set *set)
{
    for (size_t i = 0; i < set->count; i++)
        if (set->items[i])
            staged_release(staging, set->items[i]);
    free(set->items);
}

/* Only the descriptor that wrote a file is sure to hear that its writeback has failed. */
static bool may_close(const struct staged *object)
{
    return staged_has_settled(object) ||
           (object->state != STAGED_OPEN && object->synced_bytes == object->mark.size);
}

/* The list of objects is one of the users. */
void staged_release(struct staging *staging, struct staged *object)
{
    struct spool *idle = NULL;
    bool last;

    mutex_lock(&staging->mutex);
    last = --object->users == 0;
    if (last || (object->users == 1 && !list_is_empty(&object->link) && may_close(object))) {
        idle = object->spool;
        object->spool = NULL;
    }
    mutex_unlock(&staging->mutex);
    spool_close(idle);
    if (last)
        free(object);
}

/* A file on a disk that has been unmounted beneath us is not damaged. */
static int explain_absence(const struct staging *staging, const char *path, struct error *err)
{
    int rc = local_disk_check_mounted(staging->shared->dir, staging->shared->lock_fd, err);

    return rc < 0 ? rc : error_set(err, -EBADMSG, "%s is gone; run liquidfsck", path);
}

int staged_spool(struct staging *staging, struct staged *object, struct spool **out,
                 struct error *err)
{
    int rc = 0;

    mutex_lock(&staging->mutex);
    if (!object->spool) {
        char *path = path_of(staging, object->id);

        rc = spool_open(staging->os, path, seed_of(staging, object->id), &object->mark,
                        &object->spool, err);
        if (rc == -ENOENT)
            rc = explain_absence(staging, path, err);
        free(path);
    }
    *out = object->spool;
    mutex_unlock(&staging->mutex);
    return rc;
}

void staged_note_damage(struct staging *staging, struct staged *object, const struct error *why)
{
    log_error("%s", why->message);
    mutex_lock(&staging->mutex);
    object->damaged = true;
    cond_broadcast(&staging->changed);
    mutex_unlock(&staging->mutex);
}

void area_stall(struct staging *staging, const struct error *why)
{
    int64_t now_ms = os_now_ms(staging->os);

    if (why)
        log_warning("the staging area cannot drain: %s", why->message);
    mutex_lock(&staging->mutex);
    if (why) {
        staging->stall = *why;
        staging->stalled_ms = staging->stalled_ms ? staging->stalled_ms : now_ms;
        staging->retry_ms =
            now_ms + MIN(MAX((now_ms - staging->stalled_ms) / 4, 250), 5 * SECOND_MS);
    } else {
        staging->stalled_ms = staging->retry_ms = 0;
    }
    cond_broadcast(&staging->changed);
    mutex_unlock(&staging->mutex);
}

static int load_object(void *context, const struct meta_object *record)
{
    static const enum staged_state states[] = { [OBJECT_OPEN] = STAGED_OPEN,
                                                [OBJECT_SEALED] = STAGED_SEALED,
                                                [OBJECT_STORED] = STAGED_STORED };

    add(context, &(struct staged){ .id = record->id,
                                   .class = record->class,
                                   .state = states[record->state],
                                   .mark = { record->size, record->staged_checksum },
                                   .recorded_bytes = record->size,
                                   .known = true,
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
            object->synced_bytes = 0; /* a flush may have passed it over */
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

static int remove_unknown_files(struct staging *staging, struct error *err)
{
    if (os_list(staging->os, staging->dir, remove_if_unknown, staging) < 0)
        return local_disk_error(err, errno, "list", staging->dir);
    return 0;
}

static int prepare_directory(struct staging *staging, struct error *err)
{
    if (os_mkdir(staging->os, staging->dir) == 0)
        return file_sync_dir(staging->os, staging->shared->dir, err);
    if (errno != EEXIST)
        return local_disk_error(err, errno, "create", staging->dir);
    return remove_unknown_files(staging, err);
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
    staging->dir = xasprintf("%s/staging", staging->shared->dir);
    staging->flushed_ms = os_now_ms(staging->os);
    mutex_init(&staging->flushing, staging->os, RANK_FLUSH);
    mutex_init(&staging->gate, staging->os, RANK_APPEND);
    mutex_init(&staging->mutex, staging->os, RANK_STAGING);
    cond_init(&staging->changed, staging->os);
    list_init(&staging->objects);
    list_init(&staging->settling);
    rc = meta_explain(staging->meta, meta_objects_staged(staging->meta, load_object, staging), err);
    if (rc == 0)
        rc = settle_load(staging, err);
    if (rc == 0)
        rc = resume_objects(staging, err);
    if (rc == 0 && staging->shared->access == VOLUME_WRITE)
        rc = prepare_directory(staging, err);
    return rc;
}

void staging_maintain(struct staging *staging, const struct cancel *cancel)
{
    mutex_lock(&staging->gate);
    drain_drop_dead(staging);
    mutex_unlock(&staging->gate);
    settle_due(staging, cancel);
    release_published(staging);
}

static int64_t tend_step(void *staging, const struct cancel *stop)
{
    staging_maintain(staging, stop);
    return MIN(TEND_INTERVAL_MS,
               MAX(((struct staging *)staging)->shared->settings.settle_ms / 4, 50));
}

void staging_start(struct staging *staging)
{
    staging->flusher = worker_start(staging->os, "flush", flush_step, staging);
    if (!volume_is_writer(staging->shared))
        return;
    for (size_t i = 0; i < UPLOADERS; i++)
        staging->uploaders[i] = worker_start(staging->os, "upload", drain_step, staging);
    staging->tender = worker_start(staging->os, "settle", tend_step, staging);
    staging->committer = worker_start(staging->os, "release", release_step, staging);
}

void staging_stop(struct staging *staging)
{
    worker_stop(staging->committer);
    worker_stop(staging->tender);
    for (size_t i = 0; i < UPLOADERS; i++)
        worker_stop(staging->uploaders[i]);
    worker_stop(staging->flusher);
}

void staging_close(struct staging *staging)
{
    if (!staging)
        return;
    staging_stop(staging);
    worker_free(staging->committer);
    worker_free(staging->tender);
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
    mutex_destroy(&staging->gate);
    mutex_destroy(&staging->flushing);
    free(staging->dir);
    free(staging);
}

static bool is_on_the_nodes(struct staging *staging, const struct staged *object)
{
    bool stored;

    mutex_lock(&staging->mutex);
    stored = object->state >= STAGED_STORED;
    mutex_unlock(&staging->mutex);
    return stored;
}

int staging_read(struct staging *staging, uint64_t id, uint64_t offset, void *out, size_t bytes,
                 struct error *err)
{
    struct staged *object;
    struct spool *spool;
    int rc;

    mutex_lock(&staging->mutex);
    object = table_get(&staging->by_id, id);
    if (object)
        object->users++;
    mutex_unlock(&staging->mutex);
    if (!object)
        return error_set(err, -ENOENT, "object %" PRIu64 " is not staged", id);
    rc = staged_spool(staging, object, &spool, err);
    if (rc == 0)
        rc = spool_read(spool, offset, out, bytes, err);
    if (rc < 0 && is_on_the_nodes(staging, object))
        rc = error_set(err, -ENOENT, "object %" PRIu64 " has no sound staged copy", id);
    staged_release(staging, object);
    return rc;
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

static bool is_only_here(const struct staged *object)
{
    return object->state < STAGED_STORED || (object->state == STAGED_STORED && !object->settled);
}

int staged_read_through(struct staging *staging, struct staged *object, const struct cancel *cancel,
                        struct error *err)
{
    struct spool *spool;
    int rc = staged_spool(staging, object, &spool, err);
    uint64_t size = rc == 0 ? spool_mark(spool).size : 0;
    uint8_t *chunk = xmalloc(CHECK_CHUNK_BYTES);

    for (uint64_t at = 0; rc == 0 && at < size; at += CHECK_CHUNK_BYTES)
        rc = cancelled(cancel)
                 ? -EINTR
                 : spool_read(spool, at, chunk, MIN(CHECK_CHUNK_BYTES, size - at), err);
    free(chunk);
    return rc;
}

int staging_check(struct staging *staging, staging_damage_fn *damaged, void *context,
                  struct job *job, struct error *err)
{
    struct staged_set set = staged_hold_all(staging, is_only_here);
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < set.count; i++) {
        struct meta_object record;
        struct error why;

        job_progress(job, "checking the staging area", i, set.count);
        rc = staged_read_through(staging, set.items[i], job_cancel(job), &why);
        if (rc == -EBADMSG || rc == -EIO) {
            rc = meta_object_get(staging->meta, set.items[i]->id, &record);
            if (rc == 0 && record.staged && record.live_bytes > 0)
                damaged(context, &record, &why);
            rc = rc == -ENOENT ? 0 : meta_explain(staging->meta, rc, err);
        } else if (rc < 0) {
            /* Such as a wrong owner, which says nothing against the data. */
            error_format(err, rc, "%s", rc == -EINTR ? "interrupted" : why.message);
        }
        staged_release(staging, set.items[i]);
        set.items[i] = NULL;
    }
    staged_release_all(staging, &set);
    return rc;
}
