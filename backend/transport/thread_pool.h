/* Threads for calls that may block on a disk. They start when all others are busy and end when
 * idle. Tasks with the same key share a few threads, so a disk that hangs holds only those.
 *
 * Locking: any thread may call, tasks too. */
#pragma once

#include "util/list.h"

struct crew;

struct task {
    void (*run)(struct task *task); /* may free the task */
    uint64_t key;
    struct list link; /* the crew's own */
};

struct crew *crew_new(size_t threads_per_key);
void crew_submit(struct crew *crew, struct task *task);

/* Takes back a task. Returns false if it is running or has run. */
bool crew_withdraw(struct crew *crew, struct task *task);

/* Waits for the tasks until the deadline; those that hang then finish on their own. */
void crew_free(struct crew *crew, int64_t deadline_ms);
