/* Faults of the machines that mount the volume. */
#include "tests/simulation/events/events.h"
#include "tests/simulation/world.h"

static bool crash(void (*how)(struct site *site), const char *words)
{
    struct site *site;

    world_await_moment();
    site = site_any();
    if (!site)
        return false;
    tell("%s: %s", site->name, words);
    count(COUNT_FAULTS);
    how(site);
    return true;
}

bool kill_program(void)
{
    return crash(site_kill, "is killed");
}

bool cut_power_of_machine(void)
{
    return crash(site_cut_power, "loses power");
}

static struct site *begin_disk_trouble(const char *words)
{
    struct site *site;

    world_await_moment();
    site = site_any();
    if (!site || site->disk_trouble)
        return NULL;
    tell("%s: its disk %s", site->name, words);
    count(COUNT_FAULTS);
    site->disk_trouble = site->disk_failed = true;
    return site;
}

static void end_disk_trouble(struct site *site)
{
    site->disk_trouble = false;
    tell("%s: its disk is well again", site->name);
}

bool fill_local_disk(void)
{
    struct site *site = begin_disk_trouble("is all but full");
    struct disk *disk;
    uint64_t blocks;

    if (!site)
        return false;
    disk = &site->machine.disk;
    blocks = disk->blocks;
    disk->blocks = disk->used_blocks + skewed(256) - 1;
    world_pause(up_to_seconds(20));
    disk->blocks = blocks;
    end_disk_trouble(site);
    return true;
}

bool protect_local_disk(void)
{
    struct site *site = begin_disk_trouble("is read-only");

    if (!site)
        return false;
    site->machine.disk.read_only = true;
    world_pause((int64_t)skewed(15 * SECOND_US));
    site->machine.disk.read_only = false;
    end_disk_trouble(site);
    return true;
}

bool set_clock(void)
{
    int64_t seconds = (int64_t)skewed(400 * DAY_MS / SECOND_MS) * (one_in(3) ? -1 : 1);
    struct site *site;

    world_await_moment();
    site = site_any();
    if (!site)
        return false;
    tell("%s: its clock jumps by %lld s", site->name, (long long)seconds);
    count(COUNT_FAULTS);
    site->machine.wall_offset_us += seconds * SECOND_US;
    return true;
}

/* To the machine, all nodes seem to have been silent meanwhile. */
bool freeze_machine(void)
{
    struct site *site;

    world_await_moment();
    site = site_any();
    if (!site || !site->process || site->frozen)
        return false;
    fault_begin();
    site_freeze(site, true);
    world_pause(up_to_seconds(25));
    site_freeze(site, false);
    fault_end();
    return true;
}

/* Commands run by themselves meanwhile. */
bool unmount_for_a_while(void)
{
    struct site *site = site_any();

    if (!site)
        return false;
    site_hold(site);
    world_pause(up_to_seconds(15));
    site_release(site);
    return true;
}
