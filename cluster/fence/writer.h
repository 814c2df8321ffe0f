/* The fence, for those who publish or replay commits.
 *
 * (1) A claim or head is durably in the ledger before it is sent.
 * (2) A head is sent only under a claim that a majority took before the heads were last read.
 * (3) A commit counts only if a majority, asked after taking its head, shows nothing higher.
 *
 * Locking: the turn is held for a whole commit or replay, and only its holder changes the ledger.
 * Where nothing else runs on the volume, as in a recovery, the caller has it without asking. */
#pragma once

#include "cluster/fence/fence.h"
#include "cluster/fence/quorum.h"
#include "cluster/fence/state.h"

int fence_lock_commits(struct fence *fence, const struct cancel *cancel, struct error *err);
void fence_unlock_commits(struct fence *fence);

/* ---- Without the turn ---- */

/* The caller ends with head_free() on its head. */
struct ledger fence_copy_ledger(struct fence *fence);

/* A majority has synced this head. Nodes that show only older ones have gone back in time. */
int fence_note_settled(struct fence *fence, const struct stamp *stamp);

/* Lists the view and judges what it shows, with the results of fence_check(). */
int fence_look(struct fence *fence, struct quorum_view *view, struct error *err);

/* The same on a new view, which the caller closes whatever the result. The second waits a few
 * seconds at most. */
int fence_ask(struct fence *fence, struct quorum_view *view, const struct cancel *cancel,
              struct error *err);
int fence_ask_briefly(struct fence *fence, struct quorum_view *view, bool silent_too,
                      const struct cancel *cancel, struct error *err);

/* Succeeds if a majority answers, and no other writer has sent a head. */
int fence_check_no_successor(struct fence *fence, const struct cancel *cancel, struct error *err);

/* ---- With the turn: the steps of a commit, in their order ---- */

const struct ledger *fence_ledger(const struct fence *fence);

/* Does nothing if it has a claim that nobody contests. */
int fence_claim(struct fence *fence, const struct cancel *cancel, struct error *err);

/* The stamp for a new head. No two calls give the same. */
struct stamp fence_next_stamp(struct fence *fence);

/* Makes the stamp durable in the ledger; see (1). */
int fence_record(struct fence *fence, const struct stamp *stamp, struct error *err);

/* -EALREADY if a look has shown that a copy of VOLUME contests the claim. Claiming again helps. */
int fence_check_claim(struct fence *fence, struct error *err);

/* The commit counts. `durable` says that a majority is known to have synced its head. */
int fence_note_published(struct fence *fence, const struct head *head, const struct buffer *roster,
                         uint64_t era, bool durable, struct error *err);

/* ---- With the turn: following and taking over. The ledger is durable with the next flush. ---- */

/* The tree is now that of another writer's head. */
int fence_note_replayed(struct fence *fence, const struct head *head, struct error *err);

struct takeover {
    uint64_t generation; /* the highest before ours */
    struct stamp newest; /* of the valid heads that the nodes showed afterwards */
};

/* Claims above all that the nodes show, whoever wrote it. Without a majority it succeeds too, but
 * has not claimed: the first commit then does, if nobody has published meanwhile. */
int fence_take_over(struct fence *fence, struct takeover *out, const struct cancel *cancel,
                    struct error *err);

/* One of these follows a takeover. The first is for a VOLUME that has replayed a commit, and counts
 * `roster` as published. The second is for a stale one, which it makes current. Both keep what the
 * generations up to `kept_generation` wrote, until the third. */
int fence_inherit(struct fence *fence, const struct buffer *roster, uint64_t kept_generation,
                  struct error *err);
int fence_overrule(struct fence *fence, uint64_t kept_generation, struct error *err);
int fence_release_rollback(struct fence *fence, struct error *err);
