#include "util/lock.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef CHECK_LOCK_ORDER
#define CHECK_LOCK_ORDER 0
#endif

static _Thread_local struct held_locks own_locks, *lent_locks;

void held_locks_use(struct held_locks *locks)
{
    lent_locks = locks;
}

static struct held_locks *held(void)
{
    return lent_locks ? lent_locks : &own_locks;
}

/* The index of its latest entry, or the count. */
static size_t find_held(const void *lock)
{
    for (size_t i = held()->count; i-- > 0;)
        if (held()->entries[i].lock == lock)
            return i;
    return held()->count;
}

static void check_order(enum lock_rank rank)
{
    for (size_t i = 0; CHECK_LOCK_ORDER && i < held()->count; i++) {
        if (held()->entries[i].rank >= rank) {
            fprintf(stderr, "a lock of rank %u is taken under one of rank %u; see util/lock.h\n",
                    rank, held()->entries[i].rank);
            abort();
        }
    }
}

static void note_taken(const void *lock, enum lock_rank rank)
{
    if (!CHECK_LOCK_ORDER)
        return;
    assert(held()->count < HELD_LOCKS_MAX);
    held()->entries[held()->count].lock = lock;
    held()->entries[held()->count++].rank = rank;
}

static void note_released(const void *lock)
{
    if (!CHECK_LOCK_ORDER)
        return;
    assert(find_held(lock) < held()->count);
    for (size_t i = find_held(lock); i + 1 < held()->count; i++)
        held()->entries[i] = held()->entries[i + 1];
    held()->count--;
}

void mutex_init(struct mutex *mutex, struct os *os, enum lock_rank rank)
{
    *mutex = (struct mutex){ .os = os, .rank = rank, .native = PTHREAD_MUTEX_INITIALIZER };
}

void mutex_init_recursive(struct mutex *mutex, struct os *os, enum lock_rank rank)
{
    *mutex = (struct mutex){
        .os = os, .rank = rank, .recursive = true, .native = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP
    };
}

void mutex_destroy(struct mutex *mutex)
{
    pthread_mutex_destroy(&mutex->native);
}

void mutex_lock(struct mutex *mutex)
{
    if (CHECK_LOCK_ORDER && !(mutex->recursive && find_held(mutex) < held()->count))
        check_order(mutex->rank);
    mutex->os->lock(mutex->os, &mutex->native);
    note_taken(mutex, mutex->rank);
}

void mutex_unlock(struct mutex *mutex)
{
    note_released(mutex);
    mutex->os->unlock(mutex->os, &mutex->native);
}

void cond_init(struct cond *cond, struct os *os)
{
    pthread_condattr_t attributes;

    cond->os = os;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(&cond->native, &attributes);
    pthread_condattr_destroy(&attributes);
}

void cond_destroy(struct cond *cond)
{
    pthread_cond_destroy(&cond->native);
}

void cond_signal(struct cond *cond)
{
    cond->os->wake(cond->os, &cond->native, false);
}

void cond_broadcast(struct cond *cond)
{
    cond->os->wake(cond->os, &cond->native, true);
}

void cond_wait(struct cond *cond, struct mutex *mutex)
{
    cond_wait_until(cond, mutex, NO_DEADLINE);
}

/* The wait takes the mutex anew, under whatever else is held. */
bool cond_wait_until(struct cond *cond, struct mutex *mutex, int64_t deadline_ms)
{
    note_released(mutex);
    check_order(mutex->rank);
    note_taken(mutex, mutex->rank);
    return cond->os->wait(cond->os, &cond->native, &mutex->native, deadline_ms);
}

void job_lock_init(struct job_lock *lock, struct os *os, enum lock_rank rank)
{
    lock->rank = rank;
    lock->held = false;
    mutex_init(&lock->mutex, os, RANK_LEAF);
    cond_init(&lock->released, os);
}

void job_lock_destroy(struct job_lock *lock)
{
    cond_destroy(&lock->released);
    mutex_destroy(&lock->mutex);
}

/* Takes the lock if it is free, and releases its mutex. */
static bool take_if_free(struct job_lock *lock)
{
    bool taken = !lock->held;

    lock->held = true;
    mutex_unlock(&lock->mutex);
    if (taken)
        note_taken(lock, lock->rank);
    return taken;
}

int job_lock_acquire(struct job_lock *lock, const struct cancel *cancel, struct error *err)
{
    check_order(lock->rank);
    mutex_lock(&lock->mutex);
    while (lock->held && !cancelled(cancel))
        cond_wait_until(&lock->released, &lock->mutex, os_now_ms(lock->mutex.os) + CANCEL_POLL_MS);
    return take_if_free(lock) ? 0 : error_set(err, -EINTR, "interrupted");
}

bool job_lock_try(struct job_lock *lock)
{
    mutex_lock(&lock->mutex);
    return take_if_free(lock);
}

void job_lock_release(struct job_lock *lock)
{
    note_released(lock);
    mutex_lock(&lock->mutex);
    lock->held = false;
    cond_broadcast(&lock->released);
    mutex_unlock(&lock->mutex);
}
