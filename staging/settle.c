#include "staging/settle.h"

#include "cluster/counting.h"
#include "policy/layout.h"
#include "staging/staged.h"
#include "state/clock.h"
#include "util/log.h"
#include "util/mem.h"

#define NOTE_SETTLING "staging.settling"

/* Times are volume times. */
struct settling {
    struct list link;
    uint64_t object;
    struct slots slots; /* empty for all */
    int64_t since_ms, written_ms, retry_ms;
    uint64_t version;
};

enum settle_result {
    SETTLED,
    UNDECIDED,
    LOST,
};

static struct settling *find_or_add(struct staging *staging, uint64_t object, int64_t now_ms)
{
    struct settling *entry = table_get(&staging->settling_by_id, object);

    if (!entry) {
        entry = xcalloc(1, sizeof(*entry));
        entry->object = object;
        entry->since_ms = now_ms;
        list_append(&staging->settling, &entry->link);
        table_put(&staging->settling_by_id, object, entry);
    }
    return entry;
}

void staging_add_unsettled(struct staging *staging, uint64_t object, const struct slots *unsettled)
{
    struct settling *entry;
    struct staged *copy;
    bool is_new;

    if (slots_count(unsettled) == 0 || staging->shared->settings.settle_ms == 0)
        return;
    mutex_lock(&staging->mutex);
    is_new = !settle_is_pending(staging, object);
    entry = find_or_add(staging, object, volume_time_ms(staging->shared));
    if (is_new || slots_count(&entry->slots) > 0)
        slots_add_all(&entry->slots, unsettled);
    entry->written_ms = volume_time_ms(staging->shared);
    entry->version = ++staging->settling_version;
    copy = table_get(&staging->by_id, object);
    if (copy)
        copy->settled = false;
    mutex_unlock(&staging->mutex);
}

/* `copy` may be NULL. Needs the mutex. */
static bool can_upload_again(const struct staged *copy)
{
    return copy && copy->state == STAGED_STORED && !copy->settled && !copy->damaged;
}

bool staging_is_settling(struct staging *staging, uint64_t object)
{
    bool settling;

    mutex_lock(&staging->mutex);
    settling = can_upload_again(table_get(&staging->by_id, object));
    mutex_unlock(&staging->mutex);
    return settling;
}

bool settle_is_pending(const struct staging *staging, uint64_t object)
{
    return table_get(&staging->settling_by_id, object) != NULL;
}

static void remove_entry(struct staging *staging, uint64_t object)
{
    struct settling *entry = table_remove(&staging->settling_by_id, object);

    if (entry) {
        list_remove(&entry->link);
        free(entry);
        staging->settling_version++;
    }
}

/* The append lock keeps this from falling between a record and its staging_add_unsettled(). */
int64_t staging_settled_until(struct staging *staging)
{
    int64_t until_ms = INT64_MAX;

    mutex_lock(&staging->append_lock);
    mutex_lock(&staging->mutex);
    if (!list_is_empty(&staging->settling))
        until_ms = CONTAINER_OF(staging->settling.next, struct settling, link)->since_ms;
    mutex_unlock(&staging->mutex);
    mutex_unlock(&staging->append_lock);
    return until_ms;
}

int settle_load(struct staging *staging, struct error *err)
{
    struct meta *meta = staging->meta;
    struct buffer note = { 0 };
    int rc = meta_note_get(meta, NOTE_SETTLING, &note);
    struct cursor cursor = cursor_over(note.data, note.size);

    while (rc == 0 && cursor.left > 0 && !cursor.failed) {
        uint64_t object = cursor_varint(&cursor);
        struct settling *entry = find_or_add(staging, object, (int64_t)cursor_u64(&cursor));

        entry->written_ms = (int64_t)cursor_u64(&cursor);
    }
    buffer_free(&note);
    return rc == -ENOENT ? 0 : meta_explain(meta, rc, err);
}

int settle_save(struct staging *staging)
{
    struct buffer note = { 0 };
    int rc = 0;
    bool changed;

    mutex_lock(&staging->mutex);
    changed = staging->settling_saved != staging->settling_version;
    staging->settling_saved = staging->settling_version;
    for (struct list *link = staging->settling.next; changed && link != &staging->settling;
         link = link->next) {
        const struct settling *entry = CONTAINER_OF(link, struct settling, link);

        buffer_put_varint(&note, entry->object);
        buffer_put_u64(&note, (uint64_t)entry->since_ms);
        buffer_put_u64(&note, (uint64_t)entry->written_ms);
    }
    mutex_unlock(&staging->mutex);
    if (changed)
        rc = meta_note_put(staging->meta, NOTE_SETTLING, note.data, note.size);
    buffer_free(&note);
    return rc == -ENOENT ? 0 : rc;
}

void settle_free(struct staging *staging)
{
    LIST_FOR_EACH (link, &staging->settling)
        free(CONTAINER_OF(link, struct settling, link));
    table_free(&staging->settling_by_id);
}

static bool counts_as_stored(struct staging *staging, uint32_t number, const struct slots *missing)
{
    size_t count;
    struct group_state *groups = cluster_groups(staging->cluster, &count);
    const struct group_state *group = cluster_find_group(groups, count, number);
    bool stored = group && group_is_stored(group, missing);

    cluster_groups_free(groups, count);
    return stored;
}

/* `doubted` are the fragments that were asked for and not shown whole. */
static enum settle_result judge(struct staging *staging, const struct meta_object *record,
                                const struct code *code, const struct slots *missing,
                                const struct slots *doubted, const struct verify_result *result)
{
    struct slots unshown = *missing, lost = *missing;

    slots_add_all(&unshown, doubted);
    slots_add_all(&lost, &result->absent);
    slots_add_all(&lost, &result->corrupt);
    if (!counts_as_stored(staging, record->group, &unshown))
        return counts_as_stored(staging, record->group, &lost) ? UNDECIDED : LOST;
    for (uint32_t slot = 0; slot < code->n; slot++)
        if (slots_has(doubted, slot))
            meta_fragment_lost(staging->meta, &record->name, slot,
                               slots_has(&result->corrupt, slot));
    return SETTLED;
}

static enum settle_result verify(struct staging *staging, const struct settling *entry,
                                 const struct cancel *cancel, struct error *err)
{
    struct object_io io = volume_io(staging->shared, cancel);
    struct verify_result result = { 0 };
    struct slots wanted = { 0 }, missing;
    struct placement *placement;
    struct meta_object record;
    struct object object;
    enum settle_result verdict = UNDECIDED;
    int rc = meta_object_missing(staging->meta, entry->object, &record, &missing);

    if (rc == -ENOENT || (rc == 0 && record.state != OBJECT_STORED))
        return SETTLED;
    if (meta_explain(staging->meta, rc, err) < 0 ||
        cluster_place(staging->cluster, &record, &placement, err) < 0)
        return UNDECIDED;
    /* The object may have moved to a narrower group since. */
    for (uint32_t slot = 0, all = slots_count(&entry->slots) == 0; slot < placement->code.n; slot++)
        if (all || slots_has(&entry->slots, slot))
            slots_add(&wanted, slot);
    slots_remove_all(&wanted, &missing);
    object = object_from_record(&record);
    if (object_verify(staging->shared->store, placement, &object, &wanted, &result, &io, err) ==
        0) {
        slots_remove_all(&wanted, &result.sound);
        verdict = judge(staging, &record, &placement->code, &missing, &wanted, &result);
        error_format(err, -EHOSTUNREACH,
                     "too few nodes show object %" PRIu64
                     " again after settle_time; 'liquidctl node list TARGET' shows which are down",
                     record.id);
    }
    cluster_unplace(placement);
    return verdict;
}

static bool take_due(struct staging *staging, struct settling *out)
{
    int64_t now_ms = volume_time_ms(staging->shared);
    int64_t written_by_ms = now_ms - staging->shared->settings.settle_ms;
    bool found = false;

    if (volume_time_certain_ms(staging->shared) > written_by_ms)
        return false;
    mutex_lock(&staging->mutex);
    LIST_FOR_EACH (link, &staging->settling) {
        struct settling *entry = CONTAINER_OF(link, struct settling, link);

        if (entry->since_ms > written_by_ms)
            break;
        found = entry->written_ms <= written_by_ms && entry->retry_ms <= now_ms;
        if (found) {
            entry->retry_ms = now_ms + MAX(staging->shared->settings.settle_ms / 2, SECOND_MS);
            *out = *entry;
            break;
        }
    }
    mutex_unlock(&staging->mutex);
    return found;
}

/* An object that the nodes have lost goes up again from its staged copy. Without one, it is the
 * repairer's, and deletions wait for that. */
static void conclude(struct staging *staging, const struct settling *checked,
                     enum settle_result verdict)
{
    struct settling *entry;
    struct staged *copy;
    bool current;

    mutex_lock(&staging->append_lock);
    mutex_lock(&staging->mutex);
    entry = table_get(&staging->settling_by_id, checked->object);
    copy = table_get(&staging->by_id, checked->object);
    current = entry && entry->version == checked->version;
    if (current && verdict == SETTLED) {
        remove_entry(staging, checked->object);
        if (copy && copy->state == STAGED_STORED)
            copy->settled = true;
        /* The last commit may know it under a name that the nodes have lost. */
        if (copy && checked->written_ms > checked->since_ms)
            staging->commit_wanted = true;
        /* With nothing to upload, nothing else would end a stall that this check began. */
        if (staging->bytes[STAGED_SEALED] == 0)
            staging->stalled_ms = staging->retry_ms = 0;
    }
    current = current && verdict == LOST && can_upload_again(copy);
    mutex_unlock(&staging->mutex);
    if (current) {
        log_warning("nodes have lost object %" PRIu64 " before syncing it; uploading it again",
                    checked->object);
        staged_set_state(staging, copy, STAGED_SEALED);
        uploads_wake(staging);
    }
    mutex_unlock(&staging->append_lock);
}

void settle_check_due(struct staging *staging, const struct cancel *cancel)
{
    struct settling entry;
    struct error err;

    while (!cancelled(cancel) && take_due(staging, &entry)) {
        enum settle_result verdict = verify(staging, &entry, cancel, &err);

        if (verdict == UNDECIDED) {
            if (err.code != -EINTR)
                uploads_set_stalled(staging, &err);
            return;
        }
        conclude(staging, &entry, verdict);
        if (verdict == LOST)
            event_post(&staging->shared->events, EVENT_FRAGMENTS_MISSING);
    }
}
