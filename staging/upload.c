#include "staging/upload.h"

#include "cluster/cluster.h"
#include "repair/repairer.h"
#include "staging/area.h"

struct upload {
    struct placement *placement;
    struct write_options options;
    struct garbage claim; /* on the name, until an object has it */
    struct object object;
    struct write_result result;
};

int upload_check_nodes(struct volume *volume, enum object_class class, struct error *err)
{
    struct placement *placement;
    uint32_t group, min_fragments;
    int rc = cluster_place_new(volume, class, &placement, &group, &min_fragments, err);

    if (rc == 0)
        cluster_unplace(placement);
    return rc;
}

struct write_options upload_options(struct volume *volume, enum object_class class)
{
    struct write_options options = { .compression = COMPRESSION_ZSTD,
                                     .scratch_dir = volume->staging->dir };

    if (class != CLASS_LOG) {
        options.compression = (enum compression)volume->settings.compression;
        options.level = (int)volume->settings.compression_level;
    }
    return options;
}

static int record_upload(struct volume *volume, struct upload *upload, struct meta_object *record,
                         struct error *err)
{
    struct slots missing;
    int rc;

    meta_lock(volume->meta);
    rc = cluster_confirm(upload->placement, &upload->result.written, &missing, err);
    if (rc == 0 && record->class != CLASS_LOG)
        rc = meta_explain(volume->meta, meta_object_get(volume->meta, record->id, record), err);
    if (rc == 0) {
        object_into_record(&upload->object, &upload->placement->code, record);
        record->group = upload->claim.group;
        record->repaired_ms = record->scrubbed_ms = volume_time_ms(volume);
        rc = meta_explain(volume->meta, meta_object_store(volume->meta, record, &missing), err);
    }
    if (rc == 0) {
        slots_remove_all(&upload->result.unsettled, &missing);
        staging_settle(volume, record->id, &upload->result.unsettled);
    }
    meta_unlock(volume->meta);
    if (rc == 0 && slots_count(&missing) > 0)
        repairer_wake(volume);
    return rc;
}

int upload_spool(struct volume *volume, struct spool *spool, struct meta_object *record,
                 const struct cancel *cancel, struct error *err)
{
    struct upload upload = { .options = upload_options(volume, record->class) };
    struct object_io io = volume_io(volume, cancel);
    int rc = cluster_place_new(volume, record->class, &upload.placement, &upload.claim.group,
                               &upload.options.min_fragments, err);

    if (rc < 0)
        return rc;
    upload.claim.name = upload.object.name = id_random();
    upload.claim.fragment_bytes = div_round_up(spool_mark(spool).size, upload.placement->code.k);
    upload.claim.uploading = true;
    rc = meta_explain(volume->meta, meta_garbage_put(volume->meta, &upload.claim), err);
    if (rc == 0)
        rc = object_write(volume->store, upload.placement, spool, &upload.options, &upload.object,
                          &upload.result, &io, err);
    if (rc == 0)
        rc = record_upload(volume, &upload, record, err);
    if (rc < 0) {
        upload.claim.uploading = false;
        meta_garbage_put(volume->meta, &upload.claim);
    }
    room_forget(volume->staging);
    cluster_unplace(upload.placement);
    return rc;
}
