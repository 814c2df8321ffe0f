/* The fence keeps a volume to one writer. It finds out from the nodes whether this state directory
 * is stale: another has taken over, or the nodes have gone back in time. Whoever changes what is on
 * the nodes asks it first. cluster/fence/writer.h is for those who publish or replay commits.
 *
 * Locking: any thread may call. */
#pragma once

#include "cluster/fence/head.h"
#include "state/shared.h"

struct cluster;
struct fence;
struct quorum_view;

int fence_open(struct shared_state *shared, struct cluster *cluster, struct fence **out,
               struct error *err);
void fence_close(struct fence *fence);

/* ---- Asking the nodes. -ESTALE says why, and -EHOSTUNREACH that too few answer to tell. ---- */

/* A follower always passes. The second is for a mount that begins, and waits a few seconds. */
int fence_check(struct fence *fence, const struct cancel *cancel, struct error *err);
int fence_check_briefly(struct fence *fence, struct error *err);

/* The same, leaving the listings in a new view that the caller closes whatever the result. */
int fence_ask(struct fence *fence, struct quorum_view *view, const struct cancel *cancel,
              struct error *err);
int fence_ask_briefly(struct fence *fence, struct quorum_view *view, bool silent_too,
                      const struct cancel *cancel, struct error *err);

/* Lists an open view again. */
int fence_ask_again(struct fence *fence, struct quorum_view *view, struct error *err);

/* Succeeds if a majority answers, and no other writer has sent a head. */
int fence_check_no_successor(struct fence *fence, const struct cancel *cancel, struct error *err);

/* ---- What is known already ---- */

int fence_known_stale(struct fence *fence, struct error *err);

/* Whether it is stale because the nodes hold an older tree than its own. */
bool fence_went_back(const struct fence *fence);

/* Since the volume was opened: whether another writer was seen, which no later answer lifts;
 * whether a check has passed; and whether a majority has taken a claim. */
bool fence_is_superseded(const struct fence *fence);
bool fence_has_passed(const struct fence *fence);
bool fence_is_claimed(const struct fence *fence);

/* Whether a rollback keeps what newer commits refer to. */
bool fence_keeps_rollback(struct fence *fence);

/* The last commit that was published or replayed here. The caller frees its head. */
struct commit_info fence_last_commit(struct fence *fence);
struct head fence_copy_head(struct fence *fence);

/* Its commit_number(), as far as the nodes have shown. */
uint64_t fence_commit_number(struct fence *fence, const struct stamp *head);

/* A majority has synced this head. Nodes that show only older ones have gone back in time. */
int fence_note_settled(struct fence *fence, const struct stamp *head);
