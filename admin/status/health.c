/* From a status's figures to its words: the state, its consequence and the next command.
 *
 * Each judge that finds something raises a critical alert, and the first gives the verdict. */
#include <inttypes.h>

#include "admin/status/advice.h"
#include "admin/status/node_alerts.h"
#include "admin/status/upkeep.h"
#include "util/mem.h"
#include "util/text.h"

struct verdict {
    const struct volume_status *status;
    const char *target;
    enum health health;
    uint64_t extent; /* of its alert */
    struct buffer summary, consequence, action;
};

static void say_count(struct buffer *text, uint64_t number, const char *noun)
{
    buffer_printf(text, "%" PRIu64 " %s%s", number, noun, plural(number));
}

static void say_margin(struct verdict *verdict)
{
    uint64_t nodes = verdict->status->objects.margin_nodes,
             domains = verdict->status->objects.margin_domains;
    bool in_disks = sharing_counts_disks(&verdict->status->nodes.on_disks) &&
                    !verdict->status->repair.has_fatal_disk;
    struct buffer *text = &verdict->consequence;

    if (nodes == 0) {
        buffer_printf(text, "The loss of one more %s can lose data.", in_disks ? "disk" : "node");
        return;
    }
    buffer_printf(text, "Your data survives the loss of ");
    say_count(text, nodes, in_disks ? "more disk" : "more node");
    if (verdict->status->nodes.domains <= 1) {
        buffer_printf(text, ", but not of the one failure domain that holds them all.");
    } else if (domains == 0) {
        buffer_printf(text, ", but not of a whole failure domain.");
    } else {
        buffer_printf(text, ", or of ");
        say_count(text, domains, "failure domain");
        buffer_printf(text, ".");
    }
}

static void advise_on_nodes(struct verdict *verdict)
{
    for (enum alert_kind kind = ALERT_NODE_LOST; kind <= ALERT_NODE_FULL; kind++) {
        const struct alert *alert = alerts_find(&verdict->status->alerts, kind);

        if (alert)
            text_add_sentences(&verdict->action, alert->action);
    }
    if (verdict->action.size > 0 && verdict->action.data[verdict->action.size - 1] != ' ')
        buffer_printf(&verdict->action, " ");
}

bool status_proves_losses(const struct volume_status *status)
{
    return status->nodes.unheard == 0 && !status->commit.stale && !status->follower;
}

static void advise_on_files(struct verdict *verdict)
{
    const struct volume_status *status = verdict->status;

    if (status->objects.lost + status->objects.unavailable > status->objects.withheld)
        buffer_printf(&verdict->action,
                      "If you still have a disk that was replaced or removed, mount it where it "
                      "was. For a disk at another address, run 'liquidctl node attach %s NODE'. ",
                      verdict->target);
    if (status->objects.lost > 0 && status_proves_losses(status))
        buffer_printf(&verdict->action,
                      "If you have put files back on a node, 'liquidctl repair %s' finds them. "
                      "Failing that, 'liquidfsck %s' lists the lost files, which you can remove or "
                      "write again.",
                      verdict->target, verdict->target);
    else
        buffer_printf(&verdict->action,
                      "'liquidfsck %s' lists the files that cannot be read. Keep them: their data "
                      "may be intact.",
                      verdict->target);
}

static bool judge_unreadable(struct verdict *verdict)
{
    uint64_t lost = verdict->status->objects.lost;
    uint64_t unreadable = lost + verdict->status->objects.unavailable;

    if (unreadable == 0)
        return false;
    verdict->health = lost > 0 ? HEALTH_DATA_LOST : HEALTH_AT_RISK;
    verdict->extent = alert_extent_of(unreadable) + 64 * alert_extent_of(lost);
    if (verdict->status->objects.withheld > 0 && unreadable > 1)
        buffer_printf(&verdict->summary, "Up to ");
    say_count(&verdict->summary, unreadable, "object");
    buffer_printf(&verdict->summary, " %s too few fragments to be read%s.",
                  unreadable == 1 ? "has" : "have", lost > 0 ? "" : " now");
    buffer_printf(&verdict->consequence, "Files with data there give I/O errors %s.",
                  lost > 0 ? "unless nodes return with their fragments"
                           : "until enough nodes serve their fragments");
    advise_on_nodes(verdict);
    advise_on_files(verdict);
    return true;
}

/* Any node leads a recovery to the others. */
static void say_recover(struct verdict *verdict)
{
    const struct volume_status *status = verdict->status;
    const char *location = "NODE";
    char *word;

    for (size_t i = status->peer_count; i > 0; i--) {
        const struct peer *peer = &status->peers[i - 1];

        if (peer->role == ROLE_MEMBER && peer->condition == CONDITION_UP &&
            strcmp(peer->address->line, peer->location) == 0)
            location = peer->location;
    }
    word = shell_quote(location);
    buffer_printf(&verdict->action, "'liquidfsck --recover NEW-VOLUME %s'. ", word);
    free(word);
}

static bool judge_went_back(struct verdict *verdict)
{
    if (!verdict->status->commit.went_back)
        return false;
    buffer_printf(&verdict->summary,
                  "The nodes have gone back in time: most hold an older tree than this VOLUME.");
    buffer_printf(&verdict->consequence,
                  "It is read-only, and publishes, repairs and deletes nothing.");
    buffer_printf(&verdict->action,
                  "If the wrong disks are attached, attach the right ones. To take the nodes' "
                  "tree, run ");
    say_recover(verdict);
    buffer_printf(&verdict->action,
                  "To keep this VOLUME's tree "
                  "instead, run 'liquidctl republish %s', which first says what that costs.",
                  verdict->target);
    return true;
}

static bool judge_stale(struct verdict *verdict)
{
    if (!verdict->status->commit.stale || verdict->status->commit.went_back)
        return false;
    buffer_printf(&verdict->summary, "This VOLUME is stale: it is an old copy, or was replaced.");
    buffer_printf(&verdict->consequence,
                  "It is read-only, and publishes, repairs and deletes nothing.");
    buffer_printf(&verdict->action,
                  "Copy out what exists only here. Then use the current VOLUME, or make one with ");
    say_recover(verdict);
    buffer_printf(&verdict->action,
                  "If a recovery or a promotion was cut short, "
                  "'liquidctl republish %s' goes on with this one.",
                  verdict->target);
    return true;
}

static bool judge_key_file(struct verdict *verdict)
{
    if (verdict->status->key_file != KEY_FILE_WRONG)
        return false;
    buffer_printf(&verdict->summary, "The key file has changed, and no longer opens the volume.");
    buffer_printf(&verdict->consequence,
                  "After an unmount, all data is lost unless you have a copy of the former file.");
    buffer_printf(&verdict->action,
                  "Keep it mounted. Put the former file back, or run 'liquidctl rekey %s FILE'.",
                  verdict->target);
    return true;
}

static bool judge_lost_commit(struct verdict *verdict)
{
    if (!verdict->status->commit.commit_lost)
        return false;
    buffer_printf(&verdict->summary, "The nodes have lost the last commit.");
    buffer_printf(&verdict->consequence,
                  "A recovery would not give this tree, so keep this VOLUME.");
    advise_on_nodes(verdict);
    buffer_printf(&verdict->action, "%s 'liquidctl sync %s', which publishes it again.",
                  verdict->action.size > 0 ? "Then run" : "Run", verdict->target);
    return true;
}

static bool judge_local_disk(struct verdict *verdict)
{
    const char *cause = verdict->status->local_disk.message, *remedy = strrchr(cause, ';');

    if (verdict->status->local_disk.code == 0)
        return false;
    buffer_printf(&verdict->summary, "The state directory takes no new data: %.*s.",
                  (int)(remedy ? (size_t)(remedy - cause) : strlen(cause)), cause);
    buffer_printf(&verdict->consequence, "Writes fail. What was stored before is unharmed.");
    buffer_printf(&verdict->action, "Leave the state directory's files as they are, and%s. ",
                  remedy ? remedy + 1 : " check its disk");
    advise_on_nodes(verdict);
    return true;
}

static bool judge_margin(struct verdict *verdict)
{
    const char *failure = verdict->status->repair.repairer.failure;

    if ((verdict->status->objects.at_risk == 0 && !verdict->status->repair.needs_nodes) ||
        alerts_find(&verdict->status->alerts, ALERT_UNREADABLE))
        return false;
    verdict->extent = SLOTS_MAX - verdict->status->objects.margin_nodes;
    if (verdict->status->objects.on_former_nodes > 0)
        buffer_printf(&verdict->summary,
                      "Some data depends on nodes that were replaced, so keep those attached.");
    else
        buffer_printf(&verdict->summary, "All data is whole, but at risk.");
    if (failure[0])
        buffer_printf(&verdict->summary, " Repair is failing: %s.", failure);
    if (verdict->status->objects.unreadable_metadata > 0)
        buffer_printf(&verdict->consequence, "A recovery may fail now, so keep this VOLUME. ");
    say_margin(verdict);
    advise_on_nodes(verdict);
    buffer_printf(&verdict->action, "%s 'liquidctl repair %s'.",
                  verdict->action.size > 0 ? "Then run" : "Run", verdict->target);
    return true;
}

static bool judge_writing(struct verdict *verdict)
{
    const struct volume_status *status = verdict->status;
    const char *failure =
        status->staging.stalled[0] ? status->staging.stalled : status->commit.stalled;
    bool lacks_log = status->objects.unreadable_metadata > 0 && status->health == HEALTH_OK;

    if (!failure[0] && !status->commit_overdue && !lacks_log)
        return false;
    buffer_printf(&verdict->summary, "%s%s%s.",
                  status->follower ? "This follower cannot read the writer's commits"
                                   : "The copy on the nodes has stopped advancing",
                  failure[0] ? ": " : "", failure);
    buffer_printf(&verdict->consequence, "%s",
                  status->follower
                      ? "It may show an older tree than the writer has."
                      : "Recent changes exist only in VOLUME, and would be lost with it.");
    advise_on_nodes(verdict);
    buffer_printf(&verdict->action, "%s 'liquidctl sync %s'.",
                  verdict->action.size > 0 ? "Then run" : "Run", verdict->target);
    return true;
}

static bool judge_labels(struct verdict *verdict)
{
    const struct label_counts *labels = &verdict->status->labels;

    if (labels->outdated == 0 || verdict->status->follower)
        return false;
    buffer_printf(&verdict->summary, "The label of ");
    say_count(&verdict->summary, labels->outdated, "node");
    buffer_printf(&verdict->summary, " is for another key file than the volume's.");
    buffer_printf(&verdict->consequence, "A recovery %s the former key file.",
                  labels->current == 0 ? "needs" : "from those nodes alone needs");
    buffer_printf(&verdict->action, "Keep both key files. ");
    advise_on_nodes(verdict);
    if (labels->deferring)
        buffer_printf(&verdict->action,
                      "Run 'liquidctl rekey %s FILE' with the file that is to stay.",
                      verdict->target);
    else
        buffer_printf(&verdict->action, "Run 'liquidctl repair %s', which rewrites the labels.",
                      verdict->target);
    return true;
}

static const struct judge {
    enum alert_kind kind;
    bool (*find)(struct verdict *verdict);
} judges[] = {
    { ALERT_WENT_BACK, judge_went_back },     { ALERT_STALE, judge_stale },
    { ALERT_UNREADABLE, judge_unreadable },   { ALERT_KEY_CHANGED, judge_key_file },
    { ALERT_COMMIT_LOST, judge_lost_commit }, { ALERT_STATE_DISK, judge_local_disk },
    { ALERT_LOW_MARGIN, judge_margin },       { ALERT_COMMITS_STALLED, judge_writing },
    { ALERT_OLD_LABELS, judge_labels },
};

static char *copy_sentences(const struct buffer *text)
{
    int length = (int)text->size - (text->data[text->size - 1] == ' ');

    return xasprintf("%.*s", length, (const char *)text->data);
}

static void take_verdict(struct volume_status *status, const struct verdict *verdict)
{
    struct buffer summary = { 0 };

    buffer_printf(&summary, "%s", (const char *)verdict->summary.data);
    if (!status->commit.stale)
        advice_describe_nodes(status, &summary);
    status->health = verdict->health;
    status->summary = (char *)summary.data;
    status->consequence = copy_sentences(&verdict->consequence);
    status->action = copy_sentences(&verdict->action);
}

static void consult(struct volume_status *status, const struct judge *judge)
{
    struct verdict verdict = { status, status->target, .health = HEALTH_AT_RISK };

    if (!judge->find(&verdict))
        return;
    if (!status->summary)
        take_verdict(status, &verdict);
    buffer_printf(&verdict.summary, " %s", (const char *)verdict.consequence.data);
    buffer_free(&verdict.consequence);
    alerts_add(&status->alerts, judge->kind, ALERT_CRITICAL, &verdict.summary, &verdict.action)
        ->extent = verdict.extent;
}

/* Nothing is at risk, but that is not to say that there is nothing to do. */
static void judge_healthy(struct volume_status *status)
{
    struct verdict verdict = { status, status->target, .health = HEALTH_OK };
    const struct alert *full = alerts_find(&status->alerts, ALERT_NEARLY_FULL);

    buffer_printf(&verdict.summary, "All data is whole.");
    if (full)
        buffer_printf(&verdict.summary, " %s", full->summary);
    if (status->objects.queued > status->objects.moving)
        buffer_printf(&verdict.summary, " Missing fragments are normal, and await their repair.");
    say_margin(&verdict);
    advise_on_nodes(&verdict);
    if (full)
        text_add_sentences(&verdict.action, full->action);
    if (verdict.action.size == 0)
        buffer_printf(&verdict.action, "%s",
                      status->alerts.count > 0 ? status->alerts.items[0].action : "None needed.");
    take_verdict(status, &verdict);
    buffer_free(&verdict.summary);
    buffer_free(&verdict.consequence);
    buffer_free(&verdict.action);
}

void status_judge(struct volume_status *status)
{
    node_alerts_add(status);
    upkeep_add_alerts(status);
    /* A stale VOLUME misses objects that the writer has since collected; they are not lost. */
    for (size_t i = 0; i < ARRAY_COUNT(judges) && !(status->commit.stale && status->summary); i++)
        consult(status, &judges[i]);
    if (!status->summary)
        judge_healthy(status);
    upkeep_add_warnings(status);
}

void status_judge_failure(struct volume_status *status, const struct error *err)
{
    struct buffer summary = { 0 }, action = { 0 };

    buffer_printf(&summary, "The status cannot be taken: %s.", err->message);
    buffer_printf(&action, "Check the disk under the state directory, and run 'liquidfsck %s'.",
                  status->target);
    status->health = HEALTH_AT_RISK;
    status->summary = xstrdup(err->message);
    status->consequence = xstrdup("");
    status->action = copy_sentences(&action);
    alerts_add(&status->alerts, ALERT_NO_STATUS, ALERT_CRITICAL, &summary, &action);
}
