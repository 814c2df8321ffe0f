#include "staging/upload.h"

#include "cluster/cluster.h"
#include "staging/space.h"

int upload_begin(struct staging *staging, enum object_class class, struct upload *out,
                 struct error *err)
{
    *out = (struct upload){
        .staging = staging,
        .class = class,
        .options = { .compression = COMPRESSION_ZSTD, .scratch_dir = staging->dir },
    };
    if (class != CLASS_LOG) {
        out->options.compression = (enum compression)staging->shared->settings.compression;
        out->options.level = (int)staging->shared->settings.compression_level;
    }
    return cluster_place_new(staging->cluster, class, &out->placement, &out->garbage.group,
                             &out->options.min_fragments, err);
}

int upload_name(struct upload *upload, uint64_t bytes, struct error *err)
{
    struct meta *meta = upload->staging->meta;

    upload->garbage.name = upload->object.name = id_random(upload->staging->os);
    upload->garbage.fragment_bytes = div_round_up(bytes, upload->placement->code.k);
    upload->garbage.uploading = true;
    return meta_explain(meta, meta_garbage_put(meta, &upload->garbage), err);
}

int upload_write(struct upload *upload, struct spool *spool, const struct cancel *cancel,
                 struct error *err)
{
    struct shared_state *shared = upload->staging->shared;
    struct object_io io = volume_io(shared, cancel);
    int rc = upload_name(upload, spool_mark(spool).size, err);

    return rc < 0 ? rc
                  : object_write(shared->store, upload->placement, spool, &upload->options,
                                 &upload->object, &upload->result, &io, err);
}

struct meta_object upload_describe(const struct upload *upload, uint64_t id)
{
    struct meta_object record = { .id = id,
                                  .class = upload->class,
                                  .group = upload->garbage.group };

    object_into_record(&upload->object, &upload->placement->code, &record);
    record.repaired_ms = record.scrubbed_ms = volume_time_ms(upload->staging->shared);
    return record;
}

void upload_end(struct upload *upload)
{
    if (upload->garbage.uploading) {
        upload->garbage.uploading = false;
        meta_garbage_put(upload->staging->meta, &upload->garbage);
    }
    cluster_unplace(upload->placement);
}

void staging_begin_record(struct staging *staging)
{
    mutex_lock(&staging->append_lock);
    cluster_lock_membership(staging->cluster);
}

void staging_end_record(struct staging *staging)
{
    cluster_unlock_membership(staging->cluster);
    mutex_unlock(&staging->append_lock);
}

int upload_check_nodes(struct staging *staging, enum object_class class, struct error *err)
{
    struct upload upload;
    int rc = upload_begin(staging, class, &upload, err);

    if (rc == 0)
        upload_end(&upload);
    return rc;
}

static int record_upload(struct upload *upload, struct meta_object *record, struct error *err)
{
    struct staging *staging = upload->staging;
    struct slots missing;
    int rc;

    *record = upload_describe(upload, record->id);
    staging_begin_record(staging);
    rc = cluster_confirm(upload->placement, &upload->result.written, &missing, err);
    if (rc == 0)
        rc = meta_explain(staging->meta, meta_object_store(staging->meta, record, &missing), err);
    if (rc == 0) {
        upload->garbage.uploading = false;
        slots_remove_all(&upload->result.unsettled, &missing);
        staging_add_unsettled(staging, record->id, &upload->result.unsettled);
    }
    staging_end_record(staging);
    if (rc == 0 && slots_count(&missing) > 0)
        event_post(&staging->shared->events, EVENT_FRAGMENTS_MISSING);
    return rc;
}

int upload_spool(struct staging *staging, struct spool *spool, struct meta_object *record,
                 const struct cancel *cancel, struct error *err)
{
    struct upload upload;
    int rc = upload_begin(staging, record->class, &upload, err);

    if (rc < 0)
        return rc;
    rc = upload_write(&upload, spool, cancel, err);
    if (rc == 0)
        rc = record_upload(&upload, record, err);
    upload_end(&upload);
    space_invalidate(staging);
    return rc;
}
