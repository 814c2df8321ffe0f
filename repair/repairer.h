/* The background thread that repairs, moves and scrubs objects, one at a time. */
#pragma once

#include "repair/progress.h"
#include "repair/scrub_record.h"
#include "repair/tally.h"

struct repairer;

struct repairer *repairer_open(const struct repair_env *env);
void repairer_start(struct repairer *repairer);
void repairer_stop(struct repairer *repairer);
void repairer_close(struct repairer *repairer);

/* Something has changed that may bear on the queue. Safe under any lock. */
void repairer_wake(struct repairer *repairer);

const struct repair_env *repairer_env(const struct repairer *repairer);

/* The queue now. The caller frees it. */
int repairer_backlog(struct repairer *repairer, struct backlog **out, struct error *err);

/* Starts the clock on what has just entered the queue, for a volume without the thread. */
int repairer_reschedule(struct repairer *repairer, struct error *err);

/* Does all that can be done now, at full speed, and waits for the copies of moves to settle. An
 * object that fails is counted and passed over. */
int repairer_run(struct repairer *repairer, struct repair_tally *out, struct job *job,
                 struct error *err);

/* Rebuilds what this object lacks, out of its turn. Fails only with -EINTR: the outcome is added
 * to `tally`. */
int repairer_repair_object(struct repairer *repairer, const struct meta_object *record,
                           struct repair_tally *tally, const struct cancel *cancel,
                           struct error *err);

/* Moves a few of the objects that take room from writes. Returns whether it did, or that another
 * command, which may, was waited for. Their room is free once the garbage has been deleted. */
bool repairer_move_for_room(struct repairer *repairer, const struct cancel *cancel);

struct repairer_status {
    struct repair_totals totals;
    struct rebuild_progress rebuild; /* as of the last repairer_backlog() */
    struct scrub_status scrub;
    bool working;
    bool commanded;                    /* a command does the work, at full speed */
    bool yielding;                     /* to users, between two objects or within one */
    char failure[ERROR_MESSAGE_BYTES]; /* why a queued object could not be repaired, or empty */
};

void repairer_status(struct repairer *repairer, struct repairer_status *out);

/* Verifies every fragment that should be there. The bad ones go on record, and so do
 * those that a node keeps failing to read. `failed` is left with those that got no verdict.
 * -ESTALE if the object went away meanwhile. */
int repairer_scrub(struct repairer *repairer, const struct meta_object *record,
                   struct verify_result *result, struct object_io *io, struct error *err);
