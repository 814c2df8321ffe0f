/* Objects that the nodes took, and may have lost before a commit names them. */
#include <inttypes.h>

#include "cluster/presence.h"
#include "staging/internal.h"
#include "util/log.h"
#include "util/mem.h"

static bool is_stored(const struct staged *object)
{
    return object->state == STAGED_STORED && !object->damaged;
}

static void upload_again(struct staging *staging, uint64_t id)
{
    struct staged *copy;

    mutex_lock(&staging->gate);
    mutex_lock(&staging->mutex);
    copy = table_get(&staging->by_id, id);
    if (copy && is_stored(copy))
        copy->settled = false;
    else
        copy = NULL;
    mutex_unlock(&staging->mutex);
    if (copy) {
        log_warning("nodes have lost object %" PRIu64 "; uploading it again", id);
        staged_set_state(staging, copy, STAGED_SEALED);
        drain_wake(staging);
    }
    mutex_unlock(&staging->gate);
}

void staging_recheck(struct staging *staging, const struct cancel *cancel)
{
    struct staged_set set = staged_hold_all(staging, is_stored);
    struct presence_list list = { 0 };

    for (size_t i = 0; i < set.count; i++) {
        struct meta_object record = { .id = set.items[i]->id };
        bool published = true;

        if (meta_object_is_published(staging->meta, record.id, &published) == 0 && !published)
            presence_add(&list, &record);
    }
    staged_release_all(staging, &set);
    presence_ask(staging->cluster, &list, staging->shared->settings.io_timeout_ms, cancel);
    for (const struct presence *item = list.items; item < list.items + list.count; item++)
        if (presence_is_lost(item))
            upload_again(staging, item->object.id);
    free(list.items);
}
