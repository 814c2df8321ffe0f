/* What a commit needs of the staging area: that every object in its dump is on the nodes. */
#include "cluster/presence.h"
#include "staging/append.h"
#include "staging/damage.h"
#include "staging/flush.h"
#include "staging/release.h"
#include "staging/uploader.h"
#include "util/log.h"
#include "util/mem.h"

static bool is_stored(const struct staged *object)
{
    return object->state == STAGED_STORED && !object->damaged;
}

static void upload_again(struct staging *staging, uint64_t id)
{
    struct staged *copy;

    mutex_lock(&staging->append_lock);
    mutex_lock(&staging->mutex);
    copy = table_get(&staging->by_id, id);
    mutex_unlock(&staging->mutex);
    if (copy)
        uploads_repeat(staging, copy);
    mutex_unlock(&staging->append_lock);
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

/* The dump flushes. Bulk data goes to the nodes first, so that it need not go to this disk too. */
static int upload_bulk(struct staging *staging, struct job *job, struct error *err)
{
    int rc;

    if (flush_unsynced_bytes(staging) < BULK_BYTES)
        return 0;
    mutex_lock(&staging->append_lock);
    rc = append_seal(staging, BULK_BYTES / 4, err);
    mutex_unlock(&staging->append_lock);
    return rc < 0 ? rc : uploader_wait_sealed(staging, job, err);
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

static int begin_locked(struct staging *staging, struct meta_dump **out, struct error *err)
{
    int rc = append_seal(staging, 0, err);

    if (rc < 0)
        return rc;
    staged_drop_all_dead(staging);
    rc = flush_prepare(staging, err);
    if (rc == 0)
        rc = meta_explain(staging->meta, volume_clock_save(staging->shared), err);
    if (rc == 0)
        rc = meta_dump_begin(staging->meta, out, err);
    if (rc < 0)
        return rc;
    pin_sealed(staging, true);
    staged_drop_all_dead(staging);
    flush_finish(staging);
    return 0;
}

int staging_begin_dump(struct staging *staging, struct meta_dump **out, struct job *job,
                       struct error *err)
{
    int rc = upload_bulk(staging, job, err);

    if (rc < 0)
        return rc;
    flush_sync_files(staging, NULL);
    mutex_lock(&staging->append_lock);
    rc = begin_locked(staging, out, err);
    mutex_unlock(&staging->append_lock);
    return rc;
}

static bool holds_up_the_dump(const struct staged *object)
{
    return object->pinned && object->state == STAGED_SEALED;
}

int staging_upload_dump(struct staging *staging, struct job *job, struct error *err)
{
    int rc = uploader_wait_for(staging, holds_up_the_dump, job, err);
    struct staged_set left = staged_hold_all(staging, holds_up_the_dump);

    if (rc == 0 && left.count > 0) {
        /* The disk's trouble may have passed. The next dump then finds nothing left in them. */
        for (size_t i = 0; i < left.count; i++)
            damage_salvage(staging, left.items[i], &(struct error){ 0 });
        rc = error_set(err, -EBADMSG, DAMAGE_FORMAT, left.items[0]->id);
    }
    staged_release_all(staging, &left);
    return rc;
}

void staging_end_dump(struct staging *staging)
{
    struct error err;
    bool retired;

    mutex_lock(&staging->append_lock);
    pin_sealed(staging, false);
    mutex_unlock(&staging->append_lock);
    release_published(staging);
    mutex_lock(&staging->mutex);
    retired = staging->bytes[STAGED_RETIRED] > 0;
    mutex_unlock(&staging->mutex);
    if (retired && staging_flush(staging, &err) < 0)
        log_error("%s", err.message);
}
