/* Faults of the nodes' servers, and of the way to them. */
#include "tests/simulation/commands.h"
#include "tests/simulation/events/events.h"
#include "tests/simulation/fragments.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/world.h"

static void set_fault(const struct bays *bays, enum node_fault fault, const struct machine *victim)
{
    for (size_t i = 0; i < bays->count; i++) {
        bays->items[i]->node->fault = fault;
        bays->items[i]->node->victim = victim;
    }
}

static void end_outage(const struct bays *bays)
{
    set_fault(bays, NODE_WELL, NULL);
    bays_end_trouble(bays);
}

static bool disturb(enum node_fault fault, const struct site *victim)
{
    static const char *const words[NODE_FAULTS] = {
        [NODE_DOWN] = "down",           [NODE_FROZEN] = "frozen",
        [NODE_SLOW] = "slow",           [NODE_FLAKY] = "flaky",
        [NODE_DENYING] = "denying",     [NODE_FAILING] = "failing to read",
        [NODE_READ_ONLY] = "read-only", [NODE_FULL] = "full",
    };
    struct bays bays = bays_draw();

    if (!bays_begin_trouble(&bays, words[fault]))
        return false;
    if (victim)
        tell("but only to %s", victim->name);
    set_fault(&bays, fault, victim ? &victim->machine : NULL);
    world_pause(one_in(4) ? (int64_t)skewed(SECOND_US) : up_to_seconds(35));
    end_outage(&bays);
    return true;
}

bool disturb_nodes(void)
{
    world_await_moment();
    return disturb(one_in(4) ? NODE_FLAKY : (enum node_fault)between(NODE_DOWN, NODE_FAULTS - 1),
                   NULL);
}

bool part_network(void)
{
    world_await_moment();
    return disturb(one_in(2) ? NODE_DOWN : NODE_FROZEN, world.writer);
}

/* What was not synced is gone, empty, or has its size and no data. Returns whether there was any.
 */
static bool lose_unsynced(struct node_disk *disk)
{
    bool any = false;

    for (size_t i = disk->count; i-- > 0;) {
        struct node_file *file = &disk->files[i];
        struct blob *remains;

        if (file->synced_us <= scheduler_now_us())
            continue;
        any |= !file_is_fragment(file);
        fragments_note_loss(file, FATE_UNSYNCED, NULL);
        if (one_in(2)) {
            node_disk_delete(disk, file->path);
            continue;
        }
        remains = network_new_blob(&world.network, one_in(2) ? 0 : file->contents->size);
        memset(remains->data, 0, remains->size);
        node_disk_damage(disk, file, remains);
        file->synced_us = scheduler_now_us();
    }
    return any;
}

/* Mostly just after work, when there is something to lose. */
bool cut_power_of_nodes(void)
{
    struct site *writer;
    struct bays bays;

    world_await_moment();
    if (one_in(2))
        world_pause((int64_t)below(NODE_WRITEBACK_US / 2));
    bays = one_in(2) ? bays_untroubled() : bays_draw();
    if (!bays_begin_trouble(&bays, "without power"))
        return false;
    set_fault(&bays, NODE_DOWN, NULL);
    for (size_t i = 0; i < bays.count; i++)
        promises_note_amnesia(lose_unsynced(bays.items[i]->disk));
    writer = world.writer;
    if (writer->state.exists && one_in(4)) {
        tell("%s: loses power too", writer->name);
        site_cut_power(writer);
    }
    world_pause((int64_t)skewed(10 * SECOND_US));
    end_outage(&bays);
    return true;
}

bool fill_nodes(void)
{
    struct bays bays = bays_untroubled();
    size_t room_bytes = skewed(MIB);

    if (!bays_begin_trouble(&bays, "nearly full"))
        return false;
    for (size_t i = 0; i < bays.count; i++)
        bays.items[i]->disk->total_bytes = bays.items[i]->disk->used_bytes + room_bytes;
    world_pause(up_to_seconds(40));
    for (size_t i = 0; i < bays.count; i++)
        bays.items[i]->disk->total_bytes = bays.items[i]->bytes;
    bays_end_trouble(&bays);
    return true;
}

struct margins {
    const struct version *version;
    bool known[PATHS];
    struct file_safety files[PATHS];
};

static void take_margins(void *argument)
{
    struct margins *margins = argument;
    struct site *site = site_of(scheduler_group());

    margins->version = site->version;
    for (size_t path = 0; path < PATHS; path++)
        margins->known[path] =
            S_ISREG(margins->version->entries[path].mode) &&
            fragments_safety(site, &margins->version->entries[path], &margins->files[path]);
    /* A change in the meantime may have shown in some of them. */
    if (site->state.latest != margins->version)
        memset(margins->known, 0, sizeof(margins->known));
}

static void compare_margins(const struct margins *before, const struct margins *after)
{
    for (size_t path = 0; path < PATHS; path++) {
        if (!before->known[path] || !after->known[path] ||
            before->version->entries[path].data != after->version->entries[path].data)
            continue;
        require(after->files[path].margin >= before->files[path].known_margin, NEVER_LESS_SAFE,
                "%s survived %d more losses before gc, and %d after", path_text(path),
                before->files[path].known_margin, after->files[path].margin);
    }
}

bool compact_in_outage(void)
{
    struct margins before = { 0 }, after = { 0 };
    struct site *site = world.writer;
    struct bays bays = bays_draw();
    int64_t start_us;

    while (bays.count > MAX(world.first_nodes / 4, 1))
        bays_take_any(&bays);
    if (!bays_begin_trouble(&bays, "down"))
        return false;
    set_fault(&bays, NODE_DOWN, NULL);
    start_us = scheduler_now_us();
    site_call(site, "observer", take_margins, &before);
    command(site, TO_THE_END, "gc", NULL);
    site_call(site, "observer", take_margins, &after);
    if (world.faults == 1 && world.disturbed_us <= start_us && !world.reshaped &&
        !world.had_size_classes && !promises_allow_stale())
        compare_margins(&before, &after);
    end_outage(&bays);
    return true;
}
