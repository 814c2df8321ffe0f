/* Virtual time, and threads of which one runs at a time.
 *
 * A thread runs until it waits, sleeps or takes a lock. The seed then decides which goes on, so the
 * same seed gives the same history. When all wait, time jumps to the first deadline. */
#pragma once

#include "util/list.h"
#include "util/os.h"
#include "util/rng.h"

struct scheduler {
    struct rng rng;
    int64_t now_us;
    struct list threads;
    struct fake_thread *running;
};

/* The caller becomes its first thread, and must have joined all others before it closes. */
void scheduler_open(struct scheduler *scheduler, uint64_t seed);
void scheduler_close(struct scheduler *scheduler);

pthread_t scheduler_start(struct scheduler *scheduler, const char *name, thread_fn *run,
                          void *argument);
void scheduler_join(struct scheduler *scheduler, pthread_t handle);

/* Waits for scheduler_wake() of `channel`, which is any address. Returns false at the deadline. */
bool scheduler_wait(struct scheduler *scheduler, const void *channel, int64_t deadline_us);
void scheduler_wake(struct scheduler *scheduler, const void *channel, bool all);

/* Now and then lets another thread run. */
void scheduler_preempt(struct scheduler *scheduler);
