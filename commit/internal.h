/* The publisher's insides.
 *
 * (1) A head is sent only after all that it refers to is stored, and by the fence's rules.
 * (2) A commit counts only if the nodes that took its head can decode the log that it builds on.
 * (3) A head's bytes are fixed before the nodes are asked whether it may be sent. So a writer that
 *     is put back to a snapshot of its memory never sends other bytes under a name that it used.
 *
 * Locking: the fence's turn is held for a whole commit or replay. The mutex comes last but for the
 * fence's own. */
#pragma once

#include "cluster/fence/writer.h"
#include "commit/publisher.h"
#include "util/lock.h"

/* A published commit, on its way to being safe to delete by. */
struct milestone {
    uint64_t era;
    struct stamp head, roster; /* a generation of 0 for no milestone */
    int64_t published_ms;
    bool durable;
};

struct publisher {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct cluster *cluster;
    struct fence *fence;
    struct staging *staging;

    struct worker *_Atomic worker;
    int64_t opened_ms;
    _Atomic uint64_t commits_begun;
    atomic_bool woken;
    atomic_bool head_lost; /* the nodes lost it or its roster before syncing */
    atomic_bool log_lost;  /* they have lost the log, whatever the records say */

    /* The turn: */
    struct error outcome; /* of the last commit; a code of 0 for success */

    /* The worker: */
    uint64_t seen_version;
    int64_t tried_ms, retry_ms, spread_ms, spread_last_ms, verify_ms;

    struct mutex mutex;
    struct milestone settled, settling;
    struct error failure; /* a code of 0 for none */
};

/* Keeps a failure for the status. */
void publisher_note_outcome(struct publisher *publisher, int rc, const struct error *err);

/* verify.c. Whether a recovery from the nodes would give `head`, which is a copy of the ledger's
 * that is older than the view's listing. -ENOLINK if they have lost a part of it, which makes the
 * next commit send that again; -ENODATA if that part may be on nodes that are away, and
 * -EHOSTUNREACH if a majority is. */
int verify_commit(struct publisher *publisher, const struct head *head, struct quorum_view *view,
                  struct error *err);

/* The same, but it asks nothing if every node on the view shows the head. */
int verify_if_in_doubt(struct publisher *publisher, const struct head *head,
                       struct quorum_view *view, struct error *err);

/* Reads the start of the oldest and of the newest object of the log, since nodes may show files
 * that they no longer serve, as an archive does. -ENOLINK as above. */
int verify_log_reads(struct publisher *publisher, const struct head *head,
                     const struct cancel *cancel, struct error *err);

/* upkeep.c. On a view that has passed fence_look(); they need the turn. */
void upkeep_spread(struct publisher *publisher, struct quorum_view *view);
void upkeep_tidy(struct publisher *publisher, struct quorum_view *view, size_t slack);

/* Whether the roster is the one of the ledger's head. Appends it to `roster` unless NULL. */
bool upkeep_roster_is_published(struct publisher *publisher, struct buffer *roster);

/* Tells the cluster once its roster has settled, if a node waits for that to be unplugged. */
void upkeep_settle_roster(struct publisher *publisher, const struct cancel *cancel);

/* The ledger has a new head of ours. */
void upkeep_note_commit(struct publisher *publisher);

enum commit_kind {
    COMMIT_DELTA,
    COMMIT_CHECKPOINT,
    COMMIT_OPTIONAL_CHECKPOINT, /* only if it turns out as safe as the log that it replaces */
};

/* commit.c. Needs the turn. -ENOLINK means that only a checkpoint can succeed, -ECANCELED that an
 * optional one was given up, and -EALREADY that a copy of VOLUME got in the way. */
int commit_run(struct publisher *publisher, enum commit_kind kind, struct job *job,
               struct error *err);
