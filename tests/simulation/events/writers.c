/* Other VOLUMEs than the first: recovered ones, followers and copies. */
#include "tests/simulation/audits.h"
#include "tests/simulation/events/events.h"
#include "tests/simulation/takeovers.h"
#include "tests/simulation/world.h"
#include "util/mem.h"

#define COPY_PREFIX "http://copy/"

/* One address is enough, unless the operator has forgotten which nodes are current. */
static struct rebuild_options options_for(enum rebuild_kind kind)
{
    struct rebuild_options options = { .kind = kind };

    if (world.reshaped || world.scars > 0 || one_in(2))
        world_list_all(&options.nodes);
    else
        words_add(&options.nodes, world.bays.items[below(world.first_nodes)]->node->location);
    return options;
}

static bool recover_and_mount(struct rebuild_options *options)
{
    struct site *site = site_vacant();

    if (!site || takeover_recover(site, MAYBE_CUT_SHORT, options)->rc < 0)
        return false;
    if (one_in(3))
        command(site, MAYBE_CUT_SHORT, "gc", NULL);
    site_mount(site);
    return true;
}

static bool recover(void)
{
    struct rebuild_options options = options_for(REBUILD_RECOVER);

    return recover_and_mount(&options);
}

static void destroy(struct site *site)
{
    tell("%s: is gone, with its VOLUME", site->name);
    count(COUNT_FAULTS);
    site_destroy(site);
}

bool lose_volume(void)
{
    world_await_moment();
    if (!world.writer->state.exists)
        return false;
    destroy(world.writer);
    world_pause(up_to_seconds(5));
    if (!recover())
        recover();
    return true;
}

bool recover_beside_writer(void)
{
    return recover();
}

bool recover_beside_frozen_writer(void)
{
    struct site *site;
    bool recovered;

    if (world.writer->work[WORK_MOVE] == 0)
        world_await_moment();
    site = world.writer;
    if (!site->mount || site->frozen)
        return false;
    count(COUNT_FAULTS);
    site_freeze(site, true);
    recovered = recover();
    world_pause(up_to_seconds(15));
    if (recovered && site->frozen)
        count(COUNT_TAKEOVER_OF_FROZEN);
    fault_begin();
    site_freeze(site, false);
    fault_end();
    return recovered;
}

bool recover_on_full_disk(void)
{
    struct rebuild_options options = options_for(REBUILD_RECOVER);
    struct site *site = site_vacant();
    uint64_t blocks;
    int rc;

    if (!site)
        return false;
    count(COUNT_FAULTS);
    blocks = site->machine.disk.blocks;
    site->disk_trouble = true;
    world_spawn("filler", site_fill_disk_soon, site);
    rc = takeover_recover(site, TO_THE_END, &options)->rc;
    site->machine.disk.blocks = blocks;
    site->disk_trouble = false;
    if (rc == 0)
        site_mount(site);
    return rc < 0;
}

static const char *copy_node(const struct bay *bay)
{
    struct node_disk *disk = network_new_disk(&world.network, NODE_BYTES);
    const char *location = xasprintf(COPY_PREFIX "%zu", (size_t)disk->number);

    node_disk_copy(disk, bay->node->disk);
    network_new_node(&world.network, location, disk);
    return location;
}

static void test_copy_of_nodes(void *nodes)
{
    struct rebuild_options options = { .kind = REBUILD_RECOVER };
    struct site *site = site_vacant();
    const json_t *node;
    size_t i;

    json_array_foreach ((json_t *)nodes, i, node) {
        const struct bay *bay = world_find_bay(json_text_at(node, "location"));

        if (bay && strcmp(json_text_at(node, "role"), "member") == 0)
            words_add(&options.nodes, copy_node(bay));
    }
    site->confined_to = COPY_PREFIX;
    if (options.nodes.count > 0 && command_rebuild(site, TO_THE_END, &options)->rc == 0) {
        site_install(site, false);
        command(site, TO_THE_END, "gc", NULL);
    }
}

/* Only the members are copied, so the copy knows the addresses of live spares. */
bool recover_on_copy_of_nodes(void)
{
    const struct outcome *list;

    if (one_in(2))
        add_spare();
    list = command(world.writer, TO_THE_END, "node list", NULL);
    if (list->rc < 0 || world.ending || !world_is_calm_since(list->start_us))
        return false;
    audit("a recovery on a copy leaves the original alone", test_copy_of_nodes,
          json_at(list->reply, "nodes"));
    return true;
}

static const json_t *inspect(enum rebuild_kind kind)
{
    struct rebuild_options options = options_for(kind);
    struct site *site = site_vacant();
    const struct outcome *outcome;

    if (!site)
        return NULL;
    site->confined_to = "nowhere";
    outcome = command_rebuild(site, MAYBE_CUT_SHORT, &options);
    command_must_work(site, outcome);
    return outcome->rc == 0 ? outcome->reply : NULL;
}

bool run_drill(void)
{
    return inspect(one_in(3) ? REBUILD_LIST_COMMITS : REBUILD_DRILL) != NULL;
}

/* A second recovery follows now and then, before the first has published much. */
bool recover_older_commit(void)
{
    struct rebuild_options options = options_for(REBUILD_RECOVER);
    uint64_t newest =
        json_count_at(command(world.writer, TO_THE_END, "status", NULL)->reply, "commit.number");
    uint64_t back = below(4);

    options.rollback = newest <= back || one_in(5);
    options.commit = options.rollback ? 0 : newest - back;
    options.force = !options.rollback && one_in(2);
    if (!recover_and_mount(&options))
        return false;
    if (one_in(2)) {
        destroy(world.writer);
        recover();
    }
    return true;
}

static struct site *follow(void)
{
    struct rebuild_options options = options_for(REBUILD_FOLLOW);
    struct site *site = site_vacant();
    const struct outcome *outcome;

    if (!site)
        return NULL;
    outcome = command_rebuild(site, MAYBE_CUT_SHORT, &options);
    command_must_work(site, outcome);
    if (outcome->rc < 0)
        return NULL;
    site_install(site, true);
    site_mount(site);
    return site;
}

bool start_follower(void)
{
    return follow() != NULL;
}

bool promote_follower(void)
{
    struct site *site = follow();
    int rc;

    if (!site)
        return false;
    world_pause(up_to_seconds(15));
    if (world.writer->state.exists && one_in(2))
        destroy(world.writer);
    rc = takeover_promote(site, MAYBE_CUT_SHORT)->rc;
    if (rc < 0)
        rc = takeover_promote(site, TO_THE_END)->rc;
    return rc == 0;
}

/* As a snapshot of its filesystem would be. */
static struct site *copy_volume(const struct site *original)
{
    struct site *copy = original->state.exists ? site_vacant() : NULL;
    unsigned number;

    if (!copy)
        return NULL;
    tell("%s: is a copy of %s", copy->name, original->name);
    disk_copy(&copy->machine.disk, &original->machine.disk);
    number = copy->state.number;
    copy->state = original->state;
    copy->state.number = number;
    copy->state.exists = false;
    promises_note_copy();
    return copy;
}

bool put_old_volume_back(void)
{
    struct site *original = world.writer, *copy;

    world_await_moment();
    copy =
        original->state.follower || promises_takeover_is_under_way() ? NULL : copy_volume(original);
    if (!copy)
        return false;
    world_pause(up_to_seconds(20));
    if (original->state.exists && one_in(2))
        destroy(original);
    count(COUNT_FAULTS);
    site_install(copy, false);
    site_mount(copy);
    return true;
}

static void sync_soon(void *site)
{
    scheduler_sleep_us((int64_t)skewed(200000));
    command(site, TO_THE_END, "sync", NULL);
}

bool run_two_copies(void)
{
    struct site *original = world.writer, *copy;

    site_hold(original);
    copy =
        original->state.follower || promises_takeover_is_under_way() ? NULL : copy_volume(original);
    site_release(original);
    if (!copy)
        return false;
    count(COUNT_FAULTS);
    site_install(copy, false);
    copy->wanted = true;
    site_mount(original);
    site_mount(copy);
    world_pause(SECOND_US / 2);
    world_spawn("sync", sync_soon, original);
    sync_soon(copy);
    return true;
}
