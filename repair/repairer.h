/* The background thread that repairs, moves and scrubs objects, each when its turn comes. */
#pragma once

#include "state/shared.h"

struct cluster;
struct fence;
struct staging;
struct publisher;
struct repairer;

int repairer_open(struct shared_state *shared, struct cluster *cluster, struct fence *fence,
                  struct staging *staging, struct publisher *publisher, struct repairer **out,
                  struct error *err);
void repairer_start(struct repairer *repairer);
void repairer_stop(struct repairer *repairer);
void repairer_close(struct repairer *repairer);

/* Something has changed that may bear on the queue. Safe under any lock. */
void repairer_wake(struct repairer *repairer);

/* The copies of moves that wait for settle_time. */
struct replacements *repairer_moves(struct repairer *repairer);

/* The queue now. The caller frees it. */
struct backlog;
int repairer_backlog(struct repairer *repairer, struct backlog **out, struct error *err);

/* Starts the clock on what has just entered the queue, for a volume without the thread. */
int repairer_reschedule(struct repairer *repairer, struct error *err);

struct repair_tally {
    uint64_t repaired, moved, failed; /* objects */
    uint64_t read_bytes, written_bytes;
    struct error failure; /* the last one */
};

/* Does all that can be done now, at full speed, and waits for the copies of moves to settle. An
 * object that fails is counted and passed over. */
int repairer_run(struct repairer *repairer, struct repair_tally *out, struct job *job,
                 struct error *err);

/* Over the volume's life. */
struct repair_totals {
    uint64_t objects, read_bytes, written_bytes, scrubbed_bytes;
};

struct repairer_status {
    struct repair_totals totals;
    bool working;
    bool yielding;                     /* to users, between two objects or within one */
    char failure[ERROR_MESSAGE_BYTES]; /* why a queued object could not be repaired, or empty */
};

void repairer_status(struct repairer *repairer, struct repairer_status *out);

/* Verifies every fragment that should be there. The bad ones go on record, and so do
 * those that a node keeps failing to read. `failed` is left with those that got no verdict. */
int repairer_scrub(struct repairer *repairer, const struct meta_object *record,
                   struct verify_result *result, struct object_io *io, struct error *err);
