/* The commands of every day. */
#include "tests/simulation/audits.h"
#include "tests/simulation/events/events.h"
#include "tests/simulation/keys.h"
#include "tests/simulation/settings.h"
#include "tests/simulation/takeovers.h"
#include "tests/simulation/world.h"

static bool run(const char *name, json_t *arguments)
{
    struct site *site = site_any();
    const struct outcome *outcome = site ? command(site, MAYBE_CUT_SHORT, name, arguments) : NULL;

    if (!site)
        return false;
    command_must_work(site, outcome);
    audit_health(site, outcome);
    return true;
}

bool ask_status(void)
{
    return run("status", NULL);
}

bool look_around(void)
{
    static const char *const names[] = { "info", "metrics", "get", "node list", "snapshot list" };

    return run(PICK(names), json_pack("{s:i}", "inode", (int)META_ROOT));
}

bool run_sync(void)
{
    return run("sync", NULL);
}

bool run_check(void)
{
    return run(one_in(2) ? "check" : "mend",
               json_pack("{s:b, s:b}", "deep", one_in(2), "local", one_in(8)));
}

/* It fails if the health is not ok, which a rekey or a new node beside it can cause. */
bool run_repair(void)
{
    if (world.reshaped || world.rekeyed_us > 0)
        return command(world.writer, MAYBE_CUT_SHORT, "repair", NULL)->rc != KILLED;
    return run("repair", NULL);
}

bool run_gc(void)
{
    return run("gc", json_pack("{s:b}", "release", one_in(4)));
}

bool change_setting(void)
{
    return run("set", json_pack("{s:[s]}", "settings", settings_draw_one()));
}

static void rekey(struct site *site, enum patience patience)
{
    world.rekeyed_us = NO_DEADLINE;
    world.rekeys++;
    command(site, patience, "rekey",
            json_pack("{s:s}", "key_file", key_file_path(world.newest_key)));
    if (--world.rekeys == 0)
        world.rekeyed_us = scheduler_now_us();
}

bool change_key(void)
{
    struct site *site = site_any();

    if (!site || !world.encrypted)
        return false;
    world.newest_key = below(KEY_FILES);
    rekey(site, MAYBE_CUT_SHORT);
    if (one_in(2) && site_mount(site))
        audit_health(site, command(site, TO_THE_END, "status", NULL));
    return true;
}

static void replace_failed_node(struct site *site)
{
    const json_t *nodes = json_at(command(site, TO_THE_END, "node list", NULL)->reply, "nodes");
    const json_t *node;
    size_t i;

    json_array_foreach (nodes, i, node) {
        if (strcmp(json_text_at(node, "state"), "up") != 0 &&
            strcmp(json_text_at(node, "role"), "member") == 0) {
            json_t *arguments = arguments_for(&(struct bays){ { world_add_bay() }, 1 });

            json_put_text(arguments, "old", json_text_at(node, "location"));
            command(site, MAYBE_CUT_SHORT, "node replace", arguments);
            return;
        }
    }
}

/* The operator skips every "if", as a tired one does. */
bool follow_advice(void)
{
    struct site *site = world.writer;
    const struct outcome *status = command(site, TO_THE_END, "status", NULL);
    const char *action = json_text_at(status->reply, "action");

    audit_health(site, status);
    if (strstr(action, "node replace --blank"))
        command(site, MAYBE_CUT_SHORT, "node replace", json_pack("{s:b}", "blank", true));
    if (strstr(action, "has failed, put an empty one") || strstr(action, "OLD NEW"))
        replace_failed_node(site);
    if (strstr(action, "liquidfsck -y --deep"))
        command(site, MAYBE_CUT_SHORT, "mend", json_pack("{s:b}", "deep", true));
    if (strstr(action, "liquidctl rekey"))
        rekey(site, MAYBE_CUT_SHORT);
    if (strstr(action, "liquidctl repair"))
        command(site, MAYBE_CUT_SHORT, "repair", NULL);
    if (strstr(action, "liquidctl sync"))
        command(site, MAYBE_CUT_SHORT, "sync", NULL);
    if (strstr(action, "liquidctl republish"))
        takeover_republish(site, MAYBE_CUT_SHORT);
    return strstr(action, "'liquid") != NULL;
}
