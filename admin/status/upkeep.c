#include "admin/status/upkeep.h"

#include <math.h>

#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

#define NEARLY_FULL_PERCENT 90
#define FULLER_PERCENT 95
#define FULL_PERCENT 98

static struct alert *warn(struct volume_status *status, enum alert_kind kind,
                          struct buffer *summary, struct buffer *action)
{
    return alerts_add(&status->alerts, kind, ALERT_WARNING, summary, action);
}

/* What is written while a node reboots has to wait for it, and that is no news. */
static bool only_awaits_nodes(const struct volume_status *status)
{
    const struct node_counts *nodes = &status->nodes;

    return !status->repair.repairer.failure[0] && nodes->suspect > 0 &&
           nodes->lost + nodes->blank + nodes->foreign + nodes->full + nodes->unwritable == 0;
}

static void check_repair(struct volume_status *status)
{
    const char *failure = status->repair.repairer.failure;
    const struct object_counts *objects = &status->objects;
    struct buffer summary = { 0 }, action = { 0 };

    if (status->repair.state != REPAIR_STUCK || status->follower || status->commit.stale ||
        only_awaits_nodes(status))
        return;
    if (failure[0]) {
        buffer_printf(&summary, "Repair is stuck: %s.", failure);
        buffer_printf(&action, "See to that, and run 'liquidctl repair %s'.", status->target);
    } else if (objects->lost + objects->unavailable > 0) {
        buffer_printf(&summary, "Repair is stuck: too few fragments can be read.");
        buffer_printf(&action, "Bring back the nodes that hold them.");
    } else {
        buffer_printf(&summary, "Repair is stuck: it has no disk to rebuild on.");
        buffer_printf(&action,
                      "Mend or replace the node in trouble. With a spare, a lost node is replaced "
                      "unaided: add one with 'liquidctl node add --spare %s NODE'.",
                      status->target);
    }
    warn(status, ALERT_REPAIR_STUCK, &summary, &action);
}

static void advise_on_space(const struct volume_status *status, struct buffer *summary,
                            struct buffer *action)
{
    const struct space_status *space = &status->space;
    uint64_t noticeable_bytes = space->total_bytes / 100;
    uint64_t unused_bytes = space->dead_bytes + space->garbage_bytes;

    if (status->snapshots.held_bytes > noticeable_bytes) {
        buffer_printf(summary, " Snapshots hold %s that the files no longer use.",
                      units_size(status->snapshots.held_bytes).text);
        buffer_printf(action,
                      "Delete some of the snapshots that 'liquidctl snapshot list %s' shows. ",
                      status->target);
    }
    if (space->kept_bytes > noticeable_bytes) {
        buffer_printf(summary,
                      " The nodes keep %s of deleted files, and deleting more frees nothing until "
                      "their --keep-deleted has passed.",
                      units_size(space->kept_bytes).text);
        buffer_printf(action,
                      "Wait, or add disks with 'liquidctl node add %s NODE'. If you did not delete "
                      "so much, see 'man liquidfs-intruders'.",
                      status->target);
        return;
    }
    if (unused_bytes > noticeable_bytes && !status->follower)
        buffer_printf(action, "Run 'liquidctl gc %s', which may free up to %s. ", status->target,
                      units_size(unused_bytes).text);
    buffer_printf(action, "Delete files, or add disks with 'liquidctl node add %s NODE'.",
                  status->target);
}

static void check_space(struct volume_status *status)
{
    const struct space_status *space = &status->space;
    struct buffer summary = { 0 }, action = { 0 };
    double percent = 100 - 100 * (double)space->free_bytes / fmax((double)space->total_bytes, 1);
    struct alert *alert;

    if (!space->known || percent < NEARLY_FULL_PERCENT)
        return;
    if (space->free_bytes == 0)
        buffer_printf(&summary, "The volume is full, so writes fail.");
    else
        buffer_printf(&summary, "The volume is %.0f%% full.", floor(percent));
    advise_on_space(status, &summary, &action);
    alert = alerts_add(&status->alerts, ALERT_NEARLY_FULL,
                       percent < FULL_PERCENT ? ALERT_WARNING : ALERT_CRITICAL, &summary, &action);
    alert->extent = space->free_bytes == 0 ? 2 : percent >= FULLER_PERCENT ? 1 : 0;
}

static void check_key_file(struct volume_status *status)
{
    struct buffer summary = { 0 }, action = { 0 };

    if (status->key_file != KEY_FILE_MISSING)
        return;
    buffer_printf(&summary, "The key file is missing, and the next mount needs it.");
    buffer_printf(&action,
                  "Put it back. If you have no copy, run 'liquidctl rekey %s FILE' before you "
                  "unmount.",
                  status->target);
    warn(status, ALERT_KEY_MISSING, &summary, &action);
}

static void check_scrub(struct volume_status *status)
{
    const struct scrub_status *scrub = &status->repair.repairer.scrub;
    struct buffer summary = { 0 }, action = { 0 };

    if (!status->scrub_overdue)
        return;
    if (scrub->has_unknown)
        buffer_printf(&summary, "Some data has not been verified since this state directory "
                                "became the writer.");
    else
        buffer_printf(&summary, "The scrub is overdue: some data has not been verified for %s.",
                      units_time_in_words(scrub->oldest_ms).text);
    buffer_printf(&action, "Run 'liquidctl scrub %s'.", status->target);
    warn(status, ALERT_SCRUB_OVERDUE, &summary, &action);
}

static void check_snapshots(struct volume_status *status)
{
    const struct snapshot_status *snapshots = &status->snapshots;
    struct buffer summary = { 0 }, action = { 0 };

    if (snapshots->overdue_ms == 0)
        return;
    buffer_printf(&summary, "A scheduled snapshot is overdue by %s%s%s.",
                  units_time_in_words(snapshots->overdue_ms).text,
                  snapshots->failure[0] ? ": " : "", snapshots->failure);
    buffer_printf(&action, "See to that. It is tried again every minute.");
    warn(status, ALERT_SNAPSHOT_OVERDUE, &summary, &action);
}

/* An idle writer publishes nothing, so the nodes cannot tell it from a dead one. */
static void check_writer(struct volume_status *status)
{
    struct buffer summary = { 0 }, action = { 0 };

    if (!status->writer_quiet)
        return;
    buffer_printf(&summary, "This follower has seen nothing new from its writer for %s.",
                  units_time_in_words(status->commit.age_ms).text);
    buffer_printf(&action,
                  "Run 'liquidctl sync %s', and see whether the writer is mounted and well. If it "
                  "is only idle, raise its writer_quiet_after. If it is gone for good, unmount "
                  "this follower and run 'liquidctl promote %s'.",
                  status->target, status->target);
    warn(status, ALERT_WRITER_QUIET, &summary, &action);
}

static void check_hook(struct volume_status *status, enum hook_kind hook, enum alert_kind kind)
{
    struct buffer summary = { 0 }, action = { 0 };

    if (!status->hook_failures[hook])
        return;
    buffer_printf(&summary, "%s failed: %s.", hook_keys[hook], status->hook_failures[hook]);
    buffer_printf(&action, "Correct the command that 'liquidctl get %s %s' shows.", status->target,
                  hook_keys[hook]);
    if (hook == HOOK_ALERT)
        buffer_printf(&action, " Then run 'liquidctl alert test %s'.", status->target);
    warn(status, kind, &summary, &action);
}

void upkeep_add_alerts(struct volume_status *status)
{
    check_repair(status);
    check_space(status);
    check_key_file(status);
    check_scrub(status);
    check_snapshots(status);
    check_writer(status);
    check_hook(status, HOOK_ALERT, ALERT_ALERT_COMMAND);
    check_hook(status, HOOK_HEARTBEAT, ALERT_HEARTBEAT_COMMAND);
    check_hook(status, HOOK_HEALTH, ALERT_HEALTH_COMMAND);
}

/* Takes `text`. */
static void add_warning(struct volume_status *status, char *text)
{
    size_t capacity = status->warning_count;

    status->warnings = xgrow(status->warnings, &capacity, capacity + 1, sizeof(*status->warnings));
    status->warnings[status->warning_count++] = text;
}

/* The one loss that the code does not survive, and which figures leave it out. */
static const char *sharing_caveat(const struct volume_status *status)
{
    if (status->nodes.domains == 1)
        return "All nodes are on one host or device. The odds assume that they fail independently, "
               "and leave out the loss of that.";
    if (status->nodes.on_disks.disks == 1)
        return "All nodes are on one disk. The margin and the odds count nodes, and leave out the "
               "loss of that disk.";
    if (status->nodes.in_domains.fatal > 0)
        return "One failure domain holds more nodes than may be lost. The odds leave out the loss "
               "of that domain.";
    return NULL;
}

static void warn_of_durability(struct volume_status *status)
{
    const struct repair_status *repair = &status->repair;

    if (repair->has_fatal_disk) {
        status->odds_caveat = "One disk holds more nodes than may be lost, so its loss loses "
                              "data. The margin counts nodes, and leaves out that loss. Add "
                              "nodes on other disks.";
        add_warning(status, xstrdup(status->odds_caveat));
        return;
    }
    status->odds_caveat = sharing_caveat(status);
    if (status->odds_caveat)
        add_warning(status, xstrdup(status->odds_caveat));
    if (repair->goal_is_given && !repair->goal_is_met)
        add_warning(status,
                    xasprintf("The goal that you set with durability is not met: it allows "
                              "%s in ten years. 'liquidsim plan %s' shows what would meet it.",
                              units_odds(repair->goal_years).text, status->target));
}

static void warn_of_labels(struct volume_status *status)
{
    uint32_t outdated = status->labels.outdated + status->labels.outdated_away;

    if (status->follower && status->labels.outdated > 0)
        add_warning(status,
                    xasprintf("A recovery needs the writer's key file, which may not be this "
                              "follower's. Keep both, or run 'liquidctl rekey %s FILE' with "
                              "the writer's.",
                              status->target));
    else if (!status->follower && outdated > 0)
        add_warning(status,
                    xasprintf("Keep the former key file: %u node%s still accept%s no other.",
                              outdated, plural(outdated), outdated == 1 ? "s" : ""));
}

/* Scripts that are older than the alerts look for these among the warnings. */
static void repeat_alert(struct volume_status *status, enum alert_kind kind)
{
    const struct alert *alert = alerts_find(&status->alerts, kind);

    if (alert)
        add_warning(status, xasprintf("%s %s", alert->summary, alert->action));
}

void upkeep_add_warnings(struct volume_status *status)
{
    repeat_alert(status, ALERT_LAYOUT_OUTDATED);
    warn_of_durability(status);
    warn_of_labels(status);
    if (status->snapshots.hidden)
        add_warning(status, xstrdup(SNAPSHOTS_HIDDEN_ADVICE));
    repeat_alert(status, ALERT_KEY_MISSING);
    repeat_alert(status, ALERT_NODE_BAD_DATA);
    if (!status->mounted && status->staging.staged_bytes > 0)
        add_warning(status,
                    xasprintf("%s is only in the staging area; run 'liquidctl sync %s'.",
                              units_size(status->staging.staged_bytes).text, status->target));
}
