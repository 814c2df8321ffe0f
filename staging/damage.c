/* A damaged staged object can never be uploaded. Once its sound parts have moved to a new one, it
 * holds up commits only as long as a file refers to a damaged part. */
#include "staging/internal.h"
#include "util/mem.h"

#define CHUNK_BYTES (256 * KIB)
#define PAGE_BYTES (4 * KIB)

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
    return sound ? append_salvage(staging, id, offset, chunk, bytes, err) : 0;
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

int salvage_object(struct staging *staging, struct staged *object, struct error *err)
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
