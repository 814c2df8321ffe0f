/* The fence keeps a volume to one writer. It finds out from the nodes whether this VOLUME is stale:
 * another has taken over, or the nodes have gone back in time. Whoever changes what is on the nodes
 * asks it first. cluster/fence/writer.h has the calls for those who publish or replay commits.
 *
 * Locking: any thread may call. Calls that ask the nodes must not be made under meta_lock(). */
#pragma once

#include "state/shared.h"

struct cluster;
struct fence;

int fence_open(struct shared_state *shared, struct cluster *cluster, struct fence **out,
               struct error *err);
void fence_close(struct fence *fence);

/* Asks the nodes, writing nothing. -ESTALE says why VOLUME is stale, and -EHOSTUNREACH that too few
 * answer to tell. A follower always passes. */
int fence_check(struct fence *fence, const struct cancel *cancel, struct error *err);

/* The same for a mount that is about to begin. It waits a few seconds at most. */
int fence_check_briefly(struct fence *fence, struct error *err);

/* Sends a new claim, which makes every earlier copy of VOLUME stale. Without `wait`, a commit that
 * is under way gives -EBUSY. */
int fence_claim_again(struct fence *fence, bool wait, const struct cancel *cancel,
                      struct error *err);

/* The rest make no request. -ESTALE if the nodes have already shown that VOLUME is stale. */
int fence_known_stale(struct fence *fence, struct error *err);

/* Whether it is stale because the nodes hold an older tree than its own. */
bool fence_went_back(const struct fence *fence);

/* Whether another writer has been seen since VOLUME was opened. No later answer lifts that. */
bool fence_is_superseded(const struct fence *fence);

/* Whether a check has passed since VOLUME was opened. */
bool fence_has_passed(const struct fence *fence);

/* Whether a majority has taken a claim since VOLUME was opened. */
bool fence_is_claimed(const struct fence *fence);

/* Whether a rollback keeps what newer commits refer to. */
bool fence_keeps_rollback(struct fence *fence);

/* The number of the ledger's head (cluster/fence/numbering.h), as far as the nodes have shown. */
struct stamp;
uint64_t fence_commit_number(struct fence *fence, const struct stamp *head);
