#include "repair/gc/compact.h"

#include "meta/log.h"
#include "staging/staging.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/trace.h"

#define BATCH_OBJECTS 256
#define SMALL_FRACTION 8 /* of an object's full size */
#define SPAN_BYTES (16 * MIB)
#define GAP_BYTES (4 * MIB) /* of dead bytes that are cheaper to read than to skip */
#define RANGES_MAX 65536    /* in one copy, which takes over in one transaction */

/* The objects for one copy. */
struct compaction_batch {
    const struct repair_env *env;
    struct compaction *compaction;
    enum object_class class;
    bool of_lost; /* or of sparse and small objects */
    uint64_t max_bytes, live_bytes, dead_bytes;
    struct meta_object objects[BATCH_OBJECTS];
    size_t count;

    struct replacement *replacement;
    struct spool *spool;
};

/* Live ranges that one read covers. */
struct live_span {
    uint64_t object, start, end;
    uint64_t room_bytes, room_ranges; /* what the copy can still take */
    struct object_range *ranges;
    size_t count, capacity;
    uint8_t *data;
};

static bool is_sparse(const struct compaction *compaction, const struct meta_object *object)
{
    return object->live_bytes * 100 <= object->size * compaction->percent;
}

static enum object_class class_of_copy(const struct repair_env *env,
                                       const struct meta_object *object)
{
    return env->shared->settings.size_classes ? object->class : CLASS_DATA;
}

/* An object that no commit names keeps its staged copy against a takeover. Its bytes would have
 * none in a new object. */
static bool is_candidate(const struct compaction_batch *batch, const struct meta_object *object)
{
    const struct compaction *compaction = batch->compaction;
    bool published = false;

    return object->class != CLASS_LOG && class_of_copy(batch->env, object) == batch->class &&
           !table_get(&compaction->unreadable, object->id) &&
           !replacements_have(compaction->waiting, object->id) &&
           meta_object_is_published(batch->env->meta, object->id, &published) == 0 && published;
}

static void consider(struct compaction_batch *batch, const struct meta_object *object)
{
    if (!is_candidate(batch, object) ||
        (batch->count > 0 && batch->live_bytes + object->live_bytes > batch->max_bytes))
        return;
    if (batch->replacement && replacement_check(batch->replacement, object->id, NULL) < 0) {
        batch->compaction->postponed = true;
        return;
    }
    batch->live_bytes += object->live_bytes;
    if (is_sparse(batch->compaction, object))
        batch->dead_bytes += object->size - object->live_bytes;
    batch->objects[batch->count++] = *object;
}

struct object_list {
    struct meta_object *items;
    size_t count, capacity;
};

static int append_object(void *context, const struct meta_object *object)
{
    struct object_list *list = context;

    list->items = xgrow(list->items, &list->capacity, list->count + 1, sizeof(*object));
    list->items[list->count++] = *object;
    return 0;
}

static bool is_worthwhile(const struct compaction_batch *batch)
{
    const struct compaction *compaction = batch->compaction;

    return (batch->dead_bytes > 0 && batch->dead_bytes >= compaction->min_dead_bytes) ||
           (compaction->min_small > 0 && batch->count >= compaction->min_small);
}

static int by_id(const void *a, const void *b)
{
    const struct meta_object *left = a, *right = b;

    return (left->id > right->id) - (left->id < right->id);
}

static int choose_sparse(struct compaction_batch *batch)
{
    struct meta *meta = batch->env->meta;
    const struct compaction *compaction = batch->compaction;
    uint64_t small_bytes = compaction->min_small > 0 ? batch->max_bytes / SMALL_FRACTION : 0;
    size_t passed_over = compaction->unreadable.count + replacements_count(compaction->waiting);
    struct object_list sparse = { 0 };
    int rc = meta_objects_sparse(meta, compaction->percent, small_bytes,
                                 BATCH_OBJECTS + passed_over, append_object, &sparse);

    for (size_t i = 0; i < sparse.count && batch->count < BATCH_OBJECTS; i++)
        consider(batch, &sparse.items[i]);
    free(sparse.items);
    if (!is_worthwhile(batch))
        batch->count = 0;
    return rc;
}

/* -ENOENT if nothing is left to be done for it. */
static int get_lost(const struct compaction_batch *batch, uint64_t id, struct meta_object *out)
{
    int rc = table_get(&batch->compaction->unreadable, id)
                 ? -ENOENT
                 : meta_object_get(batch->env->meta, id, out);

    return rc == 0 && (out->state != OBJECT_STORED || out->live_bytes == 0) ? -ENOENT : rc;
}

static int choose_lost(struct compaction_batch *batch)
{
    struct compaction *compaction = batch->compaction;
    size_t looks = BATCH_OBJECTS + replacements_count(compaction->waiting);

    for (size_t i = compaction->lost_done;
         i < compaction->lost.count && looks > 0 && batch->count < BATCH_OBJECTS; i++) {
        struct meta_object object;
        int rc = get_lost(batch, compaction->lost.items[i], &object);

        if (rc == -ENOENT) {
            compaction->lost_done += i == compaction->lost_done;
            continue;
        }
        if (rc < 0)
            return rc;
        consider(batch, &object);
        looks--;
    }
    return 0;
}

static int choose(struct compaction_batch *batch, struct error *err)
{
    int rc;

    batch->count = batch->live_bytes = batch->dead_bytes = 0;
    rc = batch->of_lost ? choose_lost(batch) : choose_sparse(batch);
    /* Files stay in the order in which they were written. */
    qsort(batch->objects, batch->count, sizeof(*batch->objects), by_id);
    return meta_explain(batch->env->meta, rc, err);
}

static int extend_span(void *context, uint64_t offset, uint64_t length)
{
    struct live_span *span = context;
    uint64_t end = offset + length;

    offset = MAX(offset, span->end);
    if (end <= offset)
        return 0;
    if (span->room_bytes == 0 || span->room_ranges == 0)
        return 1;
    if (span->count == 0)
        span->start = offset;
    else if (offset - span->end > GAP_BYTES || offset >= span->start + SPAN_BYTES)
        return 1;
    end = MIN(end, span->start + SPAN_BYTES);
    span->end = MIN(end, offset + span->room_bytes);
    span->room_bytes -= span->end - offset;
    span->room_ranges--;
    span->ranges = xgrow(span->ranges, &span->capacity, span->count + 1, sizeof(*span->ranges));
    span->ranges[span->count++] = (struct object_range){ span->object, offset, span->end - offset };
    return 0;
}

static int fill_span(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct live_span *span = context;

    memcpy(span->data + (offset - span->start), data, bytes);
    return 0;
}

static int append_span(struct compaction_batch *batch, const struct live_span *span,
                       struct error *err)
{
    struct replacement *replacement = batch->replacement;
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < span->count; i++) {
        const struct object_range *range = &span->ranges[i];

        rc = spool_append(batch->spool, span->data + (range->offset - span->start), range->length,
                          err);
        replacement->ranges = xgrow(replacement->ranges, &replacement->range_capacity,
                                    replacement->range_count + 1, sizeof(*replacement->ranges));
        replacement->ranges[replacement->range_count++] = *range;
    }
    return rc;
}

static int read_ranges(struct compaction_batch *batch, struct live_span *span, struct object_io *io,
                       struct error *err)
{
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < span->count; i++)
        rc = staging_read_object(batch->env->staging, span->object, span->ranges[i].offset,
                                 span->ranges[i].length, fill_span, span, io, err);
    return rc;
}

/* Returns 1 if the object is to be passed over. */
static int read_span(struct compaction_batch *batch, struct live_span *span,
                     const struct cancel *cancel, struct error *err)
{
    struct object_io io = volume_io(batch->env->shared, cancel);
    int rc = staging_read_object(batch->env->staging, span->object, span->start,
                                 span->end - span->start, fill_span, span, &io, err);

    /* What is lost may lie between the live ranges. */
    if (rc == -EIO && span->count > 1)
        rc = read_ranges(batch, span, &io, err);
    if (rc == 0 || rc == -EINTR)
        return rc;
    /* -ESTALE: its files were deleted meanwhile, and a commit has dropped it. */
    if (rc != -ESTALE) {
        log_warning("cannot compact an object: %s", err->message);
        table_put(&batch->compaction->unreadable, span->object, batch->compaction);
    }
    return 1;
}

/* Appends as much of the object's live data as the copy has room for. */
static int gather(struct compaction_batch *batch, const struct meta_object *object,
                  const struct cancel *cancel, struct error *err)
{
    struct meta *meta = batch->env->meta;
    struct live_span span = { .object = object->id,
                              .room_bytes = batch->max_bytes - spool_mark(batch->spool).size,
                              .room_ranges = RANGES_MAX - batch->replacement->range_count };
    int rc = replacement_add(batch->replacement, object->id, err);

    if (rc < 0)
        return rc == -ESTALE ? 0 : rc;
    span.data = xmalloc(MIN(object->size, SPAN_BYTES));
    do {
        span.count = 0;
        rc = meta_object_live_ranges(meta, object->id, span.end, extend_span, &span);
        rc = rc == -ENOENT ? 0 : meta_explain(meta, MIN(rc, 0), err);
        if (rc == 0 && span.count > 0)
            rc = read_span(batch, &span, cancel, err);
        if (rc == 0 && span.count > 0)
            rc = append_span(batch, &span, err);
    } while (rc == 0 && span.count > 0);
    free(span.ranges);
    free(span.data);
    return MIN(rc, 0);
}

/* `result` is that of a replacement. A copy whose files were all deleted is no failure. */
static int count_result(struct compaction *compaction, int result)
{
    compaction->emptied += (uint64_t)MAX(result, 0);
    return result > 0 || result == -EINPROGRESS || result == -ESTALE ? 0 : result;
}

static int copy_batch(struct compaction_batch *batch, const struct cancel *cancel,
                      struct error *err)
{
    struct replacement *copy = batch->replacement;
    int rc = staging_admit_copy(batch->env->staging, MIN(batch->live_bytes, batch->max_bytes),
                                cancel, err);

    if (rc == 0)
        rc = spool_create_temporary(batch->env->os, batch->env->shared->dir, &batch->spool, err);
    for (size_t i = 0; rc == 0 && i < batch->count; i++)
        rc = gather(batch, &batch->objects[i], cancel, err);
    if (rc == 0 && copy->range_count > 0)
        rc = upload_write(&copy->upload, batch->spool, cancel, err);
    if (rc == 0 && copy->range_count > 0) {
        batch->replacement = NULL;
        rc = count_result(batch->compaction,
                          replacements_submit(batch->compaction->waiting, copy, err));
    }
    if (rc == 0)
        batch->compaction->taken += batch->count;
    spool_close(batch->spool);
    return rc;
}

/* The nodes are only asked once there is work. What they can take then narrows the next. */
static int compact_class(struct compaction_batch *batch, const struct cancel *cancel,
                         struct error *err)
{
    int rc = choose(batch, err);

    if (rc < 0 || batch->count == 0)
        return rc;
    rc = replacement_new(batch->env, batch->class, &batch->replacement, err);
    if (rc == 0)
        rc = choose(batch, err);
    if (rc == 0 && batch->count > 0) {
        trace_begin("compaction", batch->objects[0].id);
        rc = trace_end("compaction", batch->objects[0].id, copy_batch(batch, cancel, err));
    }
    replacement_free(batch->replacement);
    batch->replacement = NULL;
    return rc;
}

static int compact_either_class(struct compaction_batch *batch, const struct cancel *cancel,
                                struct error *err)
{
    int rc;

    batch->class = CLASS_DATA;
    rc = compact_class(batch, cancel, err);
    if (rc < 0 || batch->count > 0)
        return rc;
    batch->class = CLASS_SMALL;
    return compact_class(batch, cancel, err);
}

int compact_batch(const struct repair_env *env, struct compaction *compaction,
                  const struct cancel *cancel, struct error *err)
{
    struct compaction_batch *batch;
    int rc;

    if (replacements_are_full(compaction->waiting))
        return 0;
    batch = xcalloc(1, sizeof(*batch));
    batch->env = env;
    batch->compaction = compaction;
    batch->max_bytes = staging_copy_bytes(env->staging);
    compaction->postponed = false;
    rc = compact_either_class(batch, cancel, err);
    /* These come last, since most do not read, and there may be very many. */
    if (rc == 0 && batch->count == 0) {
        batch->of_lost = true;
        rc = compact_either_class(batch, cancel, err);
    }
    free(batch);
    return rc;
}

int compact_conclude(const struct repair_env *env, struct compaction *compaction, bool wait,
                     struct job *job, struct error *err)
{
    int rc = 0;

    while (rc == 0 && replacements_count(compaction->waiting) > 0) {
        struct replacement *due;

        if (cancelled(job_cancel(job)))
            return error_set(err, -EINTR, "interrupted");
        due = replacements_take_due(compaction->waiting);
        if (due) {
            rc = count_result(compaction, replacement_conclude(due, job_cancel(job), err));
        } else if (wait) {
            job_progress(job, "waiting for settle_time", 0, 0);
            os_sleep_ms(env->os, CANCEL_POLL_MS);
        } else {
            break;
        }
    }
    return rc;
}
