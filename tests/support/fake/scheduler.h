/* Virtual time, and threads of which one runs at a time.
 *
 * A thread runs until it waits, sleeps or takes a lock. The seed then decides which goes on, so the
 * same seed gives the same history. When all wait, time jumps to the first deadline.
 *
 * A program has one scheduler at a time. */
#pragma once

#include "util/os.h"
#include "util/rng.h"

/* The caller becomes the first thread. Closing abandons all others. */
void scheduler_open(uint64_t seed);
void scheduler_close(void);

/* All chance in the fakes comes from here. */
struct rng *scheduler_rng(void);

/* The calling thread's own stream, seeded from that of the thread which started it. What is drawn
 * from it does not depend on the order in which threads run. */
struct rng *scheduler_thread_rng(void);

int64_t scheduler_now_us(void);

/* The same for the product. Looking takes a moment, so a loop that watches the clock ends. */
int64_t scheduler_look_at_clock(void);

/* `group` is any address: the threads of a group are frozen and killed together. */
pthread_t scheduler_start(const void *group, const char *name, thread_fn *run, void *argument);
void scheduler_join(pthread_t thread);
void scheduler_switch_to(pthread_t thread); /* which was just started, before any other */
const void *scheduler_group(void);          /* the caller's */
void scheduler_freeze(const void *group, bool frozen);

/* Its threads never run again, and what they allocated stays. Not for the caller's own group. */
void scheduler_kill(const void *group);

/* Waits for scheduler_wake() of `channel`, which is any address. Returns false at the deadline. */
bool scheduler_wait(const void *channel, int64_t deadline_us);
void scheduler_wake(const void *channel, bool all);
void scheduler_sleep_us(int64_t us);

void scheduler_lock(pthread_mutex_t *mutex);
void scheduler_unlock(pthread_mutex_t *mutex);

/* A step is a change to a disk or a node that is about to happen. One who waits for a number of
 * steps goes on just before the last, and so can strike in the midst of work, however brief. */
void scheduler_step(void);
void scheduler_wait_steps(uint64_t steps, int64_t deadline_us);

/* Lists the threads on standard error, to explain a hang. */
void scheduler_describe(void);
