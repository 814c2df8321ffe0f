/* The publisher's insides.
 *
 * (1) A claim or head is durably in the ledger before it is sent.
 * (2) A head is sent only after all that it refers to is stored, and under a claim that a majority
 *     took before the heads were last read.
 * (3) A commit counts only if a majority, asked after taking its head, shows nothing higher.
 * (4) Nor does it count unless the nodes that took its head can decode the log that it builds on.
 * (5) A head's bytes are fixed before the nodes are asked whether it may be sent. So a writer that
 *     is put back to a snapshot of its memory never sends other bytes under a name that it used.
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
    atomic_bool distrusts_log;  /* they have lost the log, whatever the records say */
    _Atomic int64_t fenced_ms;

    /* The turn: */
    struct stamp last_sent;
    uint64_t sequence;    /* the next head's is higher */
    bool takes_over;      /* the next claim is to make copies of VOLUME stale */
    struct error outcome; /* of the last commit; a code of 0 for success */

    /* The worker: */
    uint64_t seen_version;
    int64_t tried_ms, retry_ms, spread_ms, spread_last_ms, verify_ms;

    pthread_mutex_t mutex;
    struct ledger ledger;
    struct milestone settled, settling;
    struct error stale, failure; /* a code of 0 for none */
    struct stamp settled_head; /* the latest that a power cut cannot take; also needs meta_lock() */

    /* These change under the mutex, and may be read without it: */
    _Atomic int64_t stale_cause;
    atomic_bool superseded;            /* seen since it was opened; no later answer lifts that */
    _Atomic uint64_t rival_generation; /* the highest that a copy of VOLUME has claimed */
};

/* Keeps a failure for the status. */
void publisher_note_outcome(struct publisher *publisher, int rc, const struct error *err);

/* fence.c. Reads the ledger, and what the nodes last showed. */
int fence_load(struct publisher *publisher, struct error *err);

/* Whether VOLUME is stale because the nodes hold an older tree than its own. */
bool fence_went_back(struct publisher *publisher);

/* A majority has synced this head. Nodes that show only older ones have gone back in time. */
int fence_note_settled(struct publisher *publisher, const struct stamp *stamp);

/* Lists the board and judges what it shows. */
int fence_look(struct publisher *publisher, struct board *board, struct error *err);

/* The same on a new board, which the caller closes whatever the result. */
int fence_open(struct publisher *publisher, struct board *board, const struct cancel *cancel,
               struct error *err);

/* Like fence_open(), but it waits a few seconds at most. */
int fence_glance(struct publisher *publisher, struct board *board, bool silent_too,
                 const struct cancel *cancel, struct error *err);

/* Succeeds if a majority answers, and no other writer has sent a head. */
int fence_check_no_successor(struct publisher *publisher, const struct cancel *cancel,
                             struct error *err);

/* The rest need the turn. */
int fence_record(struct publisher *publisher, const struct stamp *stamp, struct error *err);
int fence_claim(struct publisher *publisher, const struct cancel *cancel, struct error *err);

/* Claims anew, in a way that makes every earlier copy of VOLUME stale. */
int fence_claim_again(struct publisher *publisher, const struct cancel *cancel, struct error *err);

/* -EALREADY if a look has shown that a copy of VOLUME contests the claim. Claiming again helps. */
int fence_check_claim(struct publisher *publisher, struct error *err);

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

/* After a takeover by a stale VOLUME: makes it the current one, and keeps what the generations up
 * to `kept_generation` wrote, as a rollback does. */
int fence_overrule(struct publisher *publisher, uint64_t kept_generation, struct error *err);

/* verify.c. Whether a recovery from the nodes would give `head`, which is a copy of the ledger's
 * that is older than the board's listing. -ENOLINK if they have lost a part of it, which makes the
 * next commit send that again; -ENODATA if that part may be on nodes that are away, and
 * -EHOSTUNREACH if a majority is. */
int verify_commit(struct publisher *publisher, const struct head *head, struct board *board,
                  struct error *err);

/* The same, but it asks nothing if every node on the board shows the head. */
int verify_if_in_doubt(struct publisher *publisher, const struct head *head, struct board *board,
                       struct error *err);

/* Reads the start of the oldest and of the newest object of the log, since nodes may show files
 * that they no longer serve, as an archive does. -ENOLINK as above. */
int verify_log_reads(struct publisher *publisher, const struct head *head,
                     const struct cancel *cancel, struct error *err);

/* upkeep.c. On a board that has passed fence_look(); they need the turn. */
void upkeep_spread(struct publisher *publisher, struct board *board);
void upkeep_tidy(struct publisher *publisher, struct board *board, size_t slack);

/* Whether the roster is the one of the ledger's head. Appends it to `roster` unless NULL. */
bool upkeep_roster_is_published(struct publisher *publisher, struct buffer *roster);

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
