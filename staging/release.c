#include "staging/release.h"

#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "policy/layout.h"
#include "staging/settle.h"
#include "staging/staged.h"
#include "staging/uploader.h"

/* Of copies that wait for a commit. With more, the kernel would write most of a fast write to the
 * local disk; with less, the commits would. */
#define WAITING_BYTES_MAX GIB
#define WAITING_FRACTION 4 /* of the area */

static bool is_stored(const struct staged *object)
{
    return object->state == STAGED_STORED;
}

/* Notes the first commit that is seen to name the object. Returns whether the copy may go. */
static bool note_commit(struct staging *staging, struct staged *object, const struct id *name,
                        bool published)
{
    uint64_t era = published ? meta_published_era(staging->meta) : 0;
    bool may_go;

    mutex_lock(&staging->mutex);
    if (!published || !object->published_era || !id_equal(&object->published_name, name))
        object->published_era = era;
    object->published_name = *name;
    may_go = published && object->settled && object->published_era <= staging->settled_era;
    mutex_unlock(&staging->mutex);
    return may_go;
}

static bool is_lost(struct staging *staging, uint32_t number, const struct slots *missing)
{
    size_t count;
    struct group_state *groups = cluster_groups(staging->cluster, &count);
    const struct group_state *group = cluster_find_group(groups, count, number);
    bool lost = group && slots_count(missing) > code_tolerance(&group->code);

    cluster_groups_free(groups, count);
    return lost;
}

/* Needs the append lock, under which the object cannot get another name. */
static void release_if_safe(struct staging *staging, struct staged *object)
{
    struct meta *meta = staging->meta;
    struct meta_object record;
    struct slots missing;
    bool published;
    int rc = meta_object_missing(meta, object->id, &record, &missing);

    if (rc == 0 && slots_count(&missing) > 0 && is_lost(staging, record.group, &missing) &&
        uploads_repeat(staging, object))
        return;
    if (rc == 0)
        rc = meta_object_is_published(meta, object->id, &published);
    if (rc == 0 && !note_commit(staging, object, &record.name, published))
        return;
    record.staged = false;
    if (rc == 0)
        rc = meta_object_stage(meta, &record);
    if (rc == 0 || rc == -ENOENT)
        staged_retire(staging, object);
}

void release_published(struct staging *staging)
{
    struct staged_set set = staged_hold_all(staging, is_stored);

    mutex_lock(&staging->append_lock);
    for (size_t i = 0; i < set.count; i++)
        if (set.items[i]->state == STAGED_STORED)
            release_if_safe(staging, set.items[i]);
    mutex_unlock(&staging->append_lock);
    staged_release_all(staging, &set);
}

/* A commit settles no sooner than its objects, so it does not wait for those to settle. */
static bool commit_is_due(struct staging *staging, bool wanted)
{
    uint64_t staging_bytes = (uint64_t)staging->shared->settings.staging_bytes, waiting_bytes = 0;

    mutex_lock(&staging->mutex);
    LIST_FOR_EACH (link, &staging->objects) {
        const struct staged *object = CONTAINER_OF(link, struct staged, link);

        if (is_stored(object) && !object->published_era)
            waiting_bytes += object->mark.size;
    }
    mutex_unlock(&staging->mutex);
    return waiting_bytes > (wanted ? 0 : MIN(staging_bytes / WAITING_FRACTION, WAITING_BYTES_MAX));
}

static int64_t retry_wait_ms(struct staging *staging)
{
    int64_t retry_ms;

    mutex_lock(&staging->mutex);
    retry_ms = staging->retry_ms;
    mutex_unlock(&staging->mutex);
    return retry_ms - os_now_ms(staging->os);
}

int64_t release_step(void *context, const struct cancel *stop)
{
    struct staging *staging = context;
    struct error err;
    int64_t wait_ms = retry_wait_ms(staging);
    bool wanted;
    int rc;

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

void staging_note_settled(struct staging *staging, uint64_t era)
{
    staging->settled_era = era;
}

static bool waits_only_for_its_commit(const struct staged *object)
{
    return staged_has_settled(object) && object->published_era > 0;
}

/* A commit that cannot settle stalls the area, so that a full one makes writes fail, not hang. */
static void settle_their_commits(struct staging *staging, const struct cancel *cancel)
{
    struct staged_set waiting = staged_hold_all(staging, waits_only_for_its_commit);
    bool any = waiting.count > 0 && fence_known_stale(staging->fence, NULL) == 0;
    struct error err;
    int rc = 0;

    staged_release_all(staging, &waiting);
    if (any && staging->cannot_settle && retry_wait_ms(staging) > 0)
        return;
    if (any)
        rc = event_wait(&staging->shared->events, EVENT_COMMIT_UNSETTLED, cancel, &err);
    if (rc != -EINTR && (atomic_exchange(&staging->cannot_settle, rc < 0) || rc < 0))
        uploads_set_stalled(staging, rc < 0 ? &err : NULL);
    if (any)
        release_published(staging);
}

void staging_maintain(struct staging *staging, const struct cancel *cancel)
{
    mutex_lock(&staging->append_lock);
    staged_drop_all_dead(staging);
    mutex_unlock(&staging->append_lock);
    settle_check_due(staging, cancel);
    release_published(staging);
    settle_their_commits(staging, cancel);
}
