/* Threads for calls that may block on a disk. They start when all others are busy and end when
 * idle. Tasks with the same key share a few threads, so a disk that hangs holds only those.
 *
 * Locking: any thread may call, tasks too. */
#pragma once

#include "util/list.h"

struct thread_pool;

struct task {
    void (*run)(struct task *task); /* may free the task */
    uint64_t key;
    struct list link; /* the pool's own */
};

struct thread_pool *thread_pool_new(size_t threads_per_key);
void thread_pool_submit(struct thread_pool *workers, struct task *task);

/* Takes back a task. Returns false if it is running or has run. */
bool thread_pool_withdraw(struct thread_pool *workers, struct task *task);

/* Waits for the tasks until clock_ms() reaches the deadline; those that hang then finish on their
 * own. */
void thread_pool_free(struct thread_pool *workers, int64_t deadline_ms);
