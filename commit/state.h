/* The publisher's insides.
 *
 * (1) A claim or head is durably in the ledger before it is sent.
 * (2) A head is sent only after all that it refers to is stored, and under a claim that a majority
 *     took before the heads were last read.
 * (3) A commit counts only if a majority, asked after taking its head, shows nothing higher.
 * (4) Nor does it count unless the nodes that took its head can decode the log that it builds on.
 *
 * Locking: the turn is held for a whole commit or replay. Only its holder changes the ledger, under
 * the mutex, so the holder reads it freely and others take the mutex, which comes last. */
#pragma once

#include "cluster/fence/board.h"
#include "cluster/fence/ledger.h"
#include "commit/publisher.h"
#include "util/turn.h"

/* A published commit, on its way to being safe to delete by. */
struct milestone {
    uint64_t era;
    struct stamp head, roster; /* a generation of 0 for no milestone */
    int64_t published_ms;
    bool durable;
};

struct publisher {
    struct volume *volume;
    struct worker *_Atomic worker;
    int64_t opened_ms;
    struct turn turn;
    _Atomic uint64_t commits_begun;
    atomic_bool woken, claimed;
    atomic_bool distrusts_head; /* the nodes lost it or its roster before syncing */
    _Atomic int64_t fenced_ms;

    /* The turn: */
    struct stamp last_sent;
    struct error outcome; /* of the last commit; a code of 0 for success */

    /* The worker: */
    uint64_t seen_version;
    int64_t tried_ms, retry_ms, spread_ms, spread_last_ms;

    pthread_mutex_t mutex;
    struct ledger ledger;
    struct milestone settled, settling;
    struct error stale, failure; /* a code of 0 for none */
};

/* Keeps a failure for the status. */
void publisher_note_outcome(struct publisher *publisher, int rc, const struct error *err);

/* fence.c. Lists the board and judges what it shows. */
int fence_look(struct publisher *publisher, struct board *board, struct error *err);

/* The same on a new board, which the caller closes whatever the result. */
int fence_open(struct publisher *publisher, struct board *board, const struct cancel *cancel,
               struct error *err);

/* The rest need the turn. */
int fence_record(struct publisher *publisher, const struct stamp *stamp, struct error *err);
int fence_claim(struct publisher *publisher, const struct cancel *cancel, struct error *err);

struct takeover {
    uint64_t generation; /* the highest before ours */
    struct stamp newest; /* of the valid heads that the nodes showed afterwards */
};

/* Claims above all that the nodes show, whoever wrote it. Without a majority it succeeds too, but
 * leaves `claimed` false: the first commit then claims, if nobody has published meanwhile. */
int fence_take_over(struct publisher *publisher, struct takeover *out, const struct cancel *cancel,
                    struct error *err);

/* Tells the cluster once its roster has settled, if a node waits for that to be unplugged. */
void upkeep_settle_roster(struct publisher *publisher, const struct cancel *cancel);

/* upkeep.c. On a board that has passed fence_look(); they need the turn. */
void upkeep_spread(struct publisher *publisher, struct board *board);
void upkeep_tidy(struct publisher *publisher, struct board *board, size_t slack);

/* Whether the roster is the one of the ledger's head. Appends it to `roster` unless NULL. */
bool upkeep_roster_is_published(struct publisher *publisher, struct buffer *roster);

/* The ledger has a new head of ours. */
void upkeep_note_commit(struct publisher *publisher);

/* commit.c. Needs the turn. -ENOLINK means that only a checkpoint can succeed. */
int commit_run(struct publisher *publisher, bool checkpoint, struct job *job, struct error *err);
