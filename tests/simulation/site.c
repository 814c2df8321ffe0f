#include "tests/simulation/promises.h"
#include "tests/simulation/workload.h"
#include "tests/simulation/world.h"
#include "util/mem.h"

#define DISK_BYTES (4 * GIB)
#define SITES_FOR_ENDING 8

static void await_change(struct site *site)
{
    scheduler_wait(site, NO_DEADLINE);
}

void site_announce(struct site *site)
{
    scheduler_wake(site, true);
}

static void stop_serving(struct site *site, struct mount *mount)
{
    struct sync_promise promise = promise_begin_sync(site);
    struct error err;
    int rc;

    site->mount = NULL;
    cancel_raise(&site->closing);
    while (site->calls > 0)
        await_change(site);
    rc = engine_unmount(mount, &err);
    tell("%s: unmounted%s%s", site->name, rc < 0 ? ": " : "", rc < 0 ? err.message : "");
    if (!site->disk_failed && promise.least && !site->state.follower) {
        site->state.durable = promise.least;
        site->fsynced_us = scheduler_now_us();
    }
    if (rc == 0)
        promise_keep_sync(&promise, true);
}

static void run_daemon(void *argument)
{
    struct site *site = argument;
    int64_t start_us = scheduler_now_us();
    struct rng choices = { rng_next(scheduler_thread_rng()) };
    struct mount mount;
    struct error err;

    if (engine_mount(&site->process->os, &mount, &err) < 0) {
        tell("%s: does not mount: %s", site->name, err.message);
        require(site->disk_failed, FSYNC_HOLDS, "%s does not mount, though its disk is well",
                site->name);
        return;
    }
    *scheduler_thread_rng() = choices; /* however many threads the mount has started */
    site->state.follower = files_follow(mount.files); /* a promotion may have been cut short */
    if (workload_begin(site, &mount)) {
        promises_check_mount(site, mount.files, start_us);
        site->mount = site->open = &mount;
        site_announce(site);
        workload_run(site);
    }
    stop_serving(site, &mount);
}

static bool should_start(const struct site *site)
{
    return site->state.exists && site->wanted && !site->held && !world.holds && !site->process;
}

static void supervise(void *argument)
{
    struct site *site = argument;

    for (;;) {
        while (!should_start(site))
            await_change(site);
        site->stopping = false;
        site->starts++;
        site_run(site, "daemon", run_daemon, site);
        site->stops++;
        site_announce(site);
        scheduler_wait(&site->wanted, scheduler_now_us() + SECOND_US + up_to_seconds(4));
    }
}

struct site *site_of(const struct process *process)
{
    return CONTAINER_OF(process->machine, struct site, machine);
}

struct site *site_vacant(void)
{
    static unsigned used;
    struct site *site = &world.sites[used];

    if (used >= SITES - SITES_FOR_ENDING && !world.ending)
        return NULL;
    assert(used < SITES);
    site->name = xasprintf("%c", 'A' + (int)used);
    site->state.number = ++used;
    machine_init(&site->machine, &world.network, DISK_BYTES);
    scheduler_start(site, "supervisor", supervise, site);
    return site;
}

void site_install(struct site *site, bool follower)
{
    site->state.exists = true;
    site->state.follower = follower;
    site_announce(site);
}

static void stop_daemon(struct site *site)
{
    struct process *process = site->process;

    site->stopping = true;
    scheduler_wake(&site->stopping, true);
    site_announce(site);
    while (process && site->process == process)
        await_change(site);
}

void site_hold(struct site *site)
{
    site->held++;
    while (site->process)
        stop_daemon(site);
}

void site_release(struct site *site)
{
    site->held--;
    site_announce(site);
}

void site_await_turn(struct site *site)
{
    while (site->process && (!site->mount || site->frozen))
        await_change(site);
}

struct site *site_any(void)
{
    size_t first = below(SITES);

    if (world.writer->state.exists && !one_in(5))
        return world.writer;
    for (size_t i = 0; i < SITES; i++)
        if (world.sites[(first + i) % SITES].state.exists)
            return &world.sites[(first + i) % SITES];
    return NULL;
}

static void end_process(struct site *site)
{
    process_kill(site->process);
    site->process = NULL;
    site->mount = site->open = NULL;
    site->closing.raised = false;
    site->calls = 0;
    site->frozen = site->working = false;
    memset(site->work, 0, sizeof(site->work));
    site_announce(site);
}

bool site_run(struct site *site, const char *name, thread_fn *run, void *argument)
{
    struct process *process;
    bool returned;

    if (site->process)
        return false;
    site->process = process = process_new(&site->machine);
    process->tag = site->state.number;
    site->disk_failed = site->disk_trouble;
    returned = process_run(process, name, run, argument);
    if (site->process == process)
        end_process(site);
    return returned;
}

bool site_call(struct site *site, const char *name, thread_fn *run, void *argument)
{
    struct process *process = site->process;
    bool returned;

    while (site->frozen && site->process == process)
        await_change(site);
    if (!site->mount || site->process != process)
        return false;
    site->calls++;
    returned = process_run(process, name, run, argument);
    if (site->process == process)
        site->calls--;
    site_announce(site);
    return returned;
}

bool site_mount(struct site *site)
{
    /* A daemon that is on its way out does not count as a try. */
    unsigned starts = site->starts;

    site->wanted = true;
    site_announce(site);
    while (site->state.exists && site->wanted && !(site->mount && !site->stopping) &&
           site->stops <= starts) {
        scheduler_wake(&site->wanted, true);
        await_change(site);
    }
    return site->mount != NULL;
}

void site_unmount(struct site *site)
{
    site->wanted = false;
    stop_daemon(site);
}

void site_kill(struct site *site)
{
    static const enum counter counters[WORK_KINDS] = {
        [WORK_UPLOAD] = COUNT_CRASH_IN_UPLOAD,
        [WORK_COMMIT] = COUNT_CRASH_IN_COMMIT,
        [WORK_CHECKPOINT] = COUNT_CRASH_IN_CHECKPOINT,
        [WORK_COMPACTION] = COUNT_CRASH_IN_COMPACTION,
        [WORK_REPAIR] = COUNT_CRASH_IN_REPAIR,
        [WORK_MOVE] = COUNT_CRASH_IN_MOVE,
        [WORK_RECOVERY] = COUNT_CRASH_IN_RECOVERY,
    };

    if (!site->process)
        return;
    for (size_t work = 0; work < WORK_KINDS && !world.ending; work++)
        if (site->work[work] > 0)
            count(counters[work]);
    end_process(site);
}

/* The staged copies of the others were not synced, and a later fsync does not bring them back. */
static void keep_fsynced_uploads(struct site *site)
{
    struct table kept = { 0 };
    size_t position = 0;

    for (struct upload *upload; (upload = table_next(&site->uploads, &position));)
        if (upload->start_us < site->fsynced_us)
            table_put(&kept, upload->object, upload);
    site->uploads = kept;
}

void site_cut_power(struct site *site)
{
    keep_fsynced_uploads(site);
    site_kill(site);
    machine_cut_power(&site->machine);
}

void site_freeze(struct site *site, bool frozen)
{
    tell("%s: %s", site->name, frozen ? "freezes" : "thaws");
    site->frozen = frozen && site->process;
    site->thawed_us = scheduler_now_us();
    if (site->process)
        scheduler_freeze(site->process, frozen);
    site_announce(site);
}

void site_fill_disk_soon(void *argument)
{
    struct site *site = argument;

    scheduler_wait(&site->work[WORK_RECOVERY], scheduler_now_us() + SECOND_US);
    scheduler_wait_steps(skewed(16), scheduler_now_us() + SECOND_US);
    if (site->disk_trouble)
        site->machine.disk.blocks = site->machine.disk.used_blocks;
}

void site_destroy(struct site *site)
{
    promises_note_volume_lost(site);
    site_kill(site);
    site->state.exists = false;
    site_announce(site);
}
