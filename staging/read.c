/* Reading an object wherever it is, while it may be uploaded, moved or dropped underneath. */
#include "cluster/cluster.h"
#include "staging/staged.h"
#include "util/mem.h"

#define STAGED_CHUNK_BYTES (256 * KIB)

static bool is_on_the_nodes(struct staging *staging, const struct staged *object)
{
    bool stored;

    mutex_lock(&staging->mutex);
    stored = object->state >= STAGED_STORED;
    mutex_unlock(&staging->mutex);
    return stored;
}

int staging_read(struct staging *staging, uint64_t id, uint64_t offset, void *out, size_t bytes,
                 struct error *err)
{
    struct staged *object;
    struct spool *spool;
    int rc;

    mutex_lock(&staging->mutex);
    object = table_get(&staging->by_id, id);
    if (object)
        object->users++;
    mutex_unlock(&staging->mutex);
    if (!object)
        return error_set(err, -ENOENT, "object %" PRIu64 " is not staged", id);
    rc = staged_spool(staging, object, &spool, err);
    if (rc == 0)
        rc = spool_read(spool, offset, out, bytes, err);
    if (rc < 0 && is_on_the_nodes(staging, object))
        rc = error_set(err, -ENOENT, "object %" PRIu64 " has no sound staged copy", id);
    staged_release(staging, object);
    return rc;
}

/* What is still to be delivered, so that a second attempt goes on where the first one ended. */
struct read_progress {
    uint64_t offset, end;
    object_sink_fn *sink;
    void *context;
    bool refused;
};

static int deliver(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct read_progress *reading = context;
    int rc = reading->sink(reading->context, offset, data, bytes);

    reading->offset = offset + bytes;
    reading->refused = rc < 0;
    return rc;
}

static int read_staged(struct staging *staging, uint64_t object, struct read_progress *reading,
                       struct error *err)
{
    size_t capacity = MIN(reading->end - reading->offset, STAGED_CHUNK_BYTES);
    uint8_t *chunk = xmalloc(capacity);
    int rc = 0;

    while (rc >= 0 && reading->offset < reading->end) {
        size_t bytes = MIN(reading->end - reading->offset, capacity);

        rc = staging_read(staging, object, reading->offset, chunk, bytes, err);
        if (rc == 0)
            rc = deliver(reading, reading->offset, chunk, bytes);
    }
    free(chunk);
    return MIN(rc, 0);
}

static int read_stored(struct staging *staging, const struct meta_object *record,
                       struct read_progress *reading, struct object_io *io, struct error *err)
{
    struct object object = object_from_record(record);
    struct placement *placement;
    int rc = cluster_place(staging->cluster, record, &placement, err);

    if (rc < 0)
        return rc;
    rc = object_read(staging->shared->store, placement, &object, reading->offset,
                     reading->end - reading->offset, deliver, reading, io, err);
    cluster_unplace(placement);
    return rc;
}

static int read_record(struct staging *staging, const struct meta_object *record,
                       struct read_progress *reading, struct object_io *io, struct error *err)
{
    int rc = 0;

    if (record->staged || record->state != OBJECT_STORED)
        rc = read_staged(staging, record->id, reading, err);
    if (reading->offset < reading->end && !reading->refused && record->state == OBJECT_STORED)
        rc = read_stored(staging, record, reading, io, err);
    return rc;
}

static int look_up(struct staging *staging, uint64_t object, struct meta_object *record,
                   struct error *err)
{
    int rc = meta_object_get(staging->meta, object, record);

    if (rc == -ENOENT)
        return error_set(err, -ESTALE, "object %" PRIu64 " no longer exists", object);
    return rc < 0 ? meta_explain(staging->meta, rc, err) : 0;
}

int staging_read_object(struct staging *staging, uint64_t object, uint64_t offset, uint64_t bytes,
                        object_sink_fn *sink, void *context, struct object_io *io,
                        struct error *err)
{
    struct read_progress reading = { offset, offset + bytes, sink, context, false };
    struct meta_object record;
    int rc = look_up(staging, object, &record, err);

    while (rc == 0) {
        struct id tried = record.name;
        int failure = read_record(staging, &record, &reading, io, err);

        if (failure == 0 || failure == -EINTR || reading.refused)
            return failure;
        if (staging->shared->follower)
            event_wait(&staging->shared->events, EVENT_FOLLOWER_BEHIND, io->cancel, NULL);
        rc = look_up(staging, object, &record, err);
        if (rc == 0 && id_equal(&record.name, &tried))
            return err ? (err->code = -EIO) : -EIO;
    }
    return rc;
}
