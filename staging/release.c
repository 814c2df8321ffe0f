#include "staging/release.h"

#include "staging/settle.h"
#include "staging/staged.h"

/* Of copies that wait for a commit. With more, the kernel would write most of a fast write to the
 * local disk; with less, the commits would. */
#define WAITING_BYTES_MAX GIB
#define WAITING_FRACTION 4 /* of the area */

/* Needs the append lock, under which the object cannot get another name. */
static void release_if_published(struct staging *staging, struct staged *object)
{
    struct meta *meta = staging->meta;
    struct meta_object record;
    bool published = false;
    int rc = meta_object_get(meta, object->id, &record);

    if (rc == 0)
        rc = meta_object_is_published(meta, object->id, &published);
    record.staged = false;
    if (rc == 0 && published)
        rc = meta_object_stage(meta, &record);
    if ((rc == 0 && published) || rc == -ENOENT)
        staged_retire(staging, object);
}

void release_published(struct staging *staging)
{
    struct staged_set set = staged_hold_all(staging, staged_has_settled);

    mutex_lock(&staging->append_lock);
    for (size_t i = 0; i < set.count; i++)
        if (set.items[i]->state == STAGED_STORED)
            release_if_published(staging, set.items[i]);
    mutex_unlock(&staging->append_lock);
    staged_release_all(staging, &set);
}

static bool commit_is_due(struct staging *staging, bool wanted)
{
    uint64_t staging_bytes = (uint64_t)staging->shared->settings.staging_bytes, waiting_bytes = 0;

    mutex_lock(&staging->mutex);
    LIST_FOR_EACH (link, &staging->objects) {
        const struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (staged_has_settled(object))
            waiting_bytes += object->mark.size;
    }
    mutex_unlock(&staging->mutex);
    return waiting_bytes > (wanted ? 0 : MIN(staging_bytes / WAITING_FRACTION, WAITING_BYTES_MAX));
}

int64_t release_step(void *context, const struct cancel *stop)
{
    struct staging *staging = context;
    struct error err;
    int64_t wait_ms;
    bool wanted;
    int rc;

    mutex_lock(&staging->mutex);
    wait_ms = staging->retry_ms - os_now_ms(staging->os);
    mutex_unlock(&staging->mutex);
    if (wait_ms > 0)
        return MIN(wait_ms, SECOND_MS);
    wanted = atomic_exchange(&staging->commit_wanted, false);
    if (!commit_is_due(staging, wanted))
        return SECOND_MS;
    release_published(staging);
    if (!commit_is_due(staging, wanted))
        return SECOND_MS;
    rc = event_wait(&staging->shared->events, EVENT_STAGING_FULL, stop, &err);
    if (rc != -EINTR)
        uploads_set_stalled(staging, rc < 0 ? &err : NULL);
    return SECOND_MS;
}

void staging_maintain(struct staging *staging, const struct cancel *cancel)
{
    mutex_lock(&staging->append_lock);
    staged_drop_all_dead(staging);
    mutex_unlock(&staging->append_lock);
    settle_check_due(staging, cancel);
    release_published(staging);
}
