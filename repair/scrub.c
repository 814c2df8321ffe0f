#include "repair/scrub.h"

#include <inttypes.h>

#include "cluster/cluster.h"
#include "repair/internal.h"
#include "repair/repairer.h"
#include "repair/replacement.h"
#include "staging/staging.h"
#include "util/trace.h"

static int vanished(const struct meta_object *record, struct error *err)
{
    return error_set(err, -ESTALE, "object %" PRIu64 " was dropped or moved", record->id);
}

/* What the object lacks now, if it still has the name that `record` knows. */
static int missing_now(struct repairer *repairer, const struct meta_object *record,
                       struct slots *missing, struct error *err)
{
    struct meta_object now;
    struct cohort cohort;
    int rc;

    meta_lock(repairer->meta);
    rc = meta_object_get(repairer->meta, record->id, &now);
    if (rc == 0)
        rc = id_equal(&now.name, &record->name)
                 ? meta_cohort_get(repairer->meta, now.cohort, &cohort)
                 : -ENOENT;
    meta_unlock(repairer->meta);
    if (rc == 0)
        *missing = cohort.missing;
    return rc == -ENOENT ? vanished(record, err) : meta_explain(repairer->meta, rc, err);
}

/* An object that is collected under a reader looks damaged, but is only gone. */
static int unless_vanished(struct repairer *repairer, const struct meta_object *record, int rc,
                           struct error *err)
{
    struct slots missing;

    if (rc < 0 && missing_now(repairer, record, &missing, NULL) == -ESTALE)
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

static int record_repair(struct repairer *repairer, const struct meta_object *record,
                         struct placement *placement, struct write_result *result,
                         struct error *err)
{
    struct slots *written = &result->written;
    struct garbage late = { .name = record->name,
                            .group = record->group,
                            .fragment_bytes = record->fragment_bytes };
    struct slots missing;
    int rc;

    meta_lock(repairer->meta);
    cluster_confirm(placement, written, &missing, NULL);
    rc = meta_object_repaired(repairer->meta, &record->name, written,
                              volume_time_ms(repairer->shared));
    /* The collector may already have been to these nodes. */
    if (rc == -ENOENT)
        meta_garbage_put(repairer->meta, &late);
    else if (rc == 0 && slots_count(&result->unsettled) > 0)
        staging_settle(repairer->staging, record->id, &result->unsettled);
    meta_unlock(repairer->meta);
    return rc == -ENOENT ? vanished(record, err) : meta_explain(repairer->meta, rc, err);
}

static int rebuild(struct repairer *repairer, const struct meta_object *record,
                   struct placement *placement, struct object_io *io, struct error *err)
{
    struct object object = object_from_record(record);
    struct write_result result = { 0 };
    struct slots missing = { 0 }, wanted;
    int rc = missing_now(repairer, record, &missing, err);

    if (rc < 0)
        return rc;
    wanted = writable_among(placement, &missing);
    if (slots_count(&wanted) == 0)
        return error_set(err, -ENODATA, "no node that is up and has room lacks a fragment");
    rc = object_repair(repairer->shared->store, placement, &object, &wanted, &result, io, err);
    if (rc < 0)
        return unless_vanished(repairer, record, rc, err);
    if (slots_count(&result.written) == 0)
        return error_set(err, result.full_nodes ? -ENOSPC : -EHOSTUNREACH,
                         "no node took its fragment; see liquidctl node list");
    return record_repair(repairer, record, placement, &result, err);
}

int mend_repair(struct repairer *repairer, const struct meta_object *record, struct object_io *io,
                struct error *err)
{
    struct placement *placement;
    int rc = cluster_place(repairer->cluster, record, &placement, err);

    if (rc < 0)
        return unless_vanished(repairer, record, rc, err);
    trace_begin("repair", record->id);
    rc = trace_end("repair", record->id, rebuild(repairer, record, placement, io, err));
    cluster_unplace(placement);
    return rc;
}

static int copy_over(struct replacement *move, const struct meta_object *record,
                     struct object_io *io, struct error *err)
{
    struct object object = object_from_record(record);
    struct placement *from;
    int rc = cluster_place(move->repairer->cluster, record, &from, err);

    if (rc < 0)
        return rc;
    rc = replacement_add(move, record->id, err);
    if (rc == 0)
        rc = replacement_name(move, object.packed_bytes, err);
    if (rc == 0)
        rc = object_copy(move->repairer->shared->store, from, &object, move->to,
                         move->min_fragments, &move->copy, &move->result, io, err);
    cluster_unplace(from);
    return rc;
}

int mend_move(struct repairer *repairer, const struct meta_object *record, struct object_io *io,
              struct error *err)
{
    struct replacement *move = NULL;
    int rc = replacement_new(repairer, record->class, &move, err);

    if (rc == 0) {
        trace_begin("move", record->id);
        rc = trace_end("move", record->id, copy_over(move, record, io, err));
    }
    if (rc < 0) {
        replacement_free(move);
        return unless_vanished(repairer, record, rc, err);
    }
    rc = replacements_submit(repairer_moves(repairer), move, err);
    return MIN(rc, 0);
}

static struct slots slots_that_are_up(struct repairer *repairer, uint32_t number)
{
    size_t count;
    struct group_state *groups = cluster_groups(repairer->cluster, &count);
    const struct group_state *group = cluster_find_group(groups, count, number);
    struct slots up = { 0 };

    for (uint32_t slot = 0; group && slot < group->code.n; slot++)
        if (!slots_has(&group->down, slot))
            slots_add(&up, slot);
    cluster_groups_free(groups, count);
    return up;
}

/* Counts as failed the fragments that did not come in time, and not those that were withheld. */
static int verify(struct repairer *repairer, const struct meta_object *record,
                  struct placement *placement, const struct slots *wanted,
                  struct verify_result *result, struct object_io *io, struct error *err)
{
    struct object object = object_from_record(record);
    struct slots missing = { 0 };
    int rc = object_verify(repairer->shared->store, placement, &object, wanted, result, io, err);

    if (rc < 0)
        return unless_vanished(repairer, record, rc, err);
    rc = missing_now(repairer, record, &missing, err);
    result->failed = *wanted;
    slots_remove_all(&result->failed, &result->sound);
    slots_remove_all(&result->failed, &result->corrupt);
    slots_remove_all(&result->failed, &result->absent);
    slots_remove_all(&result->failed, &result->withheld);
    slots_remove_all(&result->failed, &missing);
    return rc;
}

/* Leaves in `slots` only those whose node proves to be well. Returns whether there are any. */
static bool keep_answering(struct repairer *repairer, uint32_t group, struct slots *slots,
                           const struct cancel *cancel)
{
    struct slots down = *slots, up;

    if (slots_count(slots) == 0 || cluster_examine(repairer->cluster, cancel) < 0)
        return false;
    up = slots_that_are_up(repairer, group);
    slots_remove_all(&down, &up);
    slots_remove_all(slots, &down);
    return slots_count(slots) > 0;
}

/* One at a time, so that none is given up only for being slower than the others. */
static int verify_again(struct repairer *repairer, const struct meta_object *record,
                        struct placement *placement, struct verify_result *result,
                        struct object_io *io, struct error *err)
{
    for (uint32_t slot = 0; slot < placement->code.n; slot++) {
        struct slots one = { 0 };
        struct verify_result again;
        int rc;

        if (!slots_has(&result->failed, slot))
            continue;
        slots_add(&one, slot);
        rc = verify(repairer, record, placement, &one, &again, io, err);
        if (rc < 0)
            return rc;
        slots_add_all(&result->sound, &again.sound);
        slots_add_all(&result->corrupt, &again.corrupt);
        if (slots_count(&again.failed) == 0)
            slots_remove(&result->failed, slot);
    }
    return 0;
}

/* A sector that a disk cannot read shows as a request that fails or hangs, never as a wrong tag. So
 * a fragment is bad if that happens twice on a node that is well; unless so many fail that it is
 * an outage. */
static int judge_failures(struct repairer *repairer, const struct meta_object *record,
                          struct placement *placement, struct verify_result *result,
                          struct object_io *io, struct error *err)
{
    int rc;

    if (!keep_answering(repairer, record->group, &result->failed, io->cancel) ||
        slots_count(&result->sound) + slots_count(&result->corrupt) < placement->code.k)
        return 0;
    rc = verify_again(repairer, record, placement, result, io, err);
    if (rc < 0 || slots_count(&result->sound) < placement->code.k ||
        !keep_answering(repairer, record->group, &result->failed, io->cancel))
        return rc;

    for (uint32_t slot = 0; slot < placement->code.n; slot++)
        if (slots_has(&result->failed, slot))
            meta_fragment_lost(repairer->meta, &record->name, slot, true);
    slots_add_all(&result->corrupt, &result->failed);
    result->failed = (struct slots){ 0 };
    repairer_wake(repairer);
    return 0;
}

int repairer_scrub(struct repairer *repairer, const struct meta_object *record,
                   struct verify_result *result, struct object_io *io, struct error *err)
{
    /* Also those on record as missing: one that was cut short or is bad may hold good symbols. */
    struct slots wanted = slots_that_are_up(repairer, record->group);
    struct placement *placement;
    int rc = cluster_place(repairer->cluster, record, &placement, err);

    if (rc < 0)
        return unless_vanished(repairer, record, rc, err);
    rc = verify(repairer, record, placement, &wanted, result, io, err);
    if (rc == 0)
        rc = judge_failures(repairer, record, placement, result, io, err);
    cluster_unplace(placement);
    return rc;
}
