/* Each thread is a real one, for the sanitizers' sake, and sleeps on a semaphore until chosen. */
#include "tests/support/fake/scheduler.h"

#include <semaphore.h>
#include <stdio.h>

#include "util/mem.h"

#define START_US (1000 * SECOND_MS * 1000) /* since a time of 0 often means never */
#define PREEMPT_ONE_IN 16

struct fake_thread {
    struct list link;
    struct scheduler *scheduler;
    const char *name;
    thread_fn *run;
    void *argument;
    pthread_t handle;
    sem_t chosen;

    const void *channel; /* NULL once it was woken */
    int64_t ready_us;    /* NO_DEADLINE while only a waking can help, or after its end */
    bool ended;
};

#define THREAD_OF(at) CONTAINER_OF(at, struct fake_thread, link)

static struct fake_thread *thread_new(struct scheduler *scheduler, const char *name)
{
    struct fake_thread *thread = xcalloc(1, sizeof(*thread));

    thread->scheduler = scheduler;
    thread->name = name;
    sem_init(&thread->chosen, 0, 0);
    list_append(&scheduler->threads, &thread->link);
    return thread;
}

static void thread_free(struct fake_thread *thread)
{
    list_remove(&thread->link);
    sem_destroy(&thread->chosen);
    free(thread);
}

void scheduler_open(struct scheduler *scheduler, uint64_t seed)
{
    *scheduler = (struct scheduler){ .rng = { seed }, .now_us = START_US };
    list_init(&scheduler->threads);
    scheduler->running = thread_new(scheduler, "main");
    scheduler->running->handle = pthread_self();
}

void scheduler_close(struct scheduler *scheduler)
{
    thread_free(scheduler->running);
    assert(list_is_empty(&scheduler->threads));
}

static _Noreturn void report_deadlock(struct scheduler *scheduler)
{
    LIST_FOR_EACH (link, &scheduler->threads)
        fprintf(stderr, "deadlock: %s waits for %p\n", THREAD_OF(link)->name,
                THREAD_OF(link)->channel);
    abort();
}

/* One of those that are ready first, each with the same chance. */
static struct fake_thread *choose(struct scheduler *scheduler)
{
    struct fake_thread *chosen = NULL;
    int64_t first_us = NO_DEADLINE;
    uint64_t equals = 0;

    LIST_FOR_EACH (link, &scheduler->threads) {
        int64_t ready_us = MAX(THREAD_OF(link)->ready_us, scheduler->now_us);

        if (ready_us < first_us) {
            first_us = ready_us;
            equals = 0;
        }
        if (ready_us == first_us && rng_below(&scheduler->rng, ++equals) == 0)
            chosen = THREAD_OF(link);
    }
    if (first_us == NO_DEADLINE)
        report_deadlock(scheduler);
    scheduler->now_us = first_us;
    return chosen;
}

static void await_choice(struct fake_thread *thread)
{
    while (sem_wait(&thread->chosen) < 0)
        continue;
}

static void switch_threads(struct scheduler *scheduler)
{
    struct fake_thread *self = scheduler->running, *next = choose(scheduler);
    bool ended = self->ended;

    if (next == self)
        return;
    scheduler->running = next;
    sem_post(&next->chosen);
    if (!ended)
        await_choice(self);
}

bool scheduler_wait(struct scheduler *scheduler, const void *channel, int64_t deadline_us)
{
    struct fake_thread *self = scheduler->running;
    bool woken;

    self->channel = channel;
    self->ready_us = deadline_us;
    switch_threads(scheduler);
    woken = !self->channel;
    self->channel = NULL;
    return woken;
}

void scheduler_wake(struct scheduler *scheduler, const void *channel, bool all)
{
    LIST_FOR_EACH (link, &scheduler->threads) {
        struct fake_thread *thread = THREAD_OF(link);

        if (thread->channel != channel)
            continue;
        thread->channel = NULL;
        thread->ready_us = scheduler->now_us;
        if (!all)
            return;
    }
}

void scheduler_preempt(struct scheduler *scheduler)
{
    if (rng_below(&scheduler->rng, PREEMPT_ONE_IN) == 0)
        scheduler_wait(scheduler, NULL, scheduler->now_us);
}

static void thread_main(void *argument)
{
    struct fake_thread *thread = argument;

    await_choice(thread);
    thread->run(thread->argument);
    thread->ended = true;
    thread->ready_us = NO_DEADLINE;
    scheduler_wake(thread->scheduler, thread, true);
    switch_threads(thread->scheduler);
}

pthread_t scheduler_start(struct scheduler *scheduler, const char *name, thread_fn *run,
                          void *argument)
{
    struct fake_thread *thread = thread_new(scheduler, name);

    thread->run = run;
    thread->argument = argument;
    thread->handle = os_thread_start(&system_os, name, thread_main, thread);
    return thread->handle;
}

void scheduler_join(struct scheduler *scheduler, pthread_t handle)
{
    struct list *link = scheduler->threads.next;

    while (!pthread_equal(THREAD_OF(link)->handle, handle))
        link = link->next;
    while (!THREAD_OF(link)->ended)
        scheduler_wait(scheduler, THREAD_OF(link), NO_DEADLINE);
    os_thread_join(&system_os, handle);
    thread_free(THREAD_OF(link));
}
