#include "repair/task.h"

#include "repair/internal.h"
#include "repair/replacement.h"
#include "repair/scrub.h"

#define NOTE_OBJECTS "repair.objects"
#define NOTE_READ "repair.read_bytes"
#define NOTE_WRITTEN "repair.written_bytes"
#define NOTE_SCRUBBED "repair.scrubbed_bytes"

static void total_add(struct meta *meta, const char *key, uint64_t amount)
{
    int64_t value = 0;

    meta_lock(meta);
    if (amount > 0 && meta_number_get(meta, key, &value) == 0)
        meta_number_put(meta, key, value + (int64_t)amount);
    meta_unlock(meta);
}

static uint64_t total_get(struct meta *meta, const char *key)
{
    int64_t value = 0;

    meta_number_get(meta, key, &value);
    return (uint64_t)value;
}

void totals_add_scrubbed(struct repairer *repairer, uint64_t bytes)
{
    total_add(repairer->meta, NOTE_SCRUBBED, bytes);
}

struct repair_totals totals_get(struct repairer *repairer)
{
    return (struct repair_totals){
        .objects = total_get(repairer->meta, NOTE_OBJECTS),
        .read_bytes = total_get(repairer->meta, NOTE_READ),
        .written_bytes = total_get(repairer->meta, NOTE_WRITTEN),
        .scrubbed_bytes = total_get(repairer->meta, NOTE_SCRUBBED),
    };
}

/* An object that cannot move yet is repaired where it is. */
static int move_or_repair(struct repairer *repairer, const struct meta_object *object,
                          struct repair_tally *tally, struct object_io *io, struct error *err)
{
    int rc = mend_move(repairer, object, io, err);

    if (rc == 0)
        tally->moved++;
    else if (rc != -EINTR && rc != -ESTALE && rc != -EINPROGRESS &&
             mend_repair(repairer, object, io, NULL) == 0)
        tally->repaired++;
    return rc;
}

int chore_do(struct repairer *repairer, const struct chore *chore, struct object_io *io,
             struct repair_tally *tally)
{
    struct error err;
    int rc;

    if (chore->work == WORK_MOVE)
        rc = move_or_repair(repairer, &chore->object, tally, io, &err);
    else if ((rc = mend_repair(repairer, &chore->object, io, &err)) == 0)
        tally->repaired++;
    tally->read_bytes += io->read_bytes;
    tally->written_bytes += io->written_bytes;
    total_add(repairer->meta, NOTE_OBJECTS, rc == 0);
    total_add(repairer->meta, NOTE_READ, io->read_bytes);
    total_add(repairer->meta, NOTE_WRITTEN, io->written_bytes);
    if (rc == -EINPROGRESS)
        return 0;
    if (rc < 0 && rc != -EINTR && rc != -ESTALE && rc != -ENODATA) {
        tally->failed++;
        tally->failure = err;
        error_prefix(&tally->failure, "cannot %s object %s",
                     chore->work == WORK_MOVE ? "move" : "repair",
                     id_hex(&chore->object.name).text);
    }
    return rc;
}

int chore_conclude_move(struct repairer *repairer, uint64_t *object, const struct cancel *cancel,
                        struct repair_tally *tally)
{
    struct replacement *move =
        cancelled(cancel) ? NULL : replacements_take_due(repairer_moves(repairer));
    struct error err;
    int rc;

    if (!move)
        return -EAGAIN;
    *object = move->originals[0];
    rc = replacement_conclude(move, cancel, &err);
    if (rc >= 0) {
        tally->moved++;
        total_add(repairer->meta, NOTE_OBJECTS, 1);
    } else if (rc != -EINTR && rc != -ESTALE) {
        tally->failed++;
        tally->failure = err;
        error_prefix(&tally->failure, "cannot move an object");
    }
    return MIN(rc, 0);
}
