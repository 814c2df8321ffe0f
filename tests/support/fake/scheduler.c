#include "tests/support/fake/scheduler.h"

#include <assert.h>
#include <stdio.h>

#include "tests/support/fake/fiber.h"
#include "util/lock.h"
#include "util/mem.h"

#define START_US (1000 * SECOND_MS * 1000) /* since a time of 0 often means never */
#define THREADS_MAX 512
#define HOLDS_MAX 256
#define STALL_ONE_IN 64 /* of the threads that are preempted */
#define STALL_MAX_US 30000
#define NEVER UINT64_MAX

struct thread {
    uint64_t number;
    const void *group;
    const void *channel; /* NULL once it was woken */
    int64_t ready_us;    /* NO_DEADLINE while only a waking can help */
    uint64_t ready_step;
    bool frozen;
    struct rng rng;

    const char *name;
    thread_fn *run;
    void *argument;
    struct fiber fiber;
    struct held_locks locks;
};

static struct scheduler {
    struct rng rng;
    int64_t now_us;
    uint64_t preempt_one_in, steps, awaited_step, last_number;
    struct thread *threads[THREADS_MAX], *running;
    size_t count;

    /* The system's mutexes stay unused: to it we are one thread, and after a fork another. */
    struct hold {
        pthread_mutex_t *mutex;
        struct thread *thread;
    } holds[HOLDS_MAX];
    size_t hold_count, lock_waiters;
} scheduler;

static struct thread *thread_new(const void *group, const char *name)
{
    struct thread *thread = xcalloc(1, sizeof(*thread));

    assert(scheduler.count < THREADS_MAX);
    thread->number = ++scheduler.last_number;
    thread->group = group;
    thread->name = name;
    thread->ready_step = NEVER;
    return scheduler.threads[scheduler.count++] = thread;
}

static void thread_remove(size_t index)
{
    struct thread *thread = scheduler.threads[index];

    for (size_t i = scheduler.hold_count; i-- > 0;)
        if (scheduler.holds[i].thread == thread)
            scheduler.holds[i] = scheduler.holds[--scheduler.hold_count];
    scheduler.threads[index] = scheduler.threads[--scheduler.count];
    fiber_destroy(&thread->fiber);
    free(thread);
}

/* Its index, or the count if it has ended. */
static size_t thread_find(uint64_t number)
{
    size_t index = 0;

    while (index < scheduler.count && scheduler.threads[index]->number != number)
        index++;
    return index;
}

void scheduler_open(uint64_t seed)
{
    scheduler = (struct scheduler){ .rng = { seed }, .now_us = START_US, .awaited_step = NEVER };
    scheduler.preempt_one_in = UINT64_C(8) << rng_below(&scheduler.rng, 6);
    scheduler.running = thread_new(NULL, "main");
    scheduler.running->rng.state = rng_next(&scheduler.rng);
}

void scheduler_close(void)
{
    held_locks_use(NULL);
    while (scheduler.count > 0)
        thread_remove(0);
}

struct rng *scheduler_rng(void)
{
    return &scheduler.rng;
}

struct rng *scheduler_thread_rng(void)
{
    return &scheduler.running->rng;
}

int64_t scheduler_now_us(void)
{
    return scheduler.now_us;
}

int64_t scheduler_look_at_clock(void)
{
    return ++scheduler.now_us;
}

void scheduler_describe(void)
{
    for (size_t i = 0; i < scheduler.count; i++) {
        const struct thread *thread = scheduler.threads[i];

        fprintf(stderr, "thread %s of %p holds %zu locks and waits for %p%s\n", thread->name,
                thread->group, thread->locks.count, thread->channel,
                thread->frozen ? ", frozen" : "");
    }
}

/* One of those that are ready first, each with the same chance. */
static struct thread *choose(void)
{
    struct thread *first[THREADS_MAX];
    int64_t first_us = NO_DEADLINE;
    size_t count = 0;

    for (size_t i = 0; i < scheduler.count; i++) {
        struct thread *thread = scheduler.threads[i];
        int64_t ready_us = MAX(thread->ready_us, scheduler.now_us);

        if (ready_us > first_us || ready_us == NO_DEADLINE || thread->frozen)
            continue;
        if (ready_us < first_us)
            count = 0;
        first_us = ready_us;
        first[count++] = thread;
    }
    if (count == 0) {
        fprintf(stderr, "deadlock\n");
        scheduler_describe();
        abort();
    }
    scheduler.now_us = first_us;
    return first[rng_below(&scheduler.rng, count)];
}

static struct fiber *hand_over(struct thread *next)
{
    scheduler.running = next;
    held_locks_use(&next->locks);
    return &next->fiber;
}

static void switch_to(struct thread *next)
{
    struct thread *self = scheduler.running;
    int saved_errno = errno;

    if (next != self)
        fiber_switch(&self->fiber, hand_over(next));
    errno = saved_errno;
}

bool scheduler_wait(const void *channel, int64_t deadline_us)
{
    struct thread *self = scheduler.running;
    bool woken;

    self->channel = channel;
    self->ready_us = deadline_us;
    switch_to(choose());
    woken = !self->channel;
    self->channel = NULL;
    return woken;
}

void scheduler_sleep_us(int64_t us)
{
    scheduler_wait(NULL, scheduler.now_us + us);
}

void scheduler_wake(const void *channel, bool all)
{
    for (size_t i = 0; i < scheduler.count; i++) {
        struct thread *thread = scheduler.threads[i];

        if (thread->channel != channel)
            continue;
        thread->channel = NULL;
        thread->ready_us = scheduler.now_us;
        if (!all)
            return;
    }
}

void scheduler_wait_steps(uint64_t steps, int64_t deadline_us)
{
    struct thread *self = scheduler.running;

    self->ready_step = scheduler.steps + steps;
    scheduler.awaited_step = MIN(scheduler.awaited_step, self->ready_step);
    scheduler_wait(NULL, deadline_us);
    self->ready_step = NEVER;
}

void scheduler_step(void)
{
    struct thread *due = NULL;

    if (++scheduler.steps < scheduler.awaited_step)
        return;
    scheduler.awaited_step = NEVER;
    for (size_t i = 0; i < scheduler.count; i++) {
        struct thread *thread = scheduler.threads[i];

        if (!due && !thread->frozen && thread->ready_step <= scheduler.steps)
            due = thread;
        else
            scheduler.awaited_step = MIN(scheduler.awaited_step, thread->ready_step);
    }
    scheduler.running->ready_us = scheduler.now_us;
    switch_to(due ? due : scheduler.running);
}

static bool is_held_by_another(const pthread_mutex_t *mutex)
{
    for (size_t i = 0; i < scheduler.hold_count; i++)
        if (scheduler.holds[i].mutex == mutex)
            return scheduler.holds[i].thread != scheduler.running;
    return false;
}

/* On a busy machine, a thread may be off the processor for long enough that I/O overtakes it. */
static void preempt(void)
{
    struct rng *rng = &scheduler.rng;

    if (rng_below(rng, scheduler.preempt_one_in) == 0)
        scheduler_sleep_us(rng_below(rng, STALL_ONE_IN) ? 0
                                                        : (int64_t)rng_below(rng, STALL_MAX_US));
}

void scheduler_lock(pthread_mutex_t *mutex)
{
    preempt();
    while (is_held_by_another(mutex)) {
        scheduler.lock_waiters++;
        scheduler_wait(mutex, NO_DEADLINE);
        scheduler.lock_waiters--;
    }
    assert(scheduler.hold_count < HOLDS_MAX);
    scheduler.holds[scheduler.hold_count++] = (struct hold){ mutex, scheduler.running };
}

void scheduler_unlock(pthread_mutex_t *mutex)
{
    for (size_t i = scheduler.hold_count; i-- > 0;) {
        if (scheduler.holds[i].mutex == mutex) {
            scheduler.holds[i] = scheduler.holds[--scheduler.hold_count];
            break;
        }
    }
    if (scheduler.lock_waiters > 0)
        scheduler_wake(mutex, true);
}

static void thread_main(void)
{
    struct thread *self = scheduler.running;

    self->run(self->argument);
    scheduler_wake(self, true);
    thread_remove(thread_find(self->number));
    fiber_leave(hand_over(choose()));
}

pthread_t scheduler_start(const void *group, const char *name, thread_fn *run, void *argument)
{
    struct thread *thread = thread_new(group, name);

    thread->rng.state = rng_next(&scheduler.running->rng);
    thread->run = run;
    thread->argument = argument;
    fiber_init(&thread->fiber, thread_main);
    return (pthread_t)thread->number;
}

void scheduler_switch_to(pthread_t thread)
{
    scheduler.running->ready_us = scheduler.now_us;
    switch_to(scheduler.threads[thread_find((uint64_t)thread)]);
}

void scheduler_join(pthread_t thread)
{
    for (size_t index; (index = thread_find((uint64_t)thread)) < scheduler.count;)
        scheduler_wait(scheduler.threads[index], NO_DEADLINE);
}

const void *scheduler_group(void)
{
    return scheduler.running->group;
}

void scheduler_freeze(const void *group, bool frozen)
{
    for (size_t i = 0; i < scheduler.count; i++)
        if (scheduler.threads[i]->group == group)
            scheduler.threads[i]->frozen = frozen;
}

void scheduler_kill(const void *group)
{
    assert(scheduler.running->group != group);
    for (size_t i = scheduler.count; i-- > 0;) {
        if (scheduler.threads[i]->group == group) {
            scheduler_wake(scheduler.threads[i], true);
            thread_remove(i);
        }
    }
}
