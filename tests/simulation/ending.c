#include "tests/simulation/ending.h"

#include "tests/simulation/fragments.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/takeovers.h"
#include "tests/simulation/workload.h"
#include "tests/simulation/world.h"
#include "util/mem.h"

#define DISTRUST_MAX_US (600 * SECOND_US)
#define ATTEMPTS 4
#define ATTEMPT_PAUSE_US (15 * SECOND_US)

static void end_faults(void)
{
    tell("the faults end");
    world.ending = true;
    scheduler_wake(&world.ending, true);
    world_await_threads();
    network_drain(&world.network);
    world_expose_hidden_disks();
    for (struct site *site = world.sites; site < world.sites + SITES; site++) {
        if (site->disk_failed)
            site_unmount(site);
        workload_await_rest(site);
    }
}

static const json_t *list_nodes(struct site *site)
{
    return json_at(command_surely(site, "node list", NULL), "nodes");
}

static bool has_text(const json_t *object, const char *key, const char *text)
{
    return strcmp(json_text_at(object, key), text) == 0;
}

static bool is_up_in(const json_t *nodes, const struct bay *bay)
{
    for (size_t i = 0; i < json_array_size(nodes); i++)
        if (has_text(json_array_get(nodes, i), "location", bay->node->location) &&
            has_text(json_array_get(nodes, i), "state", "up"))
            return true;
    return false;
}

static const json_t *find_distrusted(const json_t *nodes)
{
    const json_t *node;
    size_t i;

    json_array_foreach (nodes, i, node) {
        const struct bay *bay = world_find_bay(json_text_at(node, "location"));

        if (bay && !bay->dead && !has_text(node, "role", "retired") &&
            !has_text(node, "trouble", "blank") && !has_text(node, "trouble", "foreign") &&
            !(has_text(node, "trouble", "none") && has_text(node, "read_refusal", "none") &&
              has_text(node, "write_refusal", "none")))
            return node;
    }
    return NULL;
}

/* A node that was slow or full has to prove itself, which takes a while. */
static const json_t *await_nodes(struct site *site)
{
    for (int64_t wait_us = SECOND_US;; wait_us *= 2) {
        const json_t *nodes = list_nodes(site), *node = find_distrusted(nodes);

        if (!node)
            return nodes;
        require(wait_us < DISTRUST_MAX_US, NOTHING_STALLS, "%s never trusts a node again: %s",
                site->name, json_dumps(node, JSON_COMPACT));
        scheduler_sleep_us(wait_us);
    }
}

/* Some are empty, or have only a label. The command refuses those. */
static void attach_other_disks(struct site *site)
{
    const json_t *nodes = await_nodes(site);

    for (size_t i = 0; i < world.bays.count; i++) {
        struct bay *bay = world.bays.items[i];

        if (!bay->dead && bay->disk->count > 0 && !is_up_in(nodes, bay))
            command(site, TO_THE_END, "node attach", arguments_for(&(struct bays){ { bay }, 1 }));
    }
}

static bool replace(struct site *site, const json_t *node, struct bay *successor)
{
    json_t *arguments = arguments_for(&(struct bays){ { successor }, successor != NULL });

    json_put_text(arguments, "old", xasprintf("%zu", (size_t)json_count_at(node, "number")));
    json_object_set_new(arguments, "force", json_true());
    return command(site, TO_THE_END, "node replace", arguments)->rc == 0;
}

/* In place at first, which also mends a disk that only lacks its label. */
static void replace_missing_nodes(struct site *site)
{
    const json_t *nodes = list_nodes(site), *node;
    size_t i;

    json_array_foreach (nodes, i, node) {
        if (has_text(node, "state", "up") || has_text(node, "role", "retired"))
            continue;
        if (has_text(node, "trouble", "silent") || !replace(site, node, NULL))
            replace(site, node, world_add_bay());
    }
}

static bool is_stale(struct site *site)
{
    return json_flag_at(command_surely(site, "status", NULL), "commit.stale");
}

static const struct outcome *insist(struct site *site, const char *name, json_t *arguments)
{
    for (int attempt = 1;; attempt++) {
        const struct outcome *outcome = command(site, TO_THE_END, name, json_deep_copy(arguments));

        if (outcome->rc == 0 || outcome->rc == -ESTALE || attempt == ATTEMPTS)
            return outcome;
        scheduler_sleep_us(ATTEMPT_PAUSE_US);
    }
}

static void insist_surely(struct site *site, const char *name, json_t *arguments)
{
    const struct outcome *outcome = insist(site, name, arguments);

    if (outcome->rc < 0)
        command(site, TO_THE_END, "check", NULL); /* for the reader of the failure */
    require(outcome->rc == 0, NOTHING_STALLS, "%s: %s keeps failing: %s", site->name, name,
            outcome->err.message);
}

static bool can_write(struct site *site)
{
    const struct outcome *outcome;

    if (!site->state.exists)
        return false;
    require(site_mount(site), FSYNC_HOLDS, "%s does not mount", site->name);
    if (site->state.follower || is_stale(site))
        return false;
    attach_other_disks(site);
    replace_missing_nodes(site);
    outcome = insist(site, "sync", NULL);
    require(outcome->rc == 0 || outcome->rc == -ESTALE, NOTHING_STALLS,
            "%s: sync keeps failing: %s", site->name, outcome->err.message);
    return outcome->rc == 0;
}

static struct site *find_writer(void)
{
    if (can_write(world.writer))
        return world.writer;
    for (struct site *site = world.sites + SITES; site-- > world.sites;)
        if (site != world.writer && can_write(site))
            return site;
    return NULL;
}

static struct site *recover(bool rollback)
{
    struct rebuild_options options = { .kind = REBUILD_RECOVER, .rollback = rollback };
    struct site *site = site_vacant();

    world_list_all(&options.nodes);
    return takeover_recover(site, TO_THE_END, &options)->rc == 0 ? site : NULL;
}

/* NULL if faults have destroyed the tree on the nodes. */
static struct site *make_writer(void)
{
    struct site *site = world.writer;

    assert(site);
    require(promises_allow_no_writer(), ONE_PUBLISHER, "every VOLUME is stale");
    if (site->state.exists && !site->state.follower && one_in(2) &&
        takeover_republish(site, TO_THE_END)->rc == 0 && can_write(site))
        return site;
    site = recover(false);
    if (!site) {
        require(fragments_any_lost(false) || promises_are_void() || promises_allow_gaps(),
                NODES_SUFFICE, "the newest commit is intact, and cannot be recovered");
        site = recover(true);
    }
    if (site && !can_write(site))
        require(promises_are_void(), ONE_PUBLISHER, "%s is stale from the start", site->name);
    return site && !is_stale(site) ? site : NULL;
}

/* Of rivals that neither knew of the other, only a commit tells which goes on. */
static void check_only_writer(struct site *writer)
{
    for (struct site *site = world.sites; site < world.sites + SITES; site++)
        if (site != writer && site->state.exists && !site->state.follower && !promises_are_void())
            require(command(site, TO_THE_END, "sync", NULL)->rc < 0, ONE_PUBLISHER,
                    "both %s and %s can sync", writer->name, site->name);
}

static void stop_others(const struct site *writer)
{
    for (struct site *site = world.sites; site < world.sites + SITES; site++) {
        if (site != writer && site->state.exists) {
            site->wanted = false;
            site_kill(site);
        }
    }
}

/* A deep check finds the rot that nothing has read yet. */
static void give_up_lost_files(struct site *writer)
{
    const json_t *report = command_surely(writer, "check", json_pack("{s:b}", "deep", true));
    size_t listed = json_array_size(json_at(report, "damaged_paths")), unreadable;

    /* The cache would hide what the nodes have lost. */
    if (fragments_any_lost(false)) {
        site_unmount(writer);
        require(site_mount(writer), FSYNC_HOLDS, "%s does not mount", writer->name);
    }
    unreadable = workload_read_all(writer, READS_ARE_FINAL, true);
    require(unreadable <= listed, OK_IS_EARNED, "%zu paths do not read, and the check lists %zu",
            unreadable, listed);
    if (unreadable > 0)
        count(COUNT_UNAVOIDABLE_LOSS);
}

static void check_whole(struct site *writer)
{
    const json_t *report = command_surely(writer, "check", json_pack("{s:b}", "deep", true));

    require(has_text(report, "result", "clean"), WORKS_WHEN_WELL, "the check is not clean: %s %s",
            json_text_at(report, "status.summary"),
            json_dumps(json_at(report, "findings"), JSON_COMPACT));
    for (size_t path = 0; path < PATHS; path++) {
        const struct entry *file = &writer->version->entries[path];
        struct file_safety safety;

        if (S_ISREG(file->mode) && fragments_safety(writer, file, &safety))
            require(safety.missing == 0, OK_IS_EARNED, "after a repair, %s lacks %u fragments",
                    path_text(path), safety.missing);
    }
}

static struct bays members_of(struct site *writer)
{
    const json_t *nodes = list_nodes(writer), *node;
    struct bays members = { 0 };
    size_t i;

    json_array_foreach (nodes, i, node)
        if (has_text(node, "role", "member"))
            bays_add(&members, world_find_bay(json_text_at(node, "location")));
    return members;
}

static void check_garbage(const json_t *status, const struct bays *members)
{
    size_t stored = fragments_count_objects(members);

    require(stored == json_count_at(status, "objects.total"), SPACE_IS_BOUNDED,
            "after gc the nodes hold %zu objects, and the volume needs %zu", stored,
            (size_t)json_count_at(status, "objects.total"));
}

static size_t slots_of(const json_t *nodes, const struct bay *bay)
{
    const json_t *node;
    size_t i;

    json_array_foreach (nodes, i, node)
        if (has_text(node, "role", "member") && has_text(node, "location", bay->node->location))
            return json_count_at(node, "slots");
    return 0;
}

static void take_largest(struct bays *members, const json_t *nodes)
{
    size_t largest = 0;

    for (size_t i = 1; i < members->count; i++)
        if (slots_of(nodes, members->items[i]) > slots_of(nodes, members->items[largest]))
            largest = i;
    members->items[largest] = members->items[--members->count];
}

static void take_host(struct bays *members)
{
    size_t host = members->items[below(members->count)]->host;

    for (size_t i = members->count; i-- > 0;)
        if (members->items[i]->host == host)
            members->items[i] = members->items[--members->count];
}

/* Leaves k + 2 nodes, or takes the worst that the volume was told to survive. A node that took
 * another's place may be on another host, so that goes by the margin that status claims. Narrow
 * groups promise less, so with those every node stays. */
static void take_all_that_may_fail(struct site *writer, const json_t *status, struct bays *members)
{
    size_t disks = json_count_at(status, "survive.disks");
    size_t hosts = json_count_at(status, "survive.domains");
    const json_t *nodes = list_nodes(writer);

    for (size_t i = 0; i < disks; i++)
        take_largest(members, nodes);
    for (size_t i = 0; i < MIN(hosts, json_count_at(status, "margin.domains")); i++)
        take_host(members);
    while (disks + hosts == 0 && members->count > json_count_at(status, "code.k") + 2 &&
           !world.had_size_classes)
        bays_take_any(members);
}

static void switch_off_all_but(const struct bays *members)
{
    for (size_t i = 0; i < world.bays.count; i++)
        world.bays.items[i]->node->fault = NODE_DOWN;
    for (size_t i = 0; i < members->count; i++)
        members->items[i]->node->fault = NODE_WELL;
}

static void check_nodes_suffice(struct site *writer, const struct bays *members)
{
    struct rebuild_options options = { .kind = REBUILD_RECOVER };
    struct site *site = site_vacant();
    const struct outcome *outcome;

    options.key_file = world.encrypted ? engine_key_file(writer->mount) : NULL;
    site_destroy(writer);
    fault_begin();
    switch_off_all_but(members);
    words_add(&options.nodes, members->items[below(members->count)]->node->location);
    outcome = takeover_recover(site, TO_THE_END, &options);
    require(outcome->rc == 0, NODES_SUFFICE, "%zu nodes do not give the tree: %s", members->count,
            outcome->err.message);
    require(site_mount(site) && site->version == writer->version, NODES_SUFFICE,
            "the nodes do not give the last version, %u", writer->version->number);
    workload_read_all(site, READS_MUST_WORK, false);
}

/* The new writer has now deleted all that it may. */
static void read_stale_volumes(const struct site *writer)
{
    for (struct site *site = world.sites; site < world.sites + SITES; site++) {
        if (site == writer || !site->state.exists || promises_are_void())
            continue;
        require(site_mount(site), FSYNC_HOLDS, "%s does not mount", site->name);
        if (site->state.follower && insist(site, "sync", NULL)->rc == 0 && !promises_allow_gaps())
            require(workload_read_all(site, READS_MAY_FAIL, false) == 0 &&
                        site->version == writer->version,
                    NODES_SUFFICE, "the follower %s does not show the last version", site->name);
        else
            workload_read_all(site, READS_MAY_FAIL, false);
    }
}

static void mend_and_check(struct site *writer)
{
    const json_t *status;
    struct bays members;

    give_up_lost_files(writer);
    workload_change(writer, 5);
    insist_surely(writer, "sync", NULL);
    check_only_writer(writer);
    if (world.encrypted && one_in(2) + (world.rekeyed_us > 0) > 0)
        insist_surely(writer, "rekey",
                      json_pack("{s:s}", "key_file", engine_key_file(writer->mount)));
    insist_surely(writer, "gc", json_pack("{s:b}", "release", true));
    insist_surely(writer, "repair", NULL);
    insist_surely(writer, "gc", NULL);
    check_whole(writer);
    read_stale_volumes(writer);
    stop_others(writer);
    members = members_of(writer);
    status = command_surely(writer, "status", NULL);
    check_garbage(status, &members);
    take_all_that_may_fail(writer, status, &members);
    check_nodes_suffice(writer, &members);
    count(COUNT_WHOLE_ENDING);
}

void ending_run(void)
{
    struct site *writer;

    end_faults();
    writer = find_writer();
    if (!writer)
        writer = make_writer();
    if (!writer)
        return;
    if (promises_are_void())
        stop_others(writer);
    mend_and_check(writer);
}
