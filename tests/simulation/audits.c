#include "tests/simulation/audits.h"

#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/simulation/alerts.h"
#include "tests/simulation/fragments.h"
#include "tests/simulation/workload.h"
#include "tests/simulation/world.h"

struct examination {
    thread_fn *test;
    void *argument;
};

static bool is_auditing;

static void examine(void *argument)
{
    const struct examination *examination = argument;

    scheduler_freeze(&world.events, true);
    examination->test(examination->argument);
    history_exit(EXIT_SUCCESS);
}

void audit(const char *question, thread_fn *test, void *argument)
{
    static struct examination examination;
    struct record_mark mark = record_mark();
    int status;
    pid_t child;

    if (is_auditing)
        return;
    fflush(stdout);
    child = fork();
    if (child == 0) {
        tell("audit: %s", question);
        is_auditing = world.ending = true;
        examination = (struct examination){ test, argument };
        scheduler_switch_to(scheduler_start(&examination, "audit", examine, &examination));
        scheduler_wait(&examination, NO_DEADLINE);
    }
    if (child < 0 || waitpid(child, &status, 0) < 0)
        abort();
    if (WIFSIGNALED(status))
        violate(WORKS_WHEN_WELL, "an audit ends with \"%s\"", strsignal(WTERMSIG(status)));
    if (status != 0)
        history_exit(EXIT_FAILURE);
    record_rewind(&mark);
    if (verbosity > QUIET)
        tell("audit: passed");
}

/* What was sent before still arrives. */
static void lose_every_volume(void)
{
    for (struct site *site = world.sites; site < world.sites + SITES; site++)
        if (site->name)
            site_destroy(site);
    network_drain(&world.network);
}

static void end_outages(void)
{
    for (size_t i = 0; i < world.bays.count; i++)
        if (!world.bays.items[i]->dead)
            world.bays.items[i]->node->fault = NODE_WELL;
}

static struct site *follow(const char *key_file, const struct version *least)
{
    struct rebuild_options options = { .kind = REBUILD_FOLLOW, .key_file = key_file };
    struct site *site = site_vacant();
    const struct outcome *outcome;

    world_list_all(&options.nodes);
    outcome = command_rebuild(site, TO_THE_END, &options);
    require(outcome->rc == 0, OK_IS_EARNED, "the nodes give no tree: %s", outcome->err.message);
    site_install(site, true);
    site_mount(site);
    require(!least || version_includes(site->version, least), OK_IS_EARNED,
            "the nodes give version %u, which lacks version %u", site->version->number,
            least->number);
    return site;
}

static const char *key_of(struct site *site)
{
    return world.encrypted ? engine_key_file(site->mount) : NULL;
}

/* A promoted follower may still need the former writer's key file, as the manual says. */
static void test_sync(void *argument)
{
    const struct sync_promise promise = *(struct sync_promise *)argument;
    const char *key_file =
        promise.site->mount && !promises_allow_stale() ? key_of(promise.site) : NULL;

    lose_every_volume();
    end_outages();
    workload_read_all(follow(key_file, promise.least), READS_MAY_FAIL, false);
}

void audit_sync(const struct sync_promise *promise, int64_t start_us)
{
    if (world.ending || !promise_binds(promise) || world.disturbed_us >= start_us ||
        fragments_any_lost(true) || world.rekeyed_us >= start_us || one_in(2))
        return;
    count(COUNT_SYNC_AUDITED);
    audit("the sync succeeded, so the nodes have its tree", test_sync, (void *)promise);
}

static void test_reads(void *site)
{
    workload_read_all(site, READS_MUST_WORK, false);
}

static void test_recovery(void *argument)
{
    struct site *site = argument;
    const char *key_file = key_of(site);

    lose_every_volume();
    follow(key_file, promises_allow_stale() ? NULL : site->state.synced);
}

/* The volume need only know what it has had the chance to see. */
static bool may_have_missed_something(int64_t start_us)
{
    for (size_t i = 0; i < world.bays.count; i++) {
        const struct fake_node *node = world.bays.items[i]->node;

        if (node->victim || (node->fault != NODE_WELL && node->fault != NODE_DOWN &&
                             node->fault != NODE_FULL && node->fault != NODE_READ_ONLY))
            return true;
    }
    return world.disturbed_us >= start_us || world.rekeyed_us >= start_us ||
           fragments_any_unseen_damage();
}

void audit_health(struct site *site, const struct outcome *outcome)
{
    alerts_check(site, outcome);
    if (outcome->rc < 0 || strcmp(json_text_at(outcome->reply, "health"), "ok") != 0 ||
        world.ending || !site->mount || site->stopping || site->frozen || site->disk_failed ||
        site->state.follower || !promises_is_sole_writer(site) ||
        may_have_missed_something(outcome->start_us))
        return;
    count(COUNT_HEALTH_AUDITED);
    if (world.encrypted ? one_in(4) : one_in(2))
        audit("the health is ok, so every file reads", test_reads, site);
    else
        audit("the health is ok, so a recovery works", test_recovery, site);
}
