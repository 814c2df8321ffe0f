#include "staging/staged.h"

#include "util/hash.h"
#include "util/local_disk.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/worker.h"

static char *path_of(const struct staging *staging, uint64_t id)
{
    return xasprintf("%s/%016" PRIx64, staging->dir, id);
}

static uint64_t seed_of(const struct staging *staging, uint64_t id)
{
    return hash64(meta_volume_id(staging->meta), ID_BYTES, id);
}

struct staged *staged_add(struct staging *staging, const struct staged *model)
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
        *out = staged_add(staging, &model);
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
    staged_set_state(staging, object, STAGED_RETIRED);
    /* Removed this early, most of a large write's bytes never reach the local disk. */
    if (!object->flushed)
        staged_remove(staging, object);
}

/* A pinned object that died after the dump began is still needed; one that the dump dropped is
 * not. */
void staged_drop_if_dead(struct staging *staging, struct staged *object)
{
    struct meta_object record;
    int rc;

    if (object->state != STAGED_SEALED && object->state != STAGED_STORED)
        return;
    rc = meta_object_get(staging->meta, object->id, &record);
    if (rc == -ENOENT ||
        (rc == 0 && record.state == OBJECT_SEALED && !object->pinned && record.live_bytes == 0 &&
         meta_object_drop(staging->meta, object->id) == 0))
        staged_retire(staging, object);
}

void staged_drop_all_dead(struct staging *staging)
{
    LIST_FOR_EACH (link, &staging->objects)
        staged_drop_if_dead(staging, CONTAINER_OF(link, struct staged, link));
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
    int rc =
        local_disk_check_mounted(staging->os, staging->shared->dir, staging->shared->lock_fd, err);

    return rc < 0 ? rc : error_set(err, -EBADMSG, "%s is gone; run 'liquidfsck TARGET'", path);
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

void uploads_wake(struct staging *staging)
{
    for (size_t i = 0; i < UPLOADERS; i++)
        worker_wake(staging->uploaders[i]);
}

void uploads_set_stalled(struct staging *staging, const struct error *why)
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
