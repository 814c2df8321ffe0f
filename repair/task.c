#include "repair/task.h"

#include <inttypes.h>

#include "staging/staging.h"
#include "util/trace.h"

#define NOTE_OBJECTS "repair.objects"
#define NOTE_READ "repair.read_bytes"
#define NOTE_WRITTEN "repair.written_bytes"
#define NOTE_SCRUBBED "repair.scrubbed_bytes"

void totals_add_scrubbed(const struct repair_env *env, uint64_t bytes)
{
    meta_number_add(env->meta, NOTE_SCRUBBED, bytes);
}

struct repair_totals totals_get(const struct repair_env *env)
{
    int64_t objects = 0, read = 0, written = 0, scrubbed = 0;

    meta_number_get(env->meta, NOTE_OBJECTS, &objects);
    meta_number_get(env->meta, NOTE_READ, &read);
    meta_number_get(env->meta, NOTE_WRITTEN, &written);
    meta_number_get(env->meta, NOTE_SCRUBBED, &scrubbed);
    return (struct repair_totals){ (uint64_t)objects, (uint64_t)read, (uint64_t)written,
                                   (uint64_t)scrubbed };
}

static int vanished(const struct meta_object *record, struct error *err)
{
    return error_set(err, -ESTALE, "object %" PRIu64 " was dropped or moved", record->id);
}

int task_missing_now(const struct repair_env *env, const struct meta_object *record,
                     struct slots *missing, struct error *err)
{
    struct meta_object now;
    int rc = meta_object_missing(env->meta, record->id, &now, missing);

    if (rc == -ENOENT || (rc == 0 && !id_equal(&now.name, &record->name)))
        return vanished(record, err);
    return meta_explain(env->meta, rc, err);
}

int task_unless_vanished(const struct repair_env *env, const struct meta_object *record, int rc,
                         struct error *err)
{
    struct slots missing;

    if (rc < 0 && task_missing_now(env, record, &missing, NULL) == -ESTALE)
        return vanished(record, err);
    return rc;
}

static struct slots writable_among(struct placement *placement, const struct slots *slots)
{
    struct slots writable = { 0 };

    for (uint32_t slot = 0; slot < placement->code.n; slot++)
        if (slots_has(slots, slot) && placement->target(placement, slot).quality == ROUTE_GOOD)
            slots_add(&writable, slot);
    return writable;
}

static int record_repair(const struct repair_env *env, const struct meta_object *record,
                         struct placement *placement, struct write_result *result,
                         struct error *err)
{
    struct slots *written = &result->written;
    struct garbage late = { .name = record->name,
                            .group = record->group,
                            .fragment_bytes = record->fragment_bytes };
    struct slots missing;
    int rc;

    staging_begin_record(env->staging);
    cluster_confirm(placement, written, &missing, NULL);
    rc = meta_object_repaired(env->meta, &record->name, written, volume_time_ms(env->shared));
    /* The collector may already have been to these nodes. */
    if (rc == -ENOENT)
        meta_garbage_put(env->meta, &late);
    else if (rc == 0)
        staging_add_unsettled(env->staging, record->id, &result->unsettled);
    staging_end_record(env->staging);
    return rc == -ENOENT ? vanished(record, err) : meta_explain(env->meta, rc, err);
}

static int rebuild(const struct repair_env *env, const struct meta_object *record,
                   struct placement *placement, struct object_io *io, struct error *err)
{
    struct object object = object_from_record(record);
    struct write_result result = { 0 };
    struct slots missing = { 0 }, wanted;
    int rc = task_missing_now(env, record, &missing, err);

    if (rc < 0)
        return rc;
    wanted = writable_among(placement, &missing);
    if (slots_count(&wanted) == 0)
        return error_set(err, -ENODATA, "no node that is up and has room lacks a fragment");
    rc = object_repair(env->shared->store, placement, &object, &wanted, &result, io, err);
    if (rc < 0)
        return task_unless_vanished(env, record, rc, err);
    if (slots_count(&result.written) == 0)
        return error_set(err, result.full_nodes ? -ENOSPC : -EHOSTUNREACH,
                         "no node took its fragment; see 'liquidctl node list TARGET'");
    return record_repair(env, record, placement, &result, err);
}

/* Rebuilds the missing fragments that have a live node to go to. -ENODATA if there are none. */
static int repair_object(const struct repair_env *env, const struct meta_object *record,
                         struct object_io *io, struct error *err)
{
    struct placement *placement;
    int rc = cluster_place(env->cluster, record, &placement, err);

    if (rc < 0)
        return task_unless_vanished(env, record, rc, err);
    trace_begin("repair", record->id);
    rc = trace_end("repair", record->id, rebuild(env, record, placement, io, err));
    cluster_unplace(placement);
    return rc;
}

/* Under one lock, so that no two moves count on the same room. */
static int take_room(struct replacement *move, const struct meta_object *record, struct error *err)
{
    const struct repair_env *env = move->env;
    int rc;

    cluster_lock_membership(env->cluster);
    rc = staging_admit_move(env->staging, record, err);
    if (rc == 0)
        rc = upload_name(&move->upload, record->packed_bytes, err);
    cluster_unlock_membership(env->cluster);
    return rc;
}

void task_make_room(const struct repair_env *env, const struct cancel *cancel)
{
    struct error ignored;

    event_wait(&env->shared->events, EVENT_MOVE_LACKS_ROOM, cancel, &ignored);
    cluster_probe(env->cluster, cancel);
}

static int copy_over(struct replacement *move, const struct meta_object *record,
                     struct object_io *io, struct error *err)
{
    struct object object = object_from_record(record);
    struct upload *to = &move->upload;
    struct placement *from;
    int rc = cluster_place(move->env->cluster, record, &from, err);

    if (rc < 0)
        return rc;
    rc = replacement_add(move, record->id, err);
    if (rc == 0)
        rc = take_room(move, record, err);
    if (rc == 0)
        rc = object_copy(move->env->shared->store, from, &object, to->placement,
                         to->options.min_fragments, &to->object, &to->result, io, err);
    cluster_unplace(from);
    return rc;
}

/* Writes it to a current group under a new name, unless it would be less safe there. -EINPROGRESS
 * if the copy has yet to settle. */
static int move_object(const struct repair_env *env, struct replacements *moves,
                       const struct meta_object *record, struct object_io *io, struct error *err)
{
    struct replacement *move = NULL;
    int rc = replacement_new(env, record->class, &move, err);

    if (rc == 0) {
        trace_begin("move", record->id);
        rc = trace_end("move", record->id, copy_over(move, record, io, err));
    }
    if (rc < 0) {
        replacement_free(move);
        return task_unless_vanished(env, record, rc, err);
    }
    rc = replacements_submit(moves, move, err);
    return MIN(rc, 0);
}

/* An object that cannot move yet is repaired where it is, unless that would take the room which the
 * moves need. */
static int move_or_repair(const struct repair_env *env, struct replacements *moves,
                          const struct repair_task *task, struct repair_tally *tally,
                          struct object_io *io, struct error *err)
{
    const struct meta_object *object = &task->object;
    int rc = move_object(env, moves, object, io, err);

    if (rc == -ENOSPC && !task->last_try)
        rc = -EAGAIN;
    if (rc == 0)
        tally->moved++;
    else if (rc != -EINTR && rc != -ESTALE && rc != -EINPROGRESS &&
             (rc != -EAGAIN || cluster_space(env->cluster).repairs_fit) &&
             repair_object(env, object, io, NULL) == 0)
        tally->repaired++;
    return rc;
}

int task_run(const struct repair_env *env, struct replacements *moves,
             const struct repair_task *task, struct object_io *io, struct repair_tally *tally)
{
    struct error err;
    int rc;

    if (task->work == WORK_MOVE)
        rc = move_or_repair(env, moves, task, tally, io, &err);
    else if ((rc = repair_object(env, &task->object, io, &err)) == 0)
        tally->repaired++;
    tally->read_bytes += io->read_bytes;
    tally->written_bytes += io->written_bytes;
    meta_number_add(env->meta, NOTE_OBJECTS, rc == 0);
    meta_number_add(env->meta, NOTE_READ, io->read_bytes);
    meta_number_add(env->meta, NOTE_WRITTEN, io->written_bytes);
    if (rc == -EINPROGRESS)
        return 0;
    if (rc < 0 && rc != -EINTR && rc != -ESTALE && rc != -ENODATA && rc != -EAGAIN) {
        tally->failed++;
        tally->failure = err;
        error_prefix(&tally->failure, "cannot %s object %s",
                     task->work == WORK_MOVE ? "move" : "repair", id_hex(&task->object.name).text);
    }
    return rc;
}

int task_conclude_move(const struct repair_env *env, struct replacements *moves, uint64_t *object,
                       const struct cancel *cancel, struct repair_tally *tally)
{
    struct replacement *move = cancelled(cancel) ? NULL : replacements_take_due(moves);
    struct error err;
    int rc;

    if (!move)
        return -EAGAIN;
    *object = move->originals[0];
    rc = replacement_conclude(move, cancel, &err);
    if (rc >= 0) {
        tally->moved++;
        meta_number_add(env->meta, NOTE_OBJECTS, 1);
    } else if (rc != -EINTR && rc != -ESTALE) {
        tally->failed++;
        tally->failure = err;
        error_prefix(&tally->failure, "cannot move an object");
    }
    return MIN(rc, 0);
}
