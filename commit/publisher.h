/* Commits: the metadata's copy on the nodes.
 *
 * Locking: any thread may call. */
#pragma once

#include "state/shared.h"

struct cluster;
struct fence;
struct staging;
struct publisher;

struct publisher *publisher_open(struct shared_state *shared, struct cluster *cluster,
                                 struct fence *fence, struct staging *staging);
void publisher_start(struct publisher *publisher);
void publisher_stop(struct publisher *publisher);
void publisher_close(struct publisher *publisher);

/* Returns 0 once all that was written before the call, metadata and roster too, is on the nodes.
 * With nothing to publish it writes nothing and needs no quorum. Fails in bounded time, naming
 * the nodes that it needs; -ESTALE if the nodes show that the state directory is stale. */
int publisher_sync(struct publisher *publisher, struct job *job, struct error *err);

/* A user's sync: like publisher_sync(), and then asks the nodes whether a recovery would give that
 * commit. What they have lost of it is published again. One who is `unmounting` is not held up by
 * nodes that are only away, if there was nothing to publish. */
int publisher_confirm(struct publisher *publisher, bool unmounting, struct job *job,
                      struct error *err);

/* Like publisher_sync(), but also commits for the sake of garbage that waits for a dump. With
 * `checkpoint` it leaves a log that is one checkpoint. */
int publisher_commit(struct publisher *publisher, bool checkpoint, struct job *job,
                     struct error *err);

/* Publishes a checkpoint, whatever the nodes have. */
int publisher_checkpoint(struct publisher *publisher, struct job *job, struct error *err);

/* Gives the current roster, claim and head to the nodes that lack them. With `scrub` it reads
 * every node's roster and head, and replaces those that are damaged. */
int publisher_spread(struct publisher *publisher, bool scrub, const struct cancel *cancel,
                     struct error *err);

/* Asks for a commit soon, without waiting: the roster has changed, or a node lacks the head. */
void publisher_wake(struct publisher *publisher);

/* Brings publisher_status() up to date with the nodes, after a probe. It writes nothing. */
void publisher_examine(struct publisher *publisher, const struct cancel *cancel);

/* Whether the background may free space. A mount that only reads leaves that for its first ten
 * minutes, so that a short look at a volume changes nothing. */
bool publisher_may_collect(struct publisher *publisher);

/* Reads back the commits whose settle_time is over. Fails if too few nodes answer. */
int publisher_settle(struct publisher *publisher, const struct cancel *cancel, struct error *err);

/* The latest era whose garbage may go: its commit is published and has settled. Returns false if
 * there is none. `settling` tells whether a later one only waits for settle_time. */
bool publisher_settled_era(struct publisher *publisher, const struct cancel *cancel, uint64_t *era,
                           bool *settling);

/* Lets go of what a rollback has kept of the newer commits. */
int publisher_release_rollback(struct publisher *publisher, struct job *job, struct error *err);

struct publisher_status {
    uint64_t number, generation, sequence;
    int64_t age_ms;     /* of the last commit */
    int64_t pending_ms; /* how long changes have waited for one; 0 if none wait */
    bool stale;
    bool went_back;   /* it is stale because the nodes hold an older tree */
    bool commit_lost; /* a recovery would not give the last commit; a sync mends that */
    char stalled[sizeof((struct error){ 0 }.message)]; /* why the last attempt failed, or why it is
                                                          stale; otherwise empty */
};

void publisher_status(struct publisher *publisher, struct publisher_status *out);

/* Keeps the result of a commit, or of a follower's replay, for `stalled`. */
void publisher_note_outcome(struct publisher *publisher, int rc, const struct error *err);
