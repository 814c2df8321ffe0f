#include "tests/simulation/commands.h"

#include "tests/simulation/audits.h"
#include "tests/simulation/keys.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/world.h"
#include "util/mem.h"

/* It outlives its caller's wait, since the thread that cuts it short may come late. */
struct invocation {
    struct site *site;
    const char *name;
    json_t *request;                 /* either this, */
    struct rebuild_options *rebuild; /* or this */
    enum patience patience;
    struct mount *mount;
    struct process *process; /* while it runs */
    struct cancel cancel;
    struct outcome outcome;
};

static void cut_short(void *argument)
{
    struct invocation *call = argument;
    size_t way = below(3);

    if (one_in(4))
        scheduler_sleep_us((int64_t)skewed(4 * SECOND_US));
    scheduler_wait_steps(skewed(20 * world.bays.count), scheduler_now_us() + 2 * SECOND_US);
    if (!call->process || call->process != call->site->process)
        return;
    tell("%s: %s is cut short by %s", call->site->name, call->name,
         way == 0   ? "Ctrl-C"
         : way == 1 ? "a kill"
                    : "a power cut");
    call->outcome.was_cut_short = true;
    if (way == 0) {
        cancel_raise(&call->cancel);
        return;
    }
    count(COUNT_FAULTS);
    count(COUNT_CRASH_IN_COMMAND);
    (way == 1 ? site_kill : site_cut_power)(call->site);
}

static void tell_outcome(const struct invocation *call)
{
    const struct outcome *outcome = &call->outcome;
    const char *health = json_text_at(outcome->reply, "health");

    if (outcome->rc < 0)
        tell("%s: %s fails: %s", call->site->name, call->name, outcome->err.message);
    else
        tell("%s: %s is done%s%s %s", call->site->name, call->name, health[0] ? ": " : "", health,
             json_text_at(outcome->reply, "summary"));
    if (json_array_size(json_at(outcome->reply, "findings")) > 0)
        tell_detail("%s", json_dumps(json_at(outcome->reply, "findings"), JSON_COMPACT));
    if (json_array_size(json_at(outcome->reply, "damaged_paths")) > 0)
        tell_detail("damaged: %s",
                    json_dumps(json_at(outcome->reply, "damaged_paths"), JSON_COMPACT));
    if (json_at(outcome->reply, "text") && strcmp(call->name, "metrics") != 0)
        tell_detail("%s", json_text_at(outcome->reply, "text"));
}

/* In the product's process, so that nothing can come between an answer and its promise. */
static void execute(void *argument)
{
    struct invocation *call = argument;
    struct site *site = call->site;
    struct outcome *outcome = &call->outcome;
    struct sync_promise promise = promise_begin_sync(site);

    call->process = site->process;
    call->cancel.parent = &site->closing;
    outcome->start_us = scheduler_now_us();
    if (call->patience == MAYBE_CUT_SHORT && one_in(3))
        world_spawn("impatience", cut_short, call);
    outcome->rc = call->rebuild ? engine_rebuild(&site->process->os, call->rebuild, outcome->reply,
                                                 &call->cancel, &outcome->err)
                                : engine_command(&site->process->os, call->mount, call->request,
                                                 outcome->reply, &call->cancel, &outcome->err);
    call->process = NULL;
    outcome->was_cut_short |= cancelled(&call->cancel);
    tell_outcome(call);
    if (json_flag_at(outcome->reply, "commit.went_back"))
        count(COUNT_WENT_BACK_NOTICED);
    if (outcome->rc == 0 && strcmp(call->name, "sync") == 0) {
        promise_keep_sync(&promise, false);
        audit_sync(&promise, outcome->start_us);
    }
}

static struct invocation *invocation_new(struct site *site, enum patience patience,
                                         const char *name)
{
    struct invocation call = { .site = site, .name = name, .patience = patience };

    count(COUNT_COMMANDS);
    call.outcome.reply = json_object();
    call.outcome.rc = error_set(&call.outcome.err, KILLED, "it never answered");
    return xmemdup(&call, sizeof(call));
}

static const struct outcome *conclude(struct invocation *call, bool returned)
{
    if (!returned) {
        call->outcome.rc = KILLED;
        call->outcome.was_cut_short = true;
    }
    return &call->outcome;
}

/* A node that takes another's place lacks the claims and heads that the other had. */
static void note_reshaping(const char *name, const json_t *request)
{
    if (strcmp(name, "reshape") != 0 &&
        (strncmp(name, "node ", strlen("node ")) != 0 || strcmp(name, "node list") == 0))
        return;
    world.reshaped = true;
    if (strcmp(name, "node replace") == 0 && !world.ending)
        promises_note_amnesia(
            json_flag_at(request, "blank") ? world.bays.count - bays_untroubled().count : 1);
}

const struct outcome *command(struct site *site, enum patience patience, const char *name,
                              json_t *arguments)
{
    struct invocation *call = invocation_new(site, patience, name);
    char *words = arguments ? json_dumps(arguments, JSON_COMPACT) : NULL;

    call->request = arguments ? arguments : json_object();
    json_put_text(call->request, "command", name);
    site_await_turn(site);
    note_reshaping(name, call->request);
    if (!site->state.exists)
        return conclude(call, false);
    tell("%s: %s%s %s", site->name, name, site->mount ? "" : " (unmounted)", words ? words : "");
    call->mount = site->mount;
    return conclude(call, (site->mount ? site_call : site_run)(site, name, execute, call));
}

static const struct outcome *rebuild_once(struct site *site, enum patience patience,
                                          struct rebuild_options *options)
{
    static const char *const names[] = {
        [REBUILD_RECOVER] = "recover",
        [REBUILD_FOLLOW] = "follow",
        [REBUILD_DRILL] = "drill",
        [REBUILD_LIST_COMMITS] = "list-commits",
    };
    struct invocation *call = invocation_new(site, patience, names[options->kind]);

    call->rebuild = options;
    tell("%s: %s%s%s%s from %s%s", site->name, call->name, options->rollback ? " --rollback" : "",
         options->commit ? xasprintf(" --commit %zu", (size_t)options->commit) : "",
         options->force ? " --force" : "", options->nodes.items[0],
         options->nodes.count > 2 ? " and more" : "");
    return conclude(call, site_run(site, call->name, execute, call));
}

const struct outcome *command_rebuild(struct site *site, enum patience patience,
                                      struct rebuild_options *options)
{
    const struct outcome *outcome;
    size_t tries = 0;

    if (!world.encrypted || options->key_file)
        return rebuild_once(site, patience, options);
    do {
        options->key_file = key_file_path((world.newest_key + tries) % KEY_FILES);
        outcome = rebuild_once(site, patience, options);
    } while (outcome->rc == -EKEYREJECTED && ++tries < KEY_FILES);
    options->key_file = NULL;
    return outcome;
}

void command_must_work(const struct site *site, const struct outcome *outcome)
{
    require(outcome->rc == 0 || outcome->was_cut_short || site->disk_failed ||
                promises_allow_stale() || (outcome->rc == -EROFS && site->state.follower) ||
                !world_is_calm_since(outcome->start_us) || site->thawed_us > outcome->start_us,
            WORKS_WHEN_WELL, "%s: a command fails for no reason: %s", site->name,
            outcome->err.message);
}

const json_t *command_surely(struct site *site, const char *name, json_t *arguments)
{
    const struct outcome *outcome = command(site, TO_THE_END, name, arguments);

    require(outcome->rc == 0, WORKS_WHEN_WELL, "%s: %s fails: %s", site->name, name,
            outcome->err.message);
    return outcome->reply;
}

json_t *arguments_for(const struct bays *bays)
{
    json_t *arguments = json_object(), *lines = json_put_array(arguments, "nodes");

    for (size_t i = 0; i < bays->count; i++)
        json_array_append_new(lines, json_string(bay_line(bays->items[i])));
    return arguments;
}
