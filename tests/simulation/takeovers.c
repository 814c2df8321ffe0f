#include "tests/simulation/takeovers.h"

#include "tests/simulation/fragments.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/world.h"

bool takeover_advises_rollback(const struct outcome *outcome)
{
    return outcome->rc < 0 && strstr(outcome->err.message, "--rollback");
}

static void conclude(const struct takeover_promise *promise, const struct outcome *outcome)
{
    promise_end_takeover(promise, outcome->rc == 0);
    if (outcome->rc == 0)
        world.writer = promise->site;
}

static void check_failure(const struct site *site, const struct outcome *outcome)
{
    require(!takeover_advises_rollback(outcome) || fragments_any_lost(false) ||
                promises_are_void() || promises_allow_gaps() || world.scars > 0,
            NOTHING_GIVEN_UP, "%s advises a rollback, though the newest commit is intact",
            site->name);
    require(outcome->was_cut_short || site->disk_failed || promises_allow_gaps() ||
                promises_are_void() || world.takeovers_overlap ||
                !world_is_calm_since(outcome->start_us),
            NODES_SUFFICE, "a recovery fails for no reason: %s", outcome->err.message);
}

const struct outcome *takeover_recover(struct site *site, enum patience patience,
                                       struct rebuild_options *options)
{
    bool may_go_back = options->rollback || options->commit;
    struct takeover_promise promise = promise_begin_takeover(site, may_go_back);
    const struct outcome *outcome = command_rebuild(site, patience, options);

    conclude(&promise, outcome);
    if (outcome->rc == 0)
        site_install(site, false);
    else if (!may_go_back)
        check_failure(site, outcome);
    if (outcome->rc == 0 && strstr(json_text_at(outcome->reply, "text"), "Rolled back"))
        count(COUNT_OLDER_TREE_TAKEN);
    return outcome;
}

static const struct outcome *take_over(struct site *site, enum patience patience, const char *name,
                                       bool may_go_back)
{
    struct takeover_promise promise;
    const struct outcome *outcome;

    site_hold(site);
    promise = promise_begin_takeover(site, may_go_back);
    outcome = command(site, patience, name, json_pack("{s:b}", "force", may_go_back));
    conclude(&promise, outcome);
    site_release(site);
    return outcome;
}

const struct outcome *takeover_promote(struct site *site, enum patience patience)
{
    return take_over(site, patience, "promote", false);
}

const struct outcome *takeover_republish(struct site *site, enum patience patience)
{
    return take_over(site, patience, "republish", true);
}
