/* Objects that the nodes took, and may have lost before a commit names them. */
#include <inttypes.h>

#include "cluster/presence.h"
#include "staging/area.h"
#include "util/log.h"

static bool is_stored(const struct staged *object)
{
    return object->state == STAGED_STORED && !object->damaged;
}

static void upload_again(struct staging *staging, uint64_t id)
{
    struct staged *copy;

    pthread_mutex_lock(&staging->gate);
    pthread_mutex_lock(&staging->mutex);
    copy = table_get(&staging->by_id, id);
    if (copy && is_stored(copy))
        copy->settled = false;
    else
        copy = NULL;
    pthread_mutex_unlock(&staging->mutex);
    if (copy) {
        log_warning("nodes have lost object %" PRIu64 "; uploading it again", id);
        staged_set_state(staging, copy, STAGED_SEALED);
        drain_wake(staging);
    }
    pthread_mutex_unlock(&staging->gate);
}

void staging_recheck(struct volume *volume, const struct cancel *cancel)
{
    struct staged_set set = staged_hold_all(volume->staging, is_stored);
    struct presence_list list = { 0 };

    for (size_t i = 0; i < set.count; i++) {
        struct meta_object record = { .id = set.items[i]->id };
        bool published = true;

        if (meta_object_is_published(volume->meta, record.id, &published) == 0 && !published)
            presence_add(&list, &record);
    }
    staged_release_all(volume->staging, &set);
    presence_ask(volume, &list, volume->settings.io_timeout_ms, cancel);
    for (const struct presence *item = list.items; item < list.items + list.count; item++)
        if (presence_is_lost(item))
            upload_again(volume->staging, item->object.id);
    free(list.items);
}
