#include "repair/gc/compact.h"

#include "staging/staging.h"
#include "staging/upload.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/trace.h"

#define BATCH_OBJECTS 256
#define SMALL_FRACTION 8 /* of an object's full size */
#define SPAN_BYTES (16 * MIB)
#define GAP_BYTES (4 * MIB) /* of dead bytes that are cheaper to read than to skip */
#define PIECE_BYTES (256 * KIB)

struct compaction_batch {
    const struct compaction *compaction;
    uint64_t room_bytes, dead_bytes;
    struct meta_object objects[BATCH_OBJECTS];
    size_t count, of_class[CLASS_LOG + 1];
};

struct live_range {
    uint64_t offset, length;
};

/* Live ranges that one read covers. */
struct live_span {
    uint64_t start, end;
    struct live_range *ranges;
    size_t count, capacity;
    uint8_t *data;
};

static bool is_sparse(const struct compaction *compaction, const struct meta_object *object)
{
    return object->live_bytes * 100 <= object->size * compaction->percent;
}

static int consider(void *context, const struct meta_object *object)
{
    struct compaction_batch *batch = context;

    if (object->class == CLASS_LOG || table_get(&batch->compaction->unreadable, object->id) ||
        (batch->count > 0 && object->live_bytes > batch->room_bytes))
        return 0;
    batch->room_bytes -= MIN(object->live_bytes, batch->room_bytes);
    if (is_sparse(batch->compaction, object))
        batch->dead_bytes += object->size - object->live_bytes;
    batch->of_class[object->class]++;
    batch->objects[batch->count++] = *object;
    return batch->count == BATCH_OBJECTS;
}

static bool is_worthwhile(const struct compaction_batch *batch, const struct meta_object *object)
{
    const struct compaction *compaction = batch->compaction;
    size_t company = batch->of_class[object->class];

    if (batch->dead_bytes > 0 && batch->dead_bytes >= compaction->min_dead_bytes)
        return is_sparse(compaction, object) || company > 1;
    return compaction->min_small > 0 && company >= compaction->min_small;
}

static int extend_span(void *context, uint64_t offset, uint64_t length)
{
    struct live_span *span = context;
    uint64_t end = offset + length;

    offset = MAX(offset, span->end);
    if (end <= offset)
        return 0;
    if (span->count == 0)
        span->start = offset;
    else if (offset - span->end > GAP_BYTES || offset >= span->start + SPAN_BYTES)
        return 1;
    span->end = MIN(end, span->start + SPAN_BYTES);
    span->ranges = xgrow(span->ranges, &span->capacity, span->count + 1, sizeof(*span->ranges));
    span->ranges[span->count++] = (struct live_range){ offset, span->end - offset };
    return 0;
}

static int fill_span(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct live_span *span = context;

    memcpy(span->data + (offset - span->start), data, bytes);
    return 0;
}

/* The read ends before the writes begin: they may wait for an upload, and that for its buffers. */
static int move_span(struct volume *volume, const struct meta_object *object,
                     struct live_span *span, bool *unreadable, const struct cancel *cancel,
                     struct error *err)
{
    struct object_io io = volume_io(volume, cancel);
    int rc = volume_read(volume, object->id, span->start, span->end - span->start, fill_span, span,
                         &io, err);

    *unreadable = rc < 0 && rc != -EINTR;
    for (const struct live_range *range = span->ranges; range < span->ranges + span->count;
         range++) {
        uint64_t end = range->offset + range->length;

        for (uint64_t at = range->offset; rc == 0 && at < end; at += PIECE_BYTES)
            rc = staging_relocate(volume, object, at, span->data + (at - span->start),
                                  MIN(PIECE_BYTES, end - at), cancel, err);
    }
    return rc;
}

static int empty_object(struct volume *volume, const struct meta_object *object, bool *unreadable,
                        const struct cancel *cancel, struct error *err)
{
    struct live_span span = { .data = xmalloc(MIN(object->size, SPAN_BYTES)) };
    int rc;

    do {
        span.count = 0;
        rc = meta_object_live_ranges(volume->meta, object->id, span.end, extend_span, &span);
        rc = rc == -ENOENT ? 0 : meta_explain(volume->meta, MIN(rc, 0), err);
        if (rc == 0 && span.count > 0)
            rc = move_span(volume, object, &span, unreadable, cancel, err);
    } while (rc == 0 && span.count > 0);
    free(span.ranges);
    free(span.data);
    /* Its files were deleted meanwhile, and a commit has dropped it. */
    return rc == -ENOENT || (rc == -ESTALE && *unreadable) ? 0 : rc;
}

static int by_id(const void *a, const void *b)
{
    const struct meta_object *left = a, *right = b;

    return (left->id > right->id) - (left->id < right->id);
}

static int choose(struct volume *volume, struct compaction_batch *batch, struct error *err)
{
    const struct compaction *compaction = batch->compaction;
    uint64_t small_bytes = compaction->min_small > 0 ? batch->room_bytes / SMALL_FRACTION : 0;
    int rc = meta_objects_sparse(volume->meta, compaction->percent, small_bytes,
                                 BATCH_OBJECTS + compaction->unreadable.count, consider, batch);
    size_t kept = 0;

    for (size_t i = 0; i < batch->count; i++)
        if (is_worthwhile(batch, &batch->objects[i]))
            batch->objects[kept++] = batch->objects[i];
    batch->count = kept;
    /* Files stay in the order in which they were written. */
    qsort(batch->objects, batch->count, sizeof(*batch->objects), by_id);
    return meta_explain(volume->meta, MIN(rc, 0), err);
}

int compact_batch(struct volume *volume, struct compaction *compaction, uint64_t *count,
                  const struct cancel *cancel, struct error *err)
{
    struct compaction_batch *batch = xcalloc(1, sizeof(*batch));
    int rc;

    batch->compaction = compaction;
    batch->room_bytes = staging_object_bytes(volume);
    rc = choose(volume, batch, err);
    if (rc == 0 && batch->count > 0)
        rc = upload_check_nodes(volume, CLASS_DATA, err);
    for (size_t i = 0; rc == 0 && i < batch->count; i++) {
        const struct meta_object *object = &batch->objects[i];
        bool unreadable = false;

        trace_begin("compaction", object->id);
        rc = empty_object(volume, object, &unreadable, cancel, err);
        trace_end("compaction", object->id, rc);
        *count += rc == 0;
        if (rc < 0 && unreadable) {
            log_warning("cannot compact an object: %s", err->message);
            table_put(&compaction->unreadable, object->id, compaction);
            rc = 0;
        }
    }
    free(batch);
    return rc;
}
