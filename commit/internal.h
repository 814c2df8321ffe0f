/* The publisher's state, for the files that make up a commit: publisher.c decides when, commit.c
 * makes one, heads.c looks after its files on the nodes, and settle.c waits for their disks.
 *
 * Locking: the fence's commit lock is held for a whole commit. */
#pragma once

#include "cluster/fence/writer.h"
#include "util/lock.h"

#define SETTLING_MAX 8

struct publisher {
    struct shared_state *shared;
    struct cluster *cluster;
    struct fence *fence;
    struct staging *staging;

    struct worker *_Atomic worker;
    int64_t opened_ms;
    _Atomic uint64_t commits_begun;
    atomic_bool woken;
    atomic_bool head_lost; /* the nodes lost the last head or its roster before syncing */
    atomic_bool log_lost;  /* they have lost its log, whatever the database says */

    /* Under the commit lock: */
    struct error outcome; /* of the last commit; a code of 0 for success */

    /* The worker's own: */
    uint64_t seen_version;
    int64_t tried_ms, retry_ms, spread_ms, spread_last_ms, verify_ms, scrub_ms;

    struct mutex mutex;
    struct commit_info settled;                /* the latest commit that has settled, */
    struct commit_info settling[SETTLING_MAX]; /* and some of the later ones, oldest first */
    size_t settling_count;
    struct error failure; /* for the status; a code of 0 for none */
};
