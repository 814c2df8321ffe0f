/* Bringing the tree to a commit that the nodes show. The caller holds the fence's commit lock. */
#pragma once

#include "cluster/confine.h"
#include "cluster/fence/writer.h"
#include "commit/log.h"
#include "meta/log.h"

struct commit_replay {
    struct shared_state *shared;
    struct cluster *cluster;
    struct fence *fence;
    struct job *job;
    struct given_nodes given; /* asked too, whether or not a roster names them; or all NULL */
    bool may_write;           /* for cluster_confine(); nothing else writes to a node */
    bool rollback;            /* pass over commits that are damaged or on missing nodes */
    meta_changed_fn *changed; /* may be NULL; runs inside the transaction */
    void *context;

    /* Set by the calls: */
    bool replayed, whole;
    uint64_t number;      /* of the tree's commit; 0 if no node shows it */
    struct stamp highest; /* above the tree's commit, if that is an older one */
    uint64_t highest_number;
    bool passed_over;         /* a node shows a higher head, valid or not */
    bool may_be_intact;       /* a commit that a rollback passed over */
    enum failure_cause cause; /* after a failure */
    size_t left_out;          /* nodes, by cluster_confine() */
};

/* Asks every node. */
int replay_newest(struct commit_replay *replay, struct error *err);

/* The same, from only the nodes of `view`, which is listed. Returns false if that did not
 * suffice, or the roster has changed. */
bool replay_from_view(struct quorum_view *view, struct commit_replay *replay, struct error *err);

/* The next three are for a new state directory. The numbers are those of commit_number(). */
int replay_commit(uint64_t number, struct commit_replay *replay, struct error *err);

/* The newest commit that says it was made in the second of `wall_ms`, or before. */
int replay_as_of(int64_t wall_ms, struct commit_replay *replay, struct error *err);

struct shown_commit {
    struct stamp stamp;
    uint64_t number;
    const struct head *head;     /* NULL if it cannot be read */
    const struct error *failure; /* NULL if the tree is this commit's now */
    enum failure_cause cause;    /* of the failure */
};

/* Replays every commit in turn, oldest first. A visitor's failure ends the walk. */
typedef int commit_fn(void *context, const struct shown_commit *commit, struct error *err);
int replay_each(struct commit_replay *replay, commit_fn *visit, void *context, struct error *err);
