/* The background thread that repairs, moves and scrubs objects, each when its turn comes. */
#pragma once

#include "volume/volume.h"

int repairer_open(struct volume *volume, struct error *err);
void repairer_start(struct volume *volume);
void repairer_stop(struct volume *volume);
void repairer_close(struct volume *volume);

/* Something has changed that may bear on the queue. Safe under any lock. */
void repairer_wake(struct volume *volume);

/* The copies of moves that wait for settle_time. */
struct replacements *repairer_moves(struct volume *volume);

/* The queue now. The caller frees it. */
struct backlog;
int repairer_backlog(struct volume *volume, struct backlog **out, struct error *err);

/* Starts the clock on what has just entered the queue, for a volume without the thread. */
int repairer_reschedule(struct volume *volume, struct error *err);

struct repair_tally {
    uint64_t repaired, moved, failed; /* objects */
    uint64_t read_bytes, written_bytes;
    struct error failure; /* the last one */
};

/* Does all that can be done now, at full speed, and waits for the copies of moves to settle. An
 * object that fails is counted and passed over. */
int repairer_run(struct volume *volume, struct repair_tally *out, struct job *job,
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

void repairer_status(struct volume *volume, struct repairer_status *out);
