/* The commands that change which nodes the volume has. */
#include "tests/simulation/commands.h"
#include "tests/simulation/events/events.h"
#include "tests/simulation/fragments.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/world.h"

#define UNPLUG_TRIES 4

static struct bays new_bays(size_t count)
{
    struct bays bays = { 0 };

    while (bays.count < count)
        bays_add(&bays, world_add_bay());
    return bays;
}

static bool await_move(void)
{
    return scheduler_wait(&world.writer->work[WORK_MOVE], scheduler_now_us() + 10 * SECOND_US);
}

static bool recover_during_move(void)
{
    return await_move() && (one_in(4) ? recover_beside_writer() : recover_beside_frozen_writer());
}

static bool cut_power_after_move(void)
{
    return await_move() && cut_power_of_nodes();
}

/* Before the command, since the first move may begin and end while that runs. */
static void plan_fault_for_move(void)
{
    if (one_in(2))
        world_spawn_event(world.all_sync || one_in(3) ? recover_during_move : cut_power_after_move);
}

/* The background moves objects too, but only while the user rests. */
static void hurry_moves(struct site *site)
{
    if (!one_in(3))
        command(site, MAYBE_CUT_SHORT, "repair", NULL);
}

bool add_nodes(void)
{
    struct bays bays = new_bays(skewed(4));
    struct site *site = world.writer;

    plan_fault_for_move();
    if (command(site, MAYBE_CUT_SHORT, "node add", arguments_for(&bays))->rc < 0)
        return false;
    hurry_moves(site);
    return true;
}

bool reshape(void)
{
    struct survive survive = world_draw_survive();
    struct site *site = world.writer;
    bool by_k = one_in(4);
    json_t *arguments = json_object();

    if (by_k)
        json_put_count(arguments, "k",
                       between(MAX(world.first_nodes / 3, 1), world.first_nodes - 1));
    else
        json_put_count(arguments, survive.domains ? "survive-domains" : "survive", survive.count);
    world.was_weighed |= !by_k;
    plan_fault_for_move();
    if (command(site, MAYBE_CUT_SHORT, "reshape", arguments)->rc < 0)
        return false;
    hurry_moves(site);
    return true;
}

bool add_spare(void)
{
    struct bays bays = new_bays(1);
    json_t *arguments = arguments_for(&bays);

    json_object_set_new(arguments, "spare", json_true());
    return command(world.writer, MAYBE_CUT_SHORT, "node add", arguments)->rc == 0;
}

/* The disk is wiped on the product's word, so what that loses is the product's fault. */
static void unplug(struct bay *bay, const struct site *adviser)
{
    tell("%s is unplugged", bay->node->location);
    count(COUNT_NODE_UNPLUGGED);
    for (size_t i = 0; i < bay->disk->count; i++)
        fragments_note_loss(&bay->disk->files[i], FATE_DELETED, adviser);
    bay->node->disk = bay->disk = network_new_disk(&world.network, bay->bytes);
    bay->node->fault = NODE_DOWN;
    bay->dead = bay->troubled = true;
}

/* Returns whether there was one. Where addresses have been mixed up, the operator looks twice. */
static bool unplug_unneeded(struct site *site)
{
    const struct outcome *list = command(site, TO_THE_END, "node list", NULL);
    const json_t *node;
    bool any = false;
    size_t i;

    if (!promises_is_sole_writer(site) || promises_allow_gaps() ||
        world.disturbed_us >= list->start_us || world.scars > 0)
        return false;
    json_array_foreach (json_at(list->reply, "nodes"), i, node) {
        struct bay *bay = world_find_bay(json_text_at(node, "location"));

        if (json_flag_at(node, "can_unplug") && strcmp(json_text_at(node, "state"), "up") == 0 &&
            bay && !bay->troubled) {
            unplug(bay, site);
            any = true;
        }
    }
    return any;
}

static void see_off(struct site *site)
{
    hurry_moves(site);
    for (int try = 0; try < UNPLUG_TRIES && !world.ending && !unplug_unneeded(site); try++)
        world_pause(up_to_seconds(10));
}

bool remove_nodes(void)
{
    struct bays all = world.bays, bays = { 0 };
    struct site *site = world.writer;

    for (size_t left = skewed(3); left > 0; left--)
        bays_add(&bays, bays_take_any(&all));
    promises_note_fewer_nodes(bays.count);
    plan_fault_for_move();
    if (command(site, MAYBE_CUT_SHORT, "node remove", arguments_for(&bays))->rc < 0)
        return false;
    see_off(site);
    return true;
}

bool replace_node(void)
{
    const char *old = world.bays.items[below(world.bays.count)]->node->location;
    struct bays bays = new_bays(1);
    json_t *arguments = arguments_for(&bays);
    struct site *site = world.writer;

    json_put_text(arguments, "old", old);
    if (command(site, MAYBE_CUT_SHORT, "node replace", arguments)->rc < 0)
        return false;
    see_off(site);
    return true;
}
