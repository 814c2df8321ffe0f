/* Reading an object wherever it is, while it may be uploaded, moved or dropped underneath. */
#include <inttypes.h>

#include "cluster/cluster.h"
#include "commit/tracker.h"
#include "staging/staging.h"
#include "util/mem.h"
#include "volume/volume.h"

#define STAGED_CHUNK_BYTES (256 * KIB)

/* What is still to be delivered, so that a second attempt goes on where the first one ended. */
struct read_progress {
    uint64_t offset, end;
    object_sink_fn *sink;
    void *context;
    bool refused;
};

struct object_io volume_io(struct volume *volume, const struct cancel *cancel)
{
    return (struct object_io){ .timeout_ms = volume->settings.io_timeout_ms, .cancel = cancel };
}

struct object object_from_record(const struct meta_object *record)
{
    struct object object = {
        .name = record->name,
        .size = record->size,
        .packed_bytes = record->packed_bytes,
        .symbol_bytes = record->symbol_bytes,
        .compression = (enum compression)record->compression,
    };

    memcpy(object.hash, record->hash, sizeof(object.hash));
    return object;
}

void object_into_record(const struct object *object, const struct code *code,
                        struct meta_object *record)
{
    record->name = object->name;
    record->size = object->size;
    record->packed_bytes = object->packed_bytes;
    record->fragment_bytes = object_fragment_bytes(object, code);
    record->symbol_bytes = object->symbol_bytes;
    record->compression = object->compression;
    memcpy(record->hash, object->hash, sizeof(record->hash));
}

static int deliver(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct read_progress *reading = context;
    int rc = reading->sink(reading->context, offset, data, bytes);

    reading->offset = offset + bytes;
    reading->refused = rc < 0;
    return rc;
}

static int read_staged(struct volume *volume, uint64_t object, struct read_progress *reading,
                       struct error *err)
{
    size_t capacity = MIN(reading->end - reading->offset, STAGED_CHUNK_BYTES);
    uint8_t *chunk = xmalloc(capacity);
    int rc = 0;

    while (rc >= 0 && reading->offset < reading->end) {
        size_t bytes = MIN(reading->end - reading->offset, capacity);

        rc = staging_read(volume, object, reading->offset, chunk, bytes, err);
        if (rc == 0)
            rc = deliver(reading, reading->offset, chunk, bytes);
    }
    free(chunk);
    return MIN(rc, 0);
}

static int read_stored(struct volume *volume, const struct meta_object *record,
                       struct read_progress *reading, struct object_io *io, struct error *err)
{
    struct object object = object_from_record(record);
    struct placement *placement;
    int rc = cluster_place(volume, record, &placement, err);

    if (rc < 0)
        return rc;
    rc = object_read(volume->store, placement, &object, reading->offset,
                     reading->end - reading->offset, deliver, reading, io, err);
    cluster_unplace(placement);
    return rc;
}

static int read_record(struct volume *volume, const struct meta_object *record,
                       struct read_progress *reading, struct object_io *io, struct error *err)
{
    int rc = 0;

    if (record->staged || record->state != OBJECT_STORED)
        rc = read_staged(volume, record->id, reading, err);
    if (reading->offset < reading->end && !reading->refused && record->state == OBJECT_STORED)
        rc = read_stored(volume, record, reading, io, err);
    return rc;
}

static int look_up(struct volume *volume, uint64_t object, struct meta_object *record,
                   struct error *err)
{
    int rc = meta_object_get(volume->meta, object, record);

    if (rc == -ENOENT)
        return error_set(err, -ESTALE, "object %" PRIu64 " no longer exists", object);
    return rc < 0 ? meta_explain(volume->meta, rc, err) : 0;
}

int volume_read(struct volume *volume, uint64_t object, uint64_t offset, uint64_t bytes,
                object_sink_fn *sink, void *context, struct object_io *io, struct error *err)
{
    struct read_progress reading = { offset, offset + bytes, sink, context, false };
    struct meta_object record;
    int rc = look_up(volume, object, &record, err);

    while (rc == 0) {
        struct id tried = record.name;
        int failure = read_record(volume, &record, &reading, io, err);

        if (failure == 0 || failure == -EINTR || reading.refused)
            return failure;
        if (volume->follower)
            tracker_update(volume, io->cancel, NULL);
        rc = look_up(volume, object, &record, err);
        if (rc == 0 && id_equal(&record.name, &tried))
            return err ? (err->code = -EIO) : -EIO;
    }
    return rc;
}
