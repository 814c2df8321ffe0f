/* Faults of the nodes' disks, and of those who handle them. */
#include "tests/simulation/events/events.h"
#include "tests/simulation/fragments.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/takeovers.h"
#include "tests/simulation/world.h"

static void note_all_lost(const struct node_disk *disk)
{
    for (size_t i = 0; i < disk->count; i++)
        fragments_note_loss(&disk->files[i], FATE_DESTROYED, NULL);
}

static void lose_disk(struct bay *bay)
{
    bay->dead = bay->troubled = one_in(2);
    tell("the disk of %s dies, and %s", bay->node->location,
         bay->dead ? "the node stays down" : "an empty one is put in");
    note_all_lost(bay->disk);
    bay->node->disk = bay->disk = network_new_disk(&world.network, bay->bytes);
    if (bay->dead)
        bay->node->fault = NODE_DOWN;
    promises_note_amnesia(1);
}

/* Now and then more than the code bears. */
bool lose_disks(void)
{
    size_t most = one_in(8) ? world.first_nodes / 2 : world.first_nodes / 5;
    struct bays bays;

    world_await_moment();
    bays = bays_untroubled();
    if (bays.count == 0)
        return false;
    for (size_t left = between(1, MAX(most, 1)); left > 0 && bays.count > 0; left--)
        lose_disk(bays_take_any(&bays));
    fault_leave_scar();
    if (one_in(2)) {
        world_pause(up_to_seconds(10));
        follow_advice();
    }
    return true;
}

static void rot(struct node_disk *disk, struct node_file *file)
{
    const struct blob *sound = file->contents;
    struct blob *rotten;

    tell("%s rots", file->path);
    fragments_note_loss(file, FATE_DESTROYED, NULL);
    if (one_in(4)) {
        node_disk_delete(disk, file->path);
        return;
    }
    rotten = network_new_blob(&world.network, one_in(3) ? below(sound->size) : sound->size);
    memcpy(rotten->data, sound->data, rotten->size);
    if (rotten->size == sound->size)
        rotten->data[below(rotten->size)] ^= (uint8_t)between(1, UINT8_MAX);
    node_disk_damage(disk, file, rotten);
}

bool rot_files(void)
{
    struct bays bays = bays_untroubled();
    struct node_disk *disk = bays.count > 0 ? bays_take_any(&bays)->disk : NULL;
    bool forgets = false;

    if (!disk)
        return false;
    for (size_t left = skewed(16); left > 0 && disk->count > 0; left--) {
        struct node_file *file = &disk->files[below(disk->count)];

        if (!file->contents || file->contents->size == 0)
            continue;
        forgets |= !file_is_fragment(file);
        rot(disk, file);
    }
    promises_note_amnesia(forgets);
    world.has_rot = true;
    fault_leave_scar();
    return true;
}

static bool begin_trouble_of(struct bays *bays, size_t count, const char *words)
{
    *bays = bays_untroubled();
    while (bays->count > count)
        bays_take_any(bays);
    return bays->count == count && bays_begin_trouble(bays, words);
}

static void exchange_disks(struct bay *a, struct bay *b)
{
    struct node_disk *disk = a->disk;

    a->node->disk = a->disk = b->disk;
    b->node->disk = b->disk = disk;
}

bool swap_disks(void)
{
    struct bays bays;

    world_await_moment();
    if (!begin_trouble_of(&bays, 2, "swapped"))
        return false;
    exchange_disks(bays.items[0], bays.items[1]);
    /* One of them may have been at an address that the volume does not use. */
    if (world.bays.count > world.first_nodes || world.reshaped)
        fault_leave_scar();
    bays_end_trouble(&bays);
    return true;
}

/* The operator may take them for new ones. */
bool unmount_disks(void)
{
    struct bays bays = bays_draw();

    world_await_moment();
    if (!bays_begin_trouble(&bays, "unmounted"))
        return false;
    for (size_t i = 0; i < bays.count; i++)
        bays.items[i]->node->disk = bays.items[i]->uncovered;
    world_pause(up_to_seconds(8));
    if (one_in(2))
        command(world.writer, MAYBE_CUT_SHORT, "node replace",
                json_pack("{s:b, s:b}", "blank", true, "force", one_in(2)));
    else
        follow_advice();
    world_pause(up_to_seconds(20));
    for (size_t i = 0; i < bays.count; i++) {
        bays.items[i]->node->disk = bays.items[i]->disk;
        if (bays.items[i]->uncovered->count > 0)
            fault_leave_scar();
    }
    bays_end_trouble(&bays);
    return true;
}

bool move_disk(void)
{
    struct bay *target;
    struct bays bays;

    if (!begin_trouble_of(&bays, 1, "moved away"))
        return false;
    target = world_add_bay();
    exchange_disks(bays.items[0], target);
    fault_leave_scar();
    world_pause(up_to_seconds(15));
    command(world.writer, MAYBE_CUT_SHORT, "node attach",
            arguments_for(&(struct bays){ { target }, 1 }));
    bays_end_trouble(&bays);
    return true;
}

static struct node_disk *back_up(const struct node_disk *disk)
{
    struct node_disk *backup = network_new_disk(&world.network, NODE_BYTES);

    node_disk_copy(backup, disk);
    return backup;
}

/* The original stays at its own address, and the clone goes away again. */
bool clone_disk(void)
{
    struct bay *original, *other;
    struct bays bays;

    world_await_moment();
    if (!begin_trouble_of(&bays, 2, "clones"))
        return false;
    original = bays.items[0];
    other = bays.items[1];
    other->node->disk = back_up(original->disk);
    other->shows_clone = true;
    world_pause(up_to_seconds(25));
    other->shows_clone = false;
    other->node->disk = other->disk;
    bays_end_trouble(&bays);
    return true;
}

static void restore(struct bay *bay, const struct node_disk *backup)
{
    note_all_lost(bay->disk);
    node_disk_copy(bay->disk, backup);
}

bool restore_disk(void)
{
    struct bays bays = bays_untroubled();
    struct bay *bay = bays.count > 0 ? bays_take_any(&bays) : NULL;
    const struct node_disk *disk = bay ? bay->disk : NULL, *backup = bay ? back_up(disk) : NULL;

    world_pause(up_to_seconds(30));
    world_await_moment();
    if (!bay || bay->troubled || bay->disk != disk)
        return false;
    tell("%s is restored from a backup", bay->node->location);
    restore(bay, backup);
    promises_note_amnesia(1);
    world.has_rot = true;
    fault_leave_scar();
    return true;
}

static void choose_tree(struct site *site)
{
    struct rebuild_options options = { .kind = REBUILD_RECOVER };

    if (one_in(2)) {
        command(site, TO_THE_END, "republish", NULL);
        takeover_republish(site, MAYBE_CUT_SHORT);
    } else if ((site = site_vacant())) {
        world_list_all(&options.nodes);
        takeover_recover(site, MAYBE_CUT_SHORT, &options);
    }
    if (site)
        site_mount(site);
}

/* As the manual asks, nothing runs meanwhile. */
bool restore_all_disks(void)
{
    struct node_disk *backups[BAYS_MAX];
    size_t count = world.bays.count;
    int64_t backup_us = scheduler_now_us();
    struct bays bays;

    for (size_t i = 0; i < count; i++)
        backups[i] = back_up(world.bays.items[i]->disk);
    world_pause(up_to_seconds(20));
    command(world.writer, TO_THE_END, "sync", NULL);
    if (one_in(2))
        site_unmount(world.writer);
    world_hold_sites(true);
    network_drain(&world.network);
    bays = bays_untroubled();
    if (bays.count == count && count == world.bays.count && world_is_at_rest()) {
        tell("all disks are restored from a backup");
        for (size_t i = 0; i < count; i++)
            restore(world.bays.items[i], backups[i]);
        promises_note_restore(backup_us);
        fault_leave_scar();
    } else {
        count = 0;
    }
    world_hold_sites(false);
    if (one_in(2))
        command(world.writer, TO_THE_END, "sync", NULL);
    site_mount(world.writer);
    world_pause(up_to_seconds(15));
    if (count > 0 && one_in(2))
        choose_tree(world.writer);
    return count > 0;
}
