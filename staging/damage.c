#include "staging/damage.h"

#include "staging/append.h"
#include "staging/staged.h"
#include "util/log.h"
#include "util/mem.h"

#define CHECK_CHUNK_BYTES MIB
#define CHUNK_BYTES (256 * KIB)
#define PAGE_BYTES (4 * KIB)

int damage_read_all(struct staging *staging, struct staged *object, const struct cancel *cancel,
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

static bool is_only_here(const struct staged *object)
{
    return object->state < STAGED_STORED || (object->state == STAGED_STORED && !object->settled);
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
        rc = damage_read_all(staging, set.items[i], job_cancel(job), &why);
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

void damage_note(struct staging *staging, struct staged *object, const struct error *why)
{
    log_error("%s", why->message);
    mutex_lock(&staging->mutex);
    object->damaged = true;
    cond_broadcast(&staging->changed);
    mutex_unlock(&staging->mutex);
}

struct range {
    uint64_t offset, end;
};

static int take_first(void *context, uint64_t offset, uint64_t length)
{
    struct range *range = context;

    range->offset = MAX(offset, range->offset);
    range->end = offset + length;
    return range->end > range->offset;
}

/* Moves a chunk, or where that is damaged a page, and advances the range past it. */
static int move_some(struct staging *staging, uint64_t id, struct spool *spool, struct range *range,
                     uint8_t *chunk, struct error *err)
{
    uint64_t offset = range->offset;
    size_t bytes = MIN(CHUNK_BYTES, range->end - offset);
    bool sound = spool_read(spool, offset, chunk, bytes, NULL) == 0;

    if (!sound) {
        bytes = MIN(PAGE_BYTES - offset % PAGE_BYTES, bytes);
        sound = spool_read(spool, offset, chunk, bytes, NULL) == 0;
    }
    range->offset += bytes;
    return sound ? append_try(staging, &(struct append){ chunk, bytes, offset, .from = id }, err)
                 : 0;
}

static int move_all(struct staging *staging, uint64_t id, struct spool *spool, struct error *err)
{
    struct meta *meta = staging->meta;
    uint8_t *chunk = xmalloc(CHUNK_BYTES);
    struct range range = { 0 };
    int rc = 0, found = 0;

    while (rc == 0 &&
           (found = meta_object_live_ranges(meta, id, range.offset, take_first, &range)) > 0)
        rc = move_some(staging, id, spool, &range, chunk, err);
    free(chunk);
    if (rc == -EAGAIN)
        return error_set(err, -ENOSPC, "no room to save the rest of a damaged staged file");
    return rc < 0 ? rc : meta_explain(meta, MIN(found, 0), err);
}

int damage_salvage(struct staging *staging, struct staged *object, struct error *err)
{
    struct spool *spool;
    int rc = staged_spool(staging, object, &spool, err);

    if (rc == 0)
        rc = move_all(staging, object->id, spool, err);
    else if (rc == -EBADMSG)
        rc = 0; /* the whole file is gone */
    mutex_lock(&staging->mutex);
    object->salvaged = rc == 0;
    mutex_unlock(&staging->mutex);
    return rc;
}
