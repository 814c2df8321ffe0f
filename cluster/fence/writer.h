/* The fence, for those who publish or replay commits.
 *
 * (1) A claim or head is durably on record in the state directory before it is sent.
 * (2) A head is sent only under a claim that a majority took before the heads were last read.
 * (3) A commit counts only if a majority, asked after taking its head, shows nothing higher.
 *
 * Locking: all but the first three calls need the commit lock, which is held for a whole commit or
 * replay. Where nothing else runs on the volume, as in a recovery, it need not be taken. */
#pragma once

#include "cluster/fence/fence.h"
#include "cluster/fence/quorum.h"
#include "meta/log.h"

int fence_lock_commits(struct fence *fence, const struct cancel *cancel, struct error *err);
void fence_unlock_commits(struct fence *fence);

/* Sends a new claim, which makes every earlier copy of the state directory stale. Without `wait`, a
 * commit that is under way gives -EBUSY. */
int fence_claim_again(struct fence *fence, bool wait, const struct cancel *cancel,
                      struct error *err);

/* The last commit's head. The pointer stays valid, and follows later commits. */
const struct head *fence_head(const struct fence *fence);

/* A rollback keeps what the generations up to this one wrote; 0 for none. */
uint64_t fence_kept_generation(const struct fence *fence);

/* ---- The steps of a commit, in their order ---- */

/* Does nothing if it has a claim that nobody contests. */
int fence_claim(struct fence *fence, const struct cancel *cancel, struct error *err);

/* The stamp for a new head. No two calls give the same. */
struct stamp fence_next_stamp(struct fence *fence);

/* -EALREADY if the nodes have shown that a copy contests the claim. Claiming again helps. */
int fence_check_claim(struct fence *fence, struct error *err);

/* Puts the stamp on record; see (1). */
int fence_record(struct fence *fence, const struct stamp *stamp, struct error *err);

/* The commit counts: notes that, and that the dump is published, in one transaction. `durable` says
 * that a majority is known to have synced the head. */
int fence_note_published(struct fence *fence, struct meta_dump *dump, const struct head *head,
                         const struct buffer *roster, bool durable, struct error *err);

/* Gives the claim to the nodes that lack it. */
void fence_resend_claim(struct fence *fence, struct quorum_view *view);

/* ---- Following and taking over. What these note is durable with the next flush. ---- */

/* Ends the replay of another writer's commit, and notes its head in the same transaction.
 * `records` is NULL if the commit had none. */
int fence_note_replayed(struct fence *fence, struct meta_replay *records, const struct head *head,
                        struct error *err);

struct takeover {
    uint64_t former_generation, generation; /* the highest before ours, and ours */
    struct stamp newest; /* of the valid heads that the nodes showed afterwards */
    bool denied;         /* so many nodes do not permit a claim that no majority can take it */
};

/* Claims above all that the nodes show, whoever wrote it. Without a majority it succeeds too, but
 * has not claimed: the first commit then does, if nobody has published meanwhile. */
int fence_take_over(struct fence *fence, struct takeover *out, const struct cancel *cancel,
                    struct error *err);

/* One of the first two follows a takeover. The first is for a replayed tree, and counts `roster` as
 * published. The second makes a stale state directory current. Both keep what the generations up
 * to `kept_generation` wrote, until the third. */
int fence_inherit(struct fence *fence, const struct buffer *roster, uint64_t kept_generation,
                  struct error *err);
int fence_overrule(struct fence *fence, uint64_t kept_generation, struct error *err);
int fence_release_rollback(struct fence *fence, struct error *err);
