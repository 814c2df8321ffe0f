#include "tests/simulation/events/events.h"

#include "tests/simulation/world.h"
#include "util/mem.h"

#define EVENTS_LEAST 6
#define EVENTS_MOST 16

static const struct event_kind {
    bool (*run)(void);
    size_t weight;
    const char *name;
} kinds[] = {
    { kill_program, 12, "a program is killed" },
    { cut_power_of_machine, 14, "a machine loses power" },
    { fill_local_disk, 4, "a local disk fills up" },
    { protect_local_disk, 3, "a local disk turns read-only" },
    { set_clock, 3, "a clock jumps" },
    { freeze_machine, 3, "a machine freezes" },
    { unmount_for_a_while, 6, "the volume is unmounted" },

    { disturb_nodes, 16, "nodes fail for a while" },
    { part_network, 4, "a machine cannot reach some nodes" },
    { cut_power_of_nodes, 10, "nodes lose power" },
    { fill_nodes, 3, "the nodes fill up" },
    { compact_in_outage, 4, "gc runs during an outage" },

    { lose_disks, 6, "disks die" },
    { rot_files, 5, "files on a node rot" },
    { swap_disks, 3, "two disks change places" },
    { unmount_disks, 5, "disks are unmounted" },
    { move_disk, 2, "a disk moves to a new address" },
    { clone_disk, 2, "a disk's clone takes another's place" },
    { restore_disk, 3, "a disk is restored from a backup" },
    { restore_all_disks, 4, "all disks are restored from a backup" },

    { ask_status, 10, "status" },
    { look_around, 3, "info, metrics, get or node list" },
    { run_sync, 8, "sync" },
    { run_check, 4, "liquidfsck" },
    { run_repair, 5, "repair" },
    { run_gc, 10, "gc" },
    { change_setting, 3, "set" },
    { change_key, 10, "rekey" },
    { follow_advice, 6, "the operator does what status advises" },

    { add_nodes, 7, "node add" },
    { add_spare, 4, "node add --spare" },
    { remove_nodes, 6, "node remove" },
    { replace_node, 4, "node replace" },
    { reshape, 7, "reshape" },

    { lose_volume, 4, "the writer's machine is lost" },
    { recover_beside_writer, 5, "a recovery beside the writer" },
    { recover_beside_frozen_writer, 3, "a recovery beside a frozen writer" },
    { recover_on_full_disk, 2, "a recovery fills its disk" },
    { recover_on_copy_of_nodes, 2, "a recovery on a copy of the nodes" },
    { recover_older_commit, 4, "a recovery of a chosen commit" },
    { start_follower, 4, "follow" },
    { promote_follower, 4, "promote" },
    { put_old_volume_back, 3, "an old VOLUME is put back" },
    { run_two_copies, 3, "two copies of a VOLUME run at once" },
    { run_drill, 2, "a drill, or a list of commits" },
};

static_assert(ARRAY_COUNT(kinds) <= EVENTS_MAX, "each kind has a count");

struct planned_event {
    size_t kind;
    int64_t delay_us;
};

const char *event_name(size_t index)
{
    return index < ARRAY_COUNT(kinds) ? kinds[index].name : NULL;
}

static void happen(void *argument)
{
    const struct planned_event *event = argument;

    world_pause(event->delay_us);
    if (!world.ending && kinds[event->kind].run())
        tally->events[event->kind]++;
}

static size_t draw_kind(const size_t *weights, size_t total)
{
    size_t choice = below(total), kind = 0;

    while (choice >= weights[kind])
        choice -= weights[kind++];
    return kind;
}

/* A history leaves most kinds out, so that the others recur and meet. For the same reason, an event
 * often comes on the heels of another. */
void events_plan(int64_t length_us)
{
    size_t weights[ARRAY_COUNT(kinds)] = { 0 }, total = 0, sparseness = between(1, 6);
    int64_t delay_us = 0;

    while (total == 0) {
        for (size_t i = 0; i < ARRAY_COUNT(kinds); i++) {
            weights[i] = one_in(sparseness) ? kinds[i].weight : 0;
            total += weights[i];
        }
    }
    for (size_t left = between(EVENTS_LEAST, EVENTS_MOST); left > 0; left--) {
        struct planned_event event = { .kind = draw_kind(weights, total) };

        event.delay_us = delay_us = delay_us > 0 && one_in(3)
                                        ? delay_us + (int64_t)skewed(5 * SECOND_US)
                                        : (int64_t)between(SECOND_US, (size_t)length_us);
        world_spawn(kinds[event.kind].name, happen, xmemdup(&event, sizeof(event)));
    }
}
