#include "tests/support/fake/machine.h"

#include "tests/support/fake/scheduler.h"
#include "util/mem.h"

#define EPOCH_US (INT64_C(1800000000) * 1000000)
#define BOOT_US (20 * SECOND_MS * 1000) /* the uptime at which a machine is ready */

#define PROCESS_AT(at) CONTAINER_OF(at, struct process, link)

static int64_t fake_now_us(struct os *os)
{
    return scheduler_look_at_clock() - process_of(os)->machine->booted_us;
}

static struct timespec fake_wall(struct os *os)
{
    int64_t us = EPOCH_US + scheduler_look_at_clock() + process_of(os)->machine->wall_offset_us;

    return (struct timespec){ us / 1000000, us % 1000000 * 1000 };
}

static void fake_sleep_us(struct os *os, int64_t us)
{
    (void)os;
    scheduler_sleep_us(us);
}

static void fake_random(struct os *os, void *out, size_t bytes)
{
    (void)os;
    rng_fill(scheduler_rng(), out, bytes);
}

static pthread_t fake_thread_start(struct os *os, const char *name, thread_fn *run, void *argument)
{
    return scheduler_start(process_of(os), name, run, argument);
}

static void fake_thread_join(struct os *os, pthread_t thread)
{
    (void)os;
    scheduler_join(thread);
}

static void fake_lock(struct os *os, pthread_mutex_t *mutex)
{
    (void)os;
    scheduler_lock(mutex);
}

static void fake_unlock(struct os *os, pthread_mutex_t *mutex)
{
    (void)os;
    scheduler_unlock(mutex);
}

static bool fake_wait(struct os *os, pthread_cond_t *cond, pthread_mutex_t *mutex,
                      int64_t deadline_ms)
{
    bool woken;

    scheduler_unlock(mutex);
    woken = scheduler_wait(cond, deadline_ms > NO_DEADLINE / 2000
                                     ? NO_DEADLINE
                                     : deadline_ms * 1000 + process_of(os)->machine->booted_us);
    scheduler_lock(mutex);
    return woken;
}

static void fake_wake(struct os *os, pthread_cond_t *cond, bool all)
{
    (void)os;
    scheduler_wake(cond, all);
}

struct process *process_new(struct machine *machine)
{
    struct process *process = xcalloc(1, sizeof(*process));

    process->machine = machine;
    process->os = (struct os){ .now_us = fake_now_us,
                               .wall = fake_wall,
                               .sleep_us = fake_sleep_us,
                               .random = fake_random,
                               .thread_start = fake_thread_start,
                               .thread_join = fake_thread_join,
                               .lock = fake_lock,
                               .unlock = fake_unlock,
                               .wait = fake_wait,
                               .wake = fake_wake };
    syscalls_attach(process);
    vfs_attach(process);
    driver_attach(process);
    list_append(&machine->processes, &process->link);
    return process;
}

struct call_in_process {
    thread_fn *run;
    void *argument;
    bool returned;
};

static void run_and_note(void *argument)
{
    struct call_in_process *call = argument;

    call->run(call->argument);
    call->returned = true;
}

bool process_run(struct process *process, const char *name, thread_fn *run, void *argument)
{
    struct call_in_process call = { run, argument, false };

    if (!process->ended)
        scheduler_join(scheduler_start(process, name, run_and_note, &call));
    return call.returned;
}

void process_kill(struct process *process)
{
    if (process->ended)
        return;
    process->ended = true;
    scheduler_kill(process);
    vfs_detach(process);
    syscalls_detach(process);
}

void machine_init(struct machine *machine, struct network *network, uint64_t disk_bytes)
{
    *machine = (struct machine){ .network = network, .booted_us = scheduler_now_us() - BOOT_US };
    disk_init(&machine->disk, disk_bytes);
    list_init(&machine->processes);
}

void machine_cut_power(struct machine *machine)
{
    LIST_FOR_EACH (link, &machine->processes)
        process_kill(PROCESS_AT(link));
    disk_cut_power(&machine->disk);
    machine->booted_us = scheduler_now_us() - BOOT_US;
}

void machine_destroy(struct machine *machine)
{
    LIST_FOR_EACH (link, &machine->processes) {
        process_kill(PROCESS_AT(link));
        free(PROCESS_AT(link));
    }
    disk_destroy(&machine->disk);
}
