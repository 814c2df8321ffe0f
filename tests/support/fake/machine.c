#include "tests/support/fake/machine.h"

#define EPOCH_SECONDS 1800000000

static struct scheduler *scheduler_of(struct os *os)
{
    return machine_of(os)->scheduler;
}

/* Looking takes a moment, so that a loop which waits for the clock ends. */
static int64_t fake_now_us(struct os *os)
{
    return ++scheduler_of(os)->now_us;
}

static struct timespec fake_wall(struct os *os)
{
    int64_t now_us = fake_now_us(os);

    return (struct timespec){ EPOCH_SECONDS + now_us / 1000000, now_us % 1000000 * 1000 };
}

static void fake_sleep_us(struct os *os, int64_t us)
{
    scheduler_wait(scheduler_of(os), NULL, scheduler_of(os)->now_us + us);
}

static void fake_random(struct os *os, void *out, size_t bytes)
{
    rng_fill(&scheduler_of(os)->rng, out, bytes);
}

static pthread_t fake_thread_start(struct os *os, const char *name, thread_fn *run, void *argument)
{
    return scheduler_start(scheduler_of(os), name, run, argument);
}

static void fake_thread_join(struct os *os, pthread_t thread)
{
    scheduler_join(scheduler_of(os), thread);
}

static void fake_lock(struct os *os, pthread_mutex_t *mutex)
{
    scheduler_preempt(scheduler_of(os));
    while (pthread_mutex_trylock(mutex) != 0)
        scheduler_wait(scheduler_of(os), mutex, NO_DEADLINE);
}

static void fake_unlock(struct os *os, pthread_mutex_t *mutex)
{
    pthread_mutex_unlock(mutex);
    scheduler_wake(scheduler_of(os), mutex, true);
}

static bool fake_wait(struct os *os, pthread_cond_t *cond, pthread_mutex_t *mutex,
                      int64_t deadline_ms)
{
    bool woken;

    fake_unlock(os, mutex);
    woken = scheduler_wait(scheduler_of(os), cond,
                           deadline_ms > NO_DEADLINE / 1000 ? NO_DEADLINE : deadline_ms * 1000);
    fake_lock(os, mutex);
    return woken;
}

static void fake_wake(struct os *os, pthread_cond_t *cond, bool all)
{
    scheduler_wake(scheduler_of(os), cond, all);
}

void machine_open(struct machine *machine, struct scheduler *scheduler, uint64_t disk_bytes)
{
    *machine = (struct machine){ .scheduler = scheduler, .disk_bytes = disk_bytes };
    machine->os = (struct os){ .now_us = fake_now_us,
                               .wall = fake_wall,
                               .sleep_us = fake_sleep_us,
                               .random = fake_random,
                               .thread_start = fake_thread_start,
                               .thread_join = fake_thread_join,
                               .lock = fake_lock,
                               .unlock = fake_unlock,
                               .wait = fake_wait,
                               .wake = fake_wake };
    fake_disk_open(machine);
    fake_vfs_open(machine);
}

void machine_close(struct machine *machine)
{
    fake_vfs_close(machine);
    fake_disk_close(machine);
}
