#include "tests/simulation/world.h"

#include "tests/simulation/fragments.h"
#include "tests/simulation/keys.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/settings.h"
#include "util/mem.h"

#define ROOT_DISKS 1000000 /* the number of the first host's root filesystem */
#define NOTICE_US (25 * SECOND_US)
#define RAPTORQ_MIN_NODES 9
#define UNEQUAL_MAX_NODES 12 /* more would have too many slots to be quick */

struct world world;

static bool host_syncs[BAYS_MAX];

static struct bay *add_bay_on(size_t host)
{
    struct bay *bay = xcalloc(1, sizeof(*bay));

    bay->host = host;
    bay->bytes = world.has_unequal_disks ? between(1, 4) * NODE_BYTES / 2 : NODE_BYTES;
    bay->disk = network_new_disk(&world.network, bay->bytes);
    bay->uncovered = network_new_disk(&world.network, NODE_BYTES);
    bay->uncovered->number = ROOT_DISKS + host;
    bay->node = network_new_node(
        &world.network, xasprintf("http://host%zu/%zu", host, world.bays.count), bay->disk);
    bay->node->root_disk = bay->uncovered->number;
    bay->node->syncs = host_syncs[host];
    bays_add(&world.bays, bay);
    return bay;
}

struct bay *world_add_bay(void)
{
    return add_bay_on(below(world.hosts));
}

struct bay *world_find_bay(const char *location)
{
    for (size_t i = 0; i < world.bays.count; i++)
        if (strcmp(world.bays.items[i]->node->location, location) == 0)
            return world.bays.items[i];
    return NULL;
}

static void list_bay(struct words *nodes, const struct bay *bay)
{
    words_add(nodes, bay->node->location);
    words_add(nodes, bay->node->syncs ? xasprintf("domain=host%zu", bay->host)
                                      : xasprintf("size=%zu", (size_t)bay->bytes));
}

void world_list_all(struct words *nodes)
{
    for (size_t i = 0; i < world.bays.count; i++)
        if (!world.bays.items[i]->shows_clone)
            list_bay(nodes, world.bays.items[i]);
}

void world_expose_hidden_disks(void)
{
    for (size_t i = world.bays.count; i-- > 0;) {
        struct bay *bay = world.bays.items[i], *exposed;
        struct node_disk *empty;

        if (bay->uncovered->count == 0)
            continue;
        exposed = add_bay_on(bay->host);
        tell("%s shows what is hidden under %s", exposed->node->location, bay->node->location);
        empty = exposed->uncovered;
        exposed->node->disk = exposed->disk = bay->uncovered;
        bay->uncovered = empty;
    }
}

void world_hold_sites(bool hold)
{
    world.holds += hold ? 1 : -1;
    for (struct site *site = world.sites; site < world.sites + SITES; site++)
        if (site->name)
            (hold ? site_kill : site_announce)(site);
}

bool world_is_at_rest(void)
{
    for (const struct site *site = world.sites; site < world.sites + SITES; site++)
        if (site->process)
            return false;
    return true;
}

/* Small clusters are quick, and have the least to spare. */
static size_t draw_node_count(void)
{
    return one_in(12) ? between(33, 60) : one_in(8) ? between(13, 32) : between(3, 12);
}

struct survive world_draw_survive(void)
{
    size_t nodes = world.first_nodes;

    if (world.hosts >= 3 && one_in(3))
        return (struct survive){ .count = 1, .domains = true };
    return (struct survive){ .count = (uint32_t)between(1, MAX(nodes / 3, 1)) };
}

static void draw_cluster(void)
{
    size_t nodes = draw_node_count(), syncing = below(4);
    struct mkfs_options *mkfs = &world.mkfs;

    world.network.latency_us = (int64_t)skewed(50) * 1000;
    world.hosts = one_in(3) ? nodes : between(1, MIN(nodes, 6));
    world.first_nodes = nodes;
    world.has_unequal_disks = nodes <= UNEQUAL_MAX_NODES && one_in(2);
    world.all_sync = true;
    for (size_t host = 0; host < world.hosts; host++) {
        host_syncs[host] = syncing >= 2 || (syncing == 1 && one_in(2));
        world.all_sync &= host_syncs[host];
        world.some_sync |= host_syncs[host];
    }
    assert(world.hosts > 0);
    for (size_t i = 0; i < nodes; i++)
        list_bay(&mkfs->nodes, add_bay_on(i % world.hosts));
    mkfs->raptorq = nodes > 32 || (nodes >= RAPTORQ_MIN_NODES && one_in(4));
    world.was_weighed = one_in(world.has_unequal_disks ? 2 : 6);
    if (world.was_weighed)
        mkfs->survive = world_draw_survive();
    else if (one_in(4))
        mkfs->k = (uint32_t)between(MAX(nodes / 3, 1), nodes - (mkfs->raptorq ? 4 : 1));
    world.encrypted = one_in(4);
    mkfs->key_file = world.encrypted ? key_file_path(0) : NULL;
    tell("%zu nodes on %zu hosts, of which %s sync; %s, k=%u%s", nodes, world.hosts,
         world.all_sync    ? "all"
         : world.some_sync ? "some"
                           : "none",
         mkfs->raptorq ? "RaptorQ" : "Reed-Solomon", mkfs->k, world.encrypted ? ", encrypted" : "");
    if (world.was_weighed)
        tell("it survives %u %s", mkfs->survive.count, mkfs->survive.domains ? "hosts" : "disks");
}

static void run_mkfs(void *argument)
{
    struct site *site = argument;
    struct error err;

    require(engine_mkfs(&site->process->os, &world.mkfs, &err) == 0, WORKS_WHEN_WELL, "mkfs: %s",
            err.message);
}

static void watch_request(const struct message *message)
{
    static const char *const methods[] = {
        [METHOD_GET] = "GET",       [METHOD_HEAD] = "HEAD",   [METHOD_PUT] = "PUT",
        [METHOD_DELETE] = "DELETE", [METHOD_MKDIR] = "MKDIR", [METHOD_LIST] = "LIST",
    };

    if (verbosity >= SHOW_REQUESTS)
        tell_detail("    %s: %s %s/%s: %s", site_of(message->sender)->name,
                    methods[message->method], message->node->location, message->path,
                    strerror(-message->rc));
    if (!site_of(message->sender)->confined_to)
        fragments_watch(message);
    promises_watch(message);
}

void world_create(void)
{
    world.network.watch = watch_request;
    world.max_write_bytes = one_in(30) ? 400 * KIB : one_in(4) ? 64 * KIB : 12 * KIB;
    world.takes_snapshots = one_in(2);
    draw_cluster();
    settings_draw(&world.mkfs.settings);
    world.writer = site_vacant();
    site_run(world.writer, "mkfs", run_mkfs, world.writer);
    world.writer->state.latest = version_derive(NULL);
    site_install(world.writer, false);
    require(site_mount(world.writer), WORKS_WHEN_WELL, "a new volume does not mount");
}

struct spawned {
    thread_fn *run;
    void *argument;
};

static void run_spawned(void *argument)
{
    struct spawned *spawned = argument;

    spawned->run(spawned->argument);
    world.events--;
    scheduler_wake(&world.events, true);
}

void world_spawn(const char *name, thread_fn *run, void *argument)
{
    world.events++;
    scheduler_start(&world.events, name, run_spawned,
                    xmemdup(&(struct spawned){ run, argument }, sizeof(struct spawned)));
}

static void run_event(void *event)
{
    (*(bool (**)(void))event)();
}

void world_spawn_event(bool (*event)(void))
{
    world_spawn("event", run_event, xmemdup(&event, sizeof(event)));
}

void world_await_threads(void)
{
    while (world.events > 0)
        scheduler_wait(&world.events, NO_DEADLINE);
}

void world_pause(int64_t us)
{
    if (!world.ending)
        scheduler_wait(&world.ending, scheduler_now_us() + us);
}

/* Most of the time nothing is going on, so time alone would seldom hit the moments that matter. */
void world_await_moment(void)
{
    if (world.ending)
        return;
    if (one_in(2))
        scheduler_wait(&world.writer->work[below(WORK_KINDS)], scheduler_now_us() + 8 * SECOND_US);
    scheduler_wait_steps(skewed(12 * world.bays.count), scheduler_now_us() + 3 * SECOND_US);
}

void fault_begin(void)
{
    count(COUNT_FAULTS);
    world.faults++;
    world.disturbed_us = scheduler_now_us();
}

void fault_end(void)
{
    world.faults--;
    world.disturbed_us = scheduler_now_us();
}

void fault_leave_scar(void)
{
    count(COUNT_FAULTS);
    world.scars++;
    world.disturbed_us = scheduler_now_us();
}

bool world_is_quiet_since(int64_t since_us)
{
    return world.faults == 0 && world.scars == 0 && world.disturbed_us < since_us;
}

bool world_is_calm_since(int64_t since_us)
{
    return world_is_quiet_since(since_us - NOTICE_US);
}
