#include "staging/upload.h"

#include "cluster/cluster.h"
#include "staging/internal.h"

struct upload {
    struct placement *placement;
    struct write_options options;
    struct garbage claim; /* on the name, until an object has it */
    struct object object;
    struct write_result result;
};

int upload_check_nodes(struct staging *staging, enum object_class class, struct error *err)
{
    struct placement *placement;
    uint32_t group, min_fragments;
    int rc = cluster_place_new(staging->cluster, class, &placement, &group, &min_fragments, err);

    if (rc == 0)
        cluster_unplace(placement);
    return rc;
}

struct write_options upload_options(struct staging *staging, enum object_class class)
{
    struct write_options options = { .compression = COMPRESSION_ZSTD, .scratch_dir = staging->dir };

    if (class != CLASS_LOG) {
        options.compression = (enum compression)staging->shared->settings.compression;
        options.level = (int)staging->shared->settings.compression_level;
    }
    return options;
}

static int record_upload(struct staging *staging, struct upload *upload, struct meta_object *record,
                         struct error *err)
{
    struct slots missing;
    int rc;

    meta_lock(staging->meta);
    rc = cluster_confirm(upload->placement, &upload->result.written, &missing, err);
    if (rc == 0 && record->class != CLASS_LOG)
        rc = meta_explain(staging->meta, meta_object_get(staging->meta, record->id, record), err);
    if (rc == 0) {
        object_into_record(&upload->object, &upload->placement->code, record);
        record->group = upload->claim.group;
        record->repaired_ms = record->scrubbed_ms = volume_time_ms(staging->shared);
        rc = meta_explain(staging->meta, meta_object_store(staging->meta, record, &missing), err);
    }
    if (rc == 0) {
        slots_remove_all(&upload->result.unsettled, &missing);
        staging_settle(staging, record->id, &upload->result.unsettled);
    }
    meta_unlock(staging->meta);
    if (rc == 0 && slots_count(&missing) > 0)
        event_post(&staging->shared->events, EVENT_FRAGMENTS_MISSING);
    return rc;
}

int upload_spool(struct staging *staging, struct spool *spool, struct meta_object *record,
                 const struct cancel *cancel, struct error *err)
{
    struct upload upload = { .options = upload_options(staging, record->class) };
    struct object_io io = volume_io(staging->shared, cancel);
    int rc = cluster_place_new(staging->cluster, record->class, &upload.placement,
                               &upload.claim.group, &upload.options.min_fragments, err);

    if (rc < 0)
        return rc;
    upload.claim.name = upload.object.name = id_random(staging->os);
    upload.claim.fragment_bytes = div_round_up(spool_mark(spool).size, upload.placement->code.k);
    upload.claim.uploading = true;
    rc = meta_explain(staging->meta, meta_garbage_put(staging->meta, &upload.claim), err);
    if (rc == 0)
        rc = object_write(staging->shared->store, upload.placement, spool, &upload.options,
                          &upload.object, &upload.result, &io, err);
    if (rc == 0)
        rc = record_upload(staging, &upload, record, err);
    if (rc < 0) {
        upload.claim.uploading = false;
        meta_garbage_put(staging->meta, &upload.claim);
    }
    room_forget(staging);
    cluster_unplace(upload.placement);
    return rc;
}
