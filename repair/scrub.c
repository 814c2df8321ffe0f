#include "repair/scrub.h"

#include "repair/task.h"

static struct slots slots_that_are_up(const struct repair_env *env, uint32_t number)
{
    size_t count;
    struct group_state *groups = cluster_groups(env->cluster, &count);
    const struct group_state *group = cluster_find_group(groups, count, number);
    struct slots up = { 0 };

    for (uint32_t slot = 0; group && slot < group->code.n; slot++)
        if (!slots_has(&group->down, slot))
            slots_add(&up, slot);
    cluster_groups_free(groups, count);
    return up;
}

static uint32_t source_fragments(const struct repair_env *env, uint32_t number)
{
    size_t count;
    struct group_state *groups = cluster_groups(env->cluster, &count);
    const struct group_state *group = cluster_find_group(groups, count, number);
    uint32_t k = group ? group->code.k : 0;

    cluster_groups_free(groups, count);
    return k;
}

/* Counts as failed the fragments that did not come in time, and not those that were withheld. */
static int verify(const struct repair_env *env, const struct meta_object *record,
                  struct placement *placement, const struct slots *wanted,
                  struct verify_result *result, struct object_io *io, struct error *err)
{
    struct object object = object_from_record(record);
    struct slots missing = { 0 };
    int rc = object_verify(env->shared->store, placement, &object, wanted, result, io, err);

    if (rc < 0)
        return task_unless_vanished(env, record, rc, err);
    rc = task_missing_now(env, record, &missing, err);
    result->failed = *wanted;
    slots_remove_all(&result->failed, &result->sound);
    slots_remove_all(&result->failed, &result->corrupt);
    slots_remove_all(&result->failed, &result->absent);
    slots_remove_all(&result->failed, &result->withheld);
    slots_remove_all(&result->failed, &missing);
    return rc;
}

/* Leaves in `slots` only those whose node proves to be well. Returns whether there are any. */
static bool keep_answering(const struct repair_env *env, uint32_t group, struct slots *slots,
                           const struct cancel *cancel)
{
    struct slots down = *slots, up;

    if (slots_count(slots) == 0 || cluster_test_io(env->cluster, cancel) < 0)
        return false;
    up = slots_that_are_up(env, group);
    slots_remove_all(&down, &up);
    slots_remove_all(slots, &down);
    return slots_count(slots) > 0;
}

/* One at a time, so that none is given up only for being slower than the others. */
static int verify_again(const struct repair_env *env, const struct meta_object *record,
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
        rc = verify(env, record, placement, &one, &again, io, err);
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
static int judge_failures(const struct repair_env *env, const struct meta_object *record,
                          struct placement *placement, struct verify_result *result,
                          struct object_io *io, struct error *err)
{
    int rc;

    if (!keep_answering(env, record->group, &result->failed, io->cancel) ||
        slots_count(&result->sound) + slots_count(&result->corrupt) < placement->code.k)
        return 0;
    rc = verify_again(env, record, placement, result, io, err);
    if (rc < 0 || slots_count(&result->sound) < placement->code.k ||
        !keep_answering(env, record->group, &result->failed, io->cancel))
        return rc;

    for (uint32_t slot = 0; slot < placement->code.n; slot++)
        if (slots_has(&result->failed, slot))
            meta_fragment_lost(env->meta, &record->name, slot, true);
    slots_add_all(&result->corrupt, &result->failed);
    result->failed = (struct slots){ 0 };
    event_post(&env->shared->events, EVENT_FRAGMENTS_MISSING);
    return 0;
}

int scrub_object(const struct repair_env *env, const struct meta_object *record,
                 struct verify_result *result, struct object_io *io, struct error *err)
{
    /* Also those on record as missing: one that was cut short or is bad may hold good symbols. */
    struct slots wanted = slots_that_are_up(env, record->group);
    struct placement *placement;
    int rc = cluster_place(env->cluster, record, &placement, err);

    if (rc < 0)
        return task_unless_vanished(env, record, rc, err);
    rc = verify(env, record, placement, &wanted, result, io, err);
    if (rc == 0)
        rc = judge_failures(env, record, placement, result, io, err);
    cluster_unplace(placement);
    return rc;
}

/* Of the fragments that were absent, only those that the record had as present are a finding. */
struct scrub_findings scrub_and_note(const struct repair_env *env, const struct meta_object *record,
                                     struct object_io *io)
{
    struct scrub_findings found = { 0 };
    struct verify_result result = { 0 };
    struct slots missing = { 0 };
    struct error err;
    int rc = task_missing_now(env, record, &missing, &err);

    if (rc == 0)
        rc = scrub_object(env, record, &result, io, &err);
    totals_add_scrubbed(env, io->read_bytes);
    if (rc == -ESTALE)
        return found;
    slots_remove_all(&result.absent, &missing);
    found.objects = 1;
    found.read_bytes = io->read_bytes;
    found.bad_fragments = slots_count(&result.corrupt) + slots_count(&result.absent);
    if (rc < 0 || slots_count(&result.sound) == 0 || slots_count(&result.failed) > 0) {
        found.unverified_objects = 1;
        return found;
    }
    found.unreadable_objects = result.weakest_block < source_fragments(env, record->group);
    meta_object_scrubbed(env->meta, &record->name, volume_time_ms(env->shared));
    return found;
}
