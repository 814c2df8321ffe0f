/* Writes: which open object takes them, and when it is sealed. */
#include "cluster/fence/fence.h"
#include "meta/tree.h"
#include "staging/internal.h"

#define SMALL_FILE_BYTES (256 * KIB)
#define STREAM_FROM_BYTES MIB

/* A large file gets a lane of its own once others have cut in this often. Files that follow one
 * another thus share an object, and a commit seals only one. */
#define INTERRUPTIONS_BORNE 4

struct append {
    const void *data;
    size_t bytes;
    uint64_t offset; /* in the file, or in the object that is salvaged */
    uint64_t ino;    /* 0 for a salvage */
    struct timespec now;
    uint64_t from;
};

int append_record(struct staging *staging, struct staged *object, struct error *err)
{
    struct meta *meta = staging->meta;
    struct meta_object record;
    int rc;

    meta_lock(meta);
    rc = meta_object_get(meta, object->id, &record);
    if (rc == 0) {
        record.state = object->state == STAGED_OPEN ? OBJECT_OPEN : OBJECT_SEALED;
        record.size = object->mark.size;
        record.staged_checksum = object->state == STAGED_OPEN
                                     ? spool_mark(object->spool).tail_checksum
                                     : object->mark.tail_checksum;
        rc = meta_object_stage(meta, &record);
    }
    meta_unlock(meta);
    object->recorded_bytes = object->mark.size;
    return meta_explain(meta, rc, err);
}

static int seal(struct staging *staging, enum staging_lane lane, struct error *err)
{
    struct staged *object = staging->lanes[lane];
    struct spool_mark mark = spool_mark(object->spool);
    int rc;

    staging->lanes[lane] = NULL;
    mutex_lock(&staging->mutex);
    object->mark = mark;
    object->uploading = true; /* no uploader may take it before the database knows */
    mutex_unlock(&staging->mutex);
    staged_set_state(staging, object, STAGED_SEALED);
    rc = append_record(staging, object, err);
    mutex_lock(&staging->mutex);
    object->uploading = false;
    cond_broadcast(&staging->changed);
    mutex_unlock(&staging->mutex);
    drain_wake(staging);
    return rc;
}

int append_seal(struct staging *staging, uint64_t min_bytes, struct error *err)
{
    int rc = 0;

    for (enum staging_lane lane = 0; rc == 0 && lane < LANE_COUNT; lane++)
        if (staging->lanes[lane] && staging->lanes[lane]->mark.size >= min_bytes)
            rc = seal(staging, lane, err);
    return rc;
}

int append_seal_largest(struct staging *staging, struct error *err)
{
    uint64_t largest_bytes = 0;

    for (enum staging_lane lane = 0; lane < LANE_COUNT; lane++)
        if (staging->lanes[lane])
            largest_bytes = MAX(largest_bytes, staging->lanes[lane]->mark.size);
    return append_seal(staging, largest_bytes, err);
}

static struct write_stream *find_stream(struct staging *staging, uint64_t ino)
{
    struct write_stream *oldest = staging->streams;

    for (struct write_stream *stream = oldest; stream < staging->streams + STREAMS_MAX; stream++) {
        if (stream->ino == ino)
            return stream;
        if (stream->last_write < oldest->last_write)
            oldest = stream;
    }
    *oldest = (struct write_stream){ .ino = ino, .lane = LANE_MAIN };
    return oldest;
}

static enum staging_lane quietest_lane(const struct staging *staging)
{
    uint64_t last_write[LANE_COUNT] = { 0 };
    enum staging_lane quietest = LANE_MAIN;

    for (const struct write_stream *stream = staging->streams;
         stream < staging->streams + STREAMS_MAX; stream++)
        last_write[stream->lane] = MAX(last_write[stream->lane], stream->last_write);
    for (enum staging_lane lane = LANE_MAIN; lane <= LANE_LAST_STREAM; lane++)
        if (last_write[lane] < last_write[quietest])
            quietest = lane;
    return quietest;
}

static enum staging_lane stream_lane(struct staging *staging, const struct append *append)
{
    struct write_stream *stream = find_stream(staging, append->ino);
    bool continues = stream->last_write > 0 && stream->end == append->offset;

    if (continues && staging->lane_writer[stream->lane] != append->ino &&
        ++stream->interruptions > INTERRUPTIONS_BORNE) {
        stream->lane = quietest_lane(staging);
        stream->interruptions = 0;
    }
    stream->last_write = ++staging->writes;
    stream->end = append->offset + append->bytes;
    staging->lane_writer[stream->lane] = append->ino;
    return stream->lane;
}

static enum staging_lane choose_lane(struct staging *staging, const struct append *append)
{
    bool classes = staging->shared->settings.size_classes;
    uint64_t end = append->offset + append->bytes;

    if (append->ino == 0)
        return LANE_SALVAGED;
    if (end > STREAM_FROM_BYTES)
        return stream_lane(staging, append);
    return classes && end <= SMALL_FILE_BYTES ? LANE_SMALL : LANE_MAIN;
}

static int map(struct meta *meta, const struct append *append, uint64_t object, uint64_t at)
{
    struct extent extent = { append->offset, append->bytes, object, at };

    if (append->ino == 0)
        return meta_object_relocate(meta, append->from, append->offset, append->bytes, object, at);
    return meta_write(meta, append->ino, &extent, append->now);
}

static int append_to(struct staging *staging, struct staged *object, const struct append *append,
                     struct error *err)
{
    struct meta *meta = staging->meta;
    uint64_t at = object->mark.size;
    int rc = spool_append(object->spool, append->data, append->bytes, err);

    if (rc < 0)
        return rc;
    mutex_lock(&staging->mutex);
    object->mark.size += append->bytes;
    staging->bytes[STAGED_OPEN] += append->bytes;
    mutex_unlock(&staging->mutex);
    return meta_explain(meta, map(meta, append, object->id, at), err);
}

static int append_gated(struct staging *staging, const struct append *append, uint64_t object_bytes,
                        struct error *err)
{
    enum staging_lane lane = choose_lane(staging, append);
    struct staged **open = &staging->lanes[lane];
    int rc = 0;

    if (*open && (*open)->mark.size > 0 && (*open)->mark.size + append->bytes > object_bytes)
        rc = seal(staging, lane, err);
    if (rc == 0 && !*open)
        rc = staged_create(staging, lane == LANE_SMALL ? CLASS_SMALL : CLASS_DATA, open, err);
    if (rc == 0)
        rc = append_to(staging, *open, append, err);
    if (rc == 0 && (*open)->mark.size >= object_bytes)
        rc = seal(staging, lane, err);
    /* Open objects cannot drain, so they get half of the area at most. */
    if (rc == 0 &&
        staging->bytes[STAGED_OPEN] > (uint64_t)staging->shared->settings.staging_bytes / 2)
        rc = append_seal_largest(staging, err);
    return rc;
}

static int try_append(struct staging *staging, const struct append *append, struct error *err)
{
    uint64_t object_bytes = staging_object_bytes(staging);
    int rc = -EAGAIN;

    mutex_lock(&staging->gate);
    if ((append->ino == 0 || !room_is_far_ahead(staging)) && room_take(staging, append->bytes))
        rc = append_gated(staging, append, object_bytes, err);
    mutex_unlock(&staging->gate);
    return rc;
}

static int append_or_wait(struct staging *staging, const struct append *append,
                          const struct cancel *cancel, struct error *err)
{
    int rc;

    if (!volume_is_writer(staging->shared))
        return error_set(err, -EROFS, "this volume is read-only");
    if (fence_known_stale(staging->fence, err) < 0)
        return err->code = -EROFS;
    if (append->bytes == 0)
        return 0;
    rc = room_admit(staging, append->bytes, cancel, err);
    while (rc == 0 && (rc = try_append(staging, append, err)) == -EAGAIN)
        rc = room_wait(staging, append->bytes, cancel, err);
    return rc;
}

int staging_write(struct staging *staging, uint64_t ino, uint64_t offset, const void *data,
                  size_t bytes, struct timespec now, const struct cancel *cancel, struct error *err)
{
    struct append append = { data, bytes, offset, .ino = ino, .now = now };
    struct error ignored;

    return append_or_wait(staging, &append, cancel, err ? err : &ignored);
}

int append_salvage(struct staging *staging, uint64_t object, uint64_t offset, const void *data,
                   size_t bytes, struct error *err)
{
    return try_append(staging, &(struct append){ data, bytes, offset, .from = object }, err);
}
