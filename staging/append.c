#include "staging/append.h"

#include "meta/tree.h"
#include "staging/space.h"
#include "staging/staged.h"

#define SMALL_FILE_BYTES (256 * KIB)
#define LARGE_FILE_BYTES MIB

/* A large file gets a stream of its own once others have cut in this often. Files that follow one
 * another thus share an object, and a commit seals only one. */
#define INTERRUPTIONS_MAX 4

int append_record(struct staging *staging, struct staged *object, struct error *err)
{
    bool open = object->state == STAGED_OPEN;
    struct meta_object record = {
        .id = object->id,
        .state = open ? OBJECT_OPEN : OBJECT_SEALED,
        .size = object->mark.size,
        .staged = true,
        .staged_checksum = (open ? spool_mark(object->spool) : object->mark).tail_checksum,
    };

    object->recorded_bytes = object->mark.size;
    return meta_explain(staging->meta, meta_object_stage(staging->meta, &record), err);
}

static int seal(struct staging *staging, enum write_stream stream, struct error *err)
{
    struct staged *object = staging->open[stream];
    struct spool_mark mark = spool_mark(object->spool);
    int rc;

    staging->open[stream] = NULL;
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
    uploads_wake(staging);
    return rc;
}

int append_seal(struct staging *staging, uint64_t min_bytes, struct error *err)
{
    int rc = 0;

    for (enum write_stream stream = 0; rc == 0 && stream < STREAM_COUNT; stream++)
        if (staging->open[stream] && staging->open[stream]->mark.size >= min_bytes)
            rc = seal(staging, stream, err);
    return rc;
}

int append_seal_largest(struct staging *staging, struct error *err)
{
    uint64_t largest_bytes = 0;

    for (enum write_stream stream = 0; stream < STREAM_COUNT; stream++)
        if (staging->open[stream])
            largest_bytes = MAX(largest_bytes, staging->open[stream]->mark.size);
    return append_seal(staging, largest_bytes, err);
}

static struct large_file *find_large_file(struct staging *staging, uint64_t ino)
{
    struct large_file *oldest = staging->large_files;

    for (struct large_file *file = oldest; file < staging->large_files + LARGE_FILES_MAX; file++) {
        if (file->ino == ino)
            return file;
        if (file->last_write < oldest->last_write)
            oldest = file;
    }
    *oldest = (struct large_file){ .ino = ino, .stream = STREAM_MAIN };
    return oldest;
}

static enum write_stream quietest_stream(const struct staging *staging)
{
    uint64_t last_write[STREAM_COUNT] = { 0 };
    enum write_stream quietest = STREAM_MAIN;

    for (const struct large_file *file = staging->large_files;
         file < staging->large_files + LARGE_FILES_MAX; file++)
        last_write[file->stream] = MAX(last_write[file->stream], file->last_write);
    for (enum write_stream stream = STREAM_MAIN; stream <= STREAM_LAST_LARGE; stream++)
        if (last_write[stream] < last_write[quietest])
            quietest = stream;
    return quietest;
}

static enum write_stream stream_of_large_file(struct staging *staging, const struct append *append)
{
    struct large_file *file = find_large_file(staging, append->ino);
    bool continues = file->last_write > 0 && file->end == append->offset;

    if (continues && staging->last_writer[file->stream] != append->ino &&
        ++file->interruptions > INTERRUPTIONS_MAX) {
        file->stream = quietest_stream(staging);
        file->interruptions = 0;
    }
    file->last_write = ++staging->writes;
    file->end = append->offset + append->bytes;
    staging->last_writer[file->stream] = append->ino;
    return file->stream;
}

static enum write_stream choose_stream(struct staging *staging, const struct append *append)
{
    bool classes = staging->shared->settings.size_classes;
    uint64_t end = append->offset + append->bytes;

    if (append->ino == 0)
        return STREAM_SALVAGED;
    if (end > LARGE_FILE_BYTES)
        return stream_of_large_file(staging, append);
    return classes && end <= SMALL_FILE_BYTES ? STREAM_SMALL : STREAM_MAIN;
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

static int append_locked(struct staging *staging, const struct append *append,
                         uint64_t object_bytes, struct error *err)
{
    enum write_stream stream = choose_stream(staging, append);
    struct staged **open = &staging->open[stream];
    int rc = 0;

    if (*open && (*open)->mark.size > 0 && (*open)->mark.size + append->bytes > object_bytes)
        rc = seal(staging, stream, err);
    if (rc == 0 && !*open)
        rc = staged_create(staging, stream == STREAM_SMALL ? CLASS_SMALL : CLASS_DATA, open, err);
    if (rc == 0)
        rc = append_to(staging, *open, append, err);
    if (rc == 0 && (*open)->mark.size >= object_bytes)
        rc = seal(staging, stream, err);
    /* Open objects cannot be uploaded, so they get half of the area at most. */
    if (rc == 0 &&
        staging->bytes[STAGED_OPEN] > (uint64_t)staging->shared->settings.staging_bytes / 2)
        rc = append_seal_largest(staging, err);
    return rc;
}

int append_try(struct staging *staging, const struct append *append, struct error *err)
{
    uint64_t object_bytes = staging_object_bytes(staging);
    int rc = -EAGAIN;

    mutex_lock(&staging->append_lock);
    if ((append->ino == 0 || !space_backlog_is_long(staging)) &&
        space_take_local(staging, append->bytes))
        rc = append_locked(staging, append, object_bytes, err);
    mutex_unlock(&staging->append_lock);
    return rc;
}
