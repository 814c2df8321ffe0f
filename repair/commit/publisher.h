/* Commits: the metadata's copy on the nodes, and the fence that keeps it to one writer.
 *
 * Locking: any thread may call, but never under meta_lock(), except publisher_wake(). */
#pragma once

#include "repair/volume.h"

int publisher_open(struct volume *volume, struct error *err);
void publisher_start(struct volume *volume);
void publisher_stop(struct volume *volume);
void publisher_close(struct volume *volume);

/* Returns 0 once all that was written before the call, metadata and roster too, is on the nodes.
 * With nothing to publish it writes nothing and needs no quorum. Fails in bounded time, naming
 * the nodes that it needs; -ESTALE if the nodes show that this VOLUME is stale. */
int publisher_sync(struct volume *volume, struct job *job, struct error *err);

/* Asks for a commit soon, without waiting: the roster has changed, or a node lacks the head. */
void publisher_wake(struct volume *volume);

/* Asks the nodes whether this VOLUME is stale, writing nothing. -ESTALE says why. */
int publisher_check(struct volume *volume, const struct cancel *cancel, struct error *err);

struct publisher_status {
    uint64_t generation, sequence;
    int64_t age_ms;     /* of the last commit */
    int64_t pending_ms; /* how long changes have waited for one; 0 if none wait */
    bool stale;
    char stalled[256]; /* why the last attempt failed, or why it is stale; otherwise empty */
};

void publisher_status(struct volume *volume, struct publisher_status *out);
