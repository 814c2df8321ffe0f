#include "repair/replacement.h"

#include "cluster/cluster.h"
#include "cluster/safety.h"
#include "staging/staging.h"
#include "util/mem.h"

#define WAITING_ORIGINALS_MAX 16384

int replacement_new(const struct repair_env *env, enum object_class class, struct replacement **out,
                    struct error *err)
{
    struct replacement model = { .env = env };
    int rc = upload_begin(env->staging, class, &model.upload, err);

    if (rc == 0)
        *out = xmemdup(&model, sizeof(model));
    return rc;
}

void replacement_free(struct replacement *replacement)
{
    if (!replacement)
        return;
    upload_end(&replacement->upload);
    free(replacement->originals);
    free(replacement->ranges);
    free(replacement);
}

static int check_fragments(const struct replacement *replacement, uint64_t original,
                           const struct slots *missing, uint32_t *needed, struct error *err)
{
    const struct repair_env *env = replacement->env;
    uint32_t fragments = replacement->upload.placement->code.n - slots_count(missing);
    struct safety safety = { 0 };
    int rc =
        safety_of_copy(env->cluster, original, replacement->upload.garbage.group, missing, &safety);

    *needed = safety.min_fragments;
    if (rc == -ENOENT)
        return error_set(err, -ESTALE, "the object was deleted meanwhile");
    if (rc < 0 || safety.holds)
        return meta_explain(env->meta, rc, err);
    if (fragments >= *needed)
        return error_set(
            err, -EHOSTUNREACH,
            "it would survive the loss of fewer disks in the new group, where it gets only %u "
            "fragments, so it stays where it is; see 'liquidctl node list TARGET'",
            fragments);
    return error_set(err, -EHOSTUNREACH,
                     "it would be less safe in the new group, where %u nodes take a fragment and "
                     "%u must, so it stays where it is; see 'liquidctl node list TARGET'",
                     fragments, *needed);
}

static int check_targets(const struct replacement *replacement, uint64_t original, uint32_t *needed,
                         struct error *err)
{
    struct placement *placement = replacement->upload.placement;
    struct slots missing = { 0 };

    for (uint32_t slot = 0; slot < placement->code.n; slot++)
        if (placement->target(placement, slot).quality != ROUTE_GOOD)
            slots_add(&missing, slot);
    return check_fragments(replacement, original, &missing, needed, err);
}

int replacement_check(const struct replacement *replacement, uint64_t original, struct error *err)
{
    uint32_t needed;

    return check_targets(replacement, original, &needed, err);
}

int replacement_add(struct replacement *replacement, uint64_t original, struct error *err)
{
    uint32_t needed = 0;
    int rc = check_targets(replacement, original, &needed, err);

    if (rc < 0)
        return rc;
    replacement->upload.options.min_fragments =
        MAX(replacement->upload.options.min_fragments, needed);
    replacement->originals = xgrow(replacement->originals, &replacement->original_capacity,
                                   replacement->original_count + 1, sizeof(original));
    replacement->originals[replacement->original_count++] = original;
    return 0;
}

/* The originals may have been repaired since the copy was begun, and its nodes may have changed.
 * Gives -ESTALE if no original is left. */
static int confirm(struct replacement *replacement, struct slots *missing, struct error *err)
{
    struct slots *written = &replacement->upload.result.written;
    int rc = cluster_confirm(replacement->upload.placement, written, missing, err);
    size_t gone = 0;

    for (size_t i = 0; rc == 0 && i < replacement->original_count; i++) {
        uint32_t needed;

        rc = check_fragments(replacement, replacement->originals[i], missing, &needed, err);
        if (rc == -ESTALE && ++gone < replacement->original_count)
            rc = 0;
    }
    return rc;
}

/* Both return the number of originals that are wholly replaced. */
static int record_move(struct replacement *replacement, const struct slots *missing)
{
    struct meta_object record = upload_describe(&replacement->upload, replacement->originals[0]);
    int rc = meta_object_store(replacement->env->meta, &record, missing);

    if (rc < 0)
        return rc;
    staging_add_unsettled(replacement->env->staging, record.id,
                          &replacement->upload.result.unsettled);
    return 1;
}

static int record_compaction(struct replacement *replacement, const struct slots *missing)
{
    struct meta *meta = replacement->env->meta;
    struct meta_object record = upload_describe(&replacement->upload, 0);
    int emptied = 0;
    int rc = meta_object_store_copy(meta, &record, missing, replacement->ranges,
                                    replacement->range_count);

    for (size_t i = 0; rc == 0 && i < replacement->original_count; i++)
        if (meta_object_get(meta, replacement->originals[i], &record) == 0)
            emptied += record.live_bytes == 0;
    return rc < 0 ? rc : emptied;
}

/* Within staging_begin_record(). */
static int take_over(struct replacement *replacement, struct error *err)
{
    struct slots missing;
    int rc = confirm(replacement, &missing, err);

    if (rc < 0)
        return rc;
    rc = replacement->range_count > 0 ? record_compaction(replacement, &missing)
                                      : record_move(replacement, &missing);
    if (rc < 0)
        return meta_explain(replacement->env->meta, rc, err);
    replacement->upload.garbage.uploading = false;
    return rc;
}

/* An object that has not settled itself may move at once: its staged copy is the one that counts,
 * and stays until the new fragments have settled. */
static bool must_wait(const struct replacement *replacement)
{
    const struct repair_env *env = replacement->env;

    if (slots_count(&replacement->upload.result.unsettled) == 0 ||
        env->shared->settings.settle_ms == 0)
        return false;
    return replacement->range_count > 0 ||
           !staging_is_settling(env->staging, replacement->originals[0]);
}

static void enqueue(struct replacements *waiting, struct replacement *replacement)
{
    mutex_lock(&waiting->mutex);
    replacement->written_ms = os_now_ms(replacement->env->os);
    list_append(&waiting->queue, &replacement->link);
    for (size_t i = 0; i < replacement->original_count; i++)
        table_put(&waiting->by_original, replacement->originals[i], replacement);
    mutex_unlock(&waiting->mutex);
}

int replacements_submit(struct replacements *waiting, struct replacement *replacement,
                        struct error *err)
{
    struct staging *staging = replacement->env->staging;
    struct slots missing;
    bool waits;
    int rc;

    staging_begin_record(staging);
    waits = must_wait(replacement);
    rc = waits ? confirm(replacement, &missing, err) : take_over(replacement, err);
    staging_end_record(staging);
    if (waits && rc == 0) {
        enqueue(waiting, replacement);
        return -EINPROGRESS;
    }
    replacement_free(replacement);
    return rc;
}

struct replacement *replacements_take_due(struct replacements *waiting)
{
    struct replacement *due = NULL;

    mutex_lock(&waiting->mutex);
    if (!list_is_empty(&waiting->queue))
        due = CONTAINER_OF(waiting->queue.next, struct replacement, link);
    if (due && os_now_ms(due->env->os) - due->written_ms < due->env->shared->settings.settle_ms)
        due = NULL;
    if (due)
        list_remove(&due->link);
    for (size_t i = 0; due && i < due->original_count; i++)
        table_remove(&waiting->by_original, due->originals[i]);
    mutex_unlock(&waiting->mutex);
    return due;
}

/* Leaves in the result only the fragments that the nodes show again, whole. */
static int read_back(struct replacement *replacement, const struct cancel *cancel,
                     struct error *err)
{
    const struct repair_env *env = replacement->env;
    struct meta_object record = upload_describe(&replacement->upload, 0);
    struct object_io io = volume_io(env->shared, cancel);
    struct verify_result shown = { 0 };
    struct placement *placement;
    int rc = cluster_place(env->cluster, &record, &placement, err);

    if (rc < 0)
        return rc;
    rc = object_verify(env->shared->store, placement, &replacement->upload.object,
                       &replacement->upload.result.written, &shown, &io, err);
    cluster_unplace(placement);
    replacement->upload.result = (struct write_result){ .written = shown.sound };
    return rc;
}

int replacement_conclude(struct replacement *replacement, const struct cancel *cancel,
                         struct error *err)
{
    struct staging *staging = replacement->env->staging;
    int rc = read_back(replacement, cancel, err);

    staging_begin_record(staging);
    if (rc == 0)
        rc = take_over(replacement, err);
    staging_end_record(staging);
    if (rc == -EHOSTUNREACH)
        error_format(err, rc,
                     "only %u of %u nodes show the new copy again after settle_time, so the old "
                     "one stays in use; see 'liquidctl node list TARGET'",
                     slots_count(&replacement->upload.result.written),
                     replacement->upload.placement->code.n);
    replacement_free(replacement);
    return rc;
}

bool replacements_have(struct replacements *waiting, uint64_t original)
{
    bool found;

    mutex_lock(&waiting->mutex);
    found = table_get(&waiting->by_original, original) != NULL;
    mutex_unlock(&waiting->mutex);
    return found;
}

size_t replacements_count(struct replacements *waiting)
{
    size_t count;

    mutex_lock(&waiting->mutex);
    count = waiting->by_original.count;
    mutex_unlock(&waiting->mutex);
    return count;
}

bool replacements_are_full(struct replacements *waiting)
{
    return replacements_count(waiting) >= WAITING_ORIGINALS_MAX;
}

void replacements_init(struct os *os, struct replacements *waiting)
{
    *waiting = (struct replacements){ 0 };
    mutex_init(&waiting->mutex, os, RANK_LEAF);
    list_init(&waiting->queue);
}

void replacements_destroy(struct replacements *waiting)
{
    LIST_FOR_EACH (link, &waiting->queue)
        replacement_free(CONTAINER_OF(link, struct replacement, link));
    table_free(&waiting->by_original);
    mutex_destroy(&waiting->mutex);
}
