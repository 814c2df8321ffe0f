/* What the fence's two halves share.
 *
 * Locking: the holder of the commit lock changes `state` under the mutex. So it reads that freely,
 * and others take the mutex. */
#pragma once

#include "cluster/fence/state.h"
#include "state/shared.h"
#include "util/lock.h"

/* A takeover may not see the last claims of the writer that it replaces, if they reached only
 * nodes that are down. It skips this many generations so as to be above them too. The gap also
 * tells its claim from that of a copy of the state directory, which has no better right. */
#define TAKEOVER_GENERATIONS 1024

struct fence {
    struct shared_state *shared;
    struct cluster *cluster;

    atomic_bool passed, claimed;

    struct job_lock commit_lock;
    struct stamp last_sent;
    uint64_t sequence; /* the next head's is higher */
    bool takes_over;   /* the next claim is to make copies of the state directory stale */

    struct mutex settled_lock; /* held while settled_head changes and is saved */

    struct mutex mutex;
    struct fence_state state;
    struct stamp settled_head; /* the latest that a power cut cannot take */
    struct stamp numbered;     /* the last commit's head when the nodes were last listed, */
    uint64_t number;           /* and its commit_number() then */

    /* These change under the mutex, and may be read without it: */
    _Atomic int64_t stale_cause; /* the generation that replaced this writer, WENT_BACK or 0 */
    atomic_bool superseded;
    _Atomic uint64_t rival_generation; /* the highest that a copy of it has claimed */
};

/* Forgets that the state directory is stale, and which head has settled. */
int fence_forget_verdict(struct fence *fence);

/* Whether a valid claim or head with that stamp would be another writer's, and newer than ours. */
bool fence_is_rival(struct fence *fence, const struct stamp *stamp);
