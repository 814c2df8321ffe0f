/* What the fence's own files share.
 *
 * Locking: the turn's holder changes the ledger under the mutex. So it reads the ledger freely, and
 * others take the mutex, which comes last. */
#pragma once

#include "cluster/fence/writer.h"
#include "util/lock.h"

/* A takeover may not see the last claims of the writer that it replaces, if they reached only
 * nodes that are down. It skips this many generations so as to be above them too. The gap
 * also tells its claim from that of a copy of VOLUME, which has no better right than this one. */
#define TAKEOVER_GENERATIONS 1024

struct fence {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct cluster *cluster;

    atomic_bool passed, claimed;

    struct job_lock commit_lock;
    struct stamp last_sent;
    uint64_t sequence; /* the next head's is higher */
    bool takes_over;   /* the next claim is to make copies of VOLUME stale */

    struct mutex mutex;
    struct ledger ledger;
    struct stamp settled_head; /* the latest that a power cut cannot take; also needs meta_lock() */
    struct error stale;        /* a code of 0 for none */
    struct stamp numbered;     /* the ledger's head at the last listing, */
    uint64_t number;           /* and its number then */

    /* These change under the mutex, and may be read without it: */
    _Atomic int64_t stale_cause;
    atomic_bool superseded;
    _Atomic uint64_t rival_generation; /* the highest that a copy of VOLUME has claimed */
};

/* stale.c. Reads the settled head and the last verdict, after the ledger; and forgets both. */
int stale_load(struct fence *fence, struct error *err);
int stale_forget(struct fence *fence);

/* Whether a valid claim or head with that stamp would be another writer's, and newer than ours. */
bool stale_is_rival(struct fence *fence, const struct stamp *stamp);
