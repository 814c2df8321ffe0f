/* Locks and waits, and the one order in which locks are taken.
 *
 * A thread may take a lock only if its rank comes later than that of every lock it holds, so no
 * threads can wait for each other in a circle. The sanitizer builds assert this. */
#pragma once

#include "util/cancel.h"
#include "util/error.h"
#include "util/os.h"

enum lock_rank {
    /* Held for a whole job, across requests to the nodes. */
    RANK_REPAIR,       /* one repair, move or scrub, or all of `liquidctl repair` */
    RANK_COLLECTION,   /* one round of compaction and deletion */
    RANK_COMMIT,       /* one commit, or a follower's replay of one */
    RANK_NODE_COMMAND, /* one change to the set of nodes */

    /* Held across the local disk. */
    RANK_FLUSH,         /* one flush of the staging area and the database */
    RANK_APPEND,        /* from appending bytes to recording their extent */
    RANK_SPOOL_SYNC,    /* one sync of a staged file */
    RANK_LOOKUP,        /* from reading an inode to counting the reference to it */
    RANK_READAHEAD,     /* while a file's next extents are looked up */
    RANK_CONFIG,        /* one load or store of the settings */
    RANK_MEMBERSHIP,    /* keeps the nodes, groups and slots as they are */
    RANK_FENCE_SETTLED, /* while the settled head is saved */
    RANK_META,          /* one call into meta/ */

    /* Held briefly, for a part's own fields. */
    RANK_REFERENCES,
    RANK_PREFETCHER,
    RANK_CACHE,
    RANK_REPAIRER,
    RANK_PUBLISHER,
    RANK_STAGING,
    RANK_FENCE,
    RANK_CLUSTER,
    RANK_NODE_SERVER,
    RANK_READ_QUEUE,

    /* Nothing is taken under these. */
    RANK_LEAF,
    RANK_WORKER, /* so that a thread can be woken under any lock */
};

#define HELD_LOCKS_MAX 32

/* The locks that a thread holds, in the order in which it took them. All zeros is none. */
struct held_locks {
    struct {
        const void *lock;
        enum lock_rank rank;
    } entries[HELD_LOCKS_MAX];
    size_t count;
};

/* For an os whose threads share one of the system's: says whose turn it is. NULL ends that. */
void held_locks_use(struct held_locks *locks);

struct mutex {
    struct os *os;
    enum lock_rank rank;
    bool recursive;
    pthread_mutex_t native;
};

void mutex_init(struct mutex *mutex, struct os *os, enum lock_rank rank);

/* Its holder may take it again. */
void mutex_init_recursive(struct mutex *mutex, struct os *os, enum lock_rank rank);
void mutex_destroy(struct mutex *mutex);
void mutex_lock(struct mutex *mutex);
void mutex_unlock(struct mutex *mutex);

struct cond {
    struct os *os;
    pthread_cond_t native;
};

void cond_init(struct cond *cond, struct os *os);
void cond_destroy(struct cond *cond);
void cond_signal(struct cond *cond);
void cond_broadcast(struct cond *cond);
void cond_wait(struct cond *cond, struct mutex *mutex);

/* Returns false once os_now_ms() has reached the deadline. */
bool cond_wait_until(struct cond *cond, struct mutex *mutex, int64_t deadline_ms);

/* A lock that is held for a whole job, so that waiting for it must be cancellable. */
struct job_lock {
    enum lock_rank rank;
    struct mutex mutex;
    struct cond released;
    bool held;
};

void job_lock_init(struct job_lock *lock, struct os *os, enum lock_rank rank);
void job_lock_destroy(struct job_lock *lock);

/* Fails only with -EINTR. */
int job_lock_acquire(struct job_lock *lock, const struct cancel *cancel, struct error *err);
void job_lock_release(struct job_lock *lock);

bool job_lock_try(struct job_lock *lock);
