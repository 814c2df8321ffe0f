/* From a status's figures to its words: the state, its consequence and the next command. */
#include <inttypes.h>

#include "admin/status/advice.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

#define SHELL_SAFE "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-+,:@%"

struct verdict {
    const struct volume_status *status;
    const char *target; /* the volume, as it can be pasted into a shell */
    enum health health;
    struct buffer summary, consequence, action;
};

static void say_count(struct buffer *text, uint64_t number, const char *noun)
{
    buffer_printf(text, "%" PRIu64 " %s%s", number, noun, plural(number));
}

static void say_nodes(struct verdict *verdict)
{
    advice_describe_nodes(verdict->status, &verdict->summary);
}

static void say_margin(struct verdict *verdict)
{
    uint64_t nodes = verdict->status->objects.margin_nodes,
             domains = verdict->status->objects.margin_domains;
    bool in_disks = sharing_counts_disks(&verdict->status->nodes.on_disks);
    struct buffer *text = &verdict->consequence;

    if (nodes == 0) {
        buffer_printf(text, "The loss of one more %s can lose data.", in_disks ? "disk" : "node");
        return;
    }
    buffer_printf(text, "The worst object survives the loss of ");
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
    advice_mend_nodes(verdict->status, verdict->target, &verdict->action);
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
    if (verdict->status->objects.withheld > 0 && unreadable > 1)
        buffer_printf(&verdict->summary, "Up to ");
    say_count(&verdict->summary, unreadable, "object");
    buffer_printf(&verdict->summary, " %s too few fragments to be read%s.",
                  unreadable == 1 ? "has" : "have", lost > 0 ? "" : " now");
    say_nodes(verdict);
    buffer_printf(&verdict->consequence, "Files with data there give I/O errors %s.",
                  lost > 0 ? "unless nodes return with their fragments"
                           : "until enough nodes serve their fragments");
    advise_on_nodes(verdict);
    advise_on_files(verdict);
    return true;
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
                  "tree, run 'liquidfsck --recover NEW-VOLUME NODE'. To keep this VOLUME's tree "
                  "instead, run 'liquidctl republish %s', which first says what that costs.",
                  verdict->target);
    return true;
}

static bool judge_stale(struct verdict *verdict)
{
    if (!verdict->status->commit.stale)
        return false;
    buffer_printf(&verdict->summary, "This VOLUME is stale: it is an old copy, or was replaced.");
    buffer_printf(&verdict->consequence,
                  "It is read-only, and publishes, repairs and deletes nothing.");
    buffer_printf(&verdict->action,
                  "Copy out what exists only here. Then use the current VOLUME, or make one with "
                  "'liquidfsck --recover'. If a recovery or a promotion was cut short, "
                  "'liquidctl republish %s' goes on with this one.",
                  verdict->target);
    return true;
}

static bool judge_key_file(struct verdict *verdict)
{
    if (verdict->status->key_file != KEY_FILE_WRONG)
        return false;
    buffer_printf(&verdict->summary, "The key file has changed, and no longer opens the volume.");
    say_nodes(verdict);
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
    say_nodes(verdict);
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
    say_nodes(verdict);
    buffer_printf(&verdict->consequence, "Writes fail. What was stored before is unharmed.");
    buffer_printf(&verdict->action, "Leave the state directory's files as they are, and%s. ",
                  remedy ? remedy + 1 : " check its disk");
    advise_on_nodes(verdict);
    return true;
}

static bool judge_margin(struct verdict *verdict)
{
    const char *failure = verdict->status->repair.repairer.failure;

    if (verdict->status->objects.at_risk == 0 && !verdict->status->repair.needs_nodes)
        return false;
    if (verdict->status->objects.on_former_nodes > 0)
        buffer_printf(&verdict->summary,
                      "Some data depends on nodes that were replaced, so keep those attached.");
    else
        buffer_printf(&verdict->summary, "All data is whole, but at risk.");
    say_nodes(verdict);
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
    const char *failure = verdict->status->staging.stalled;

    if (!failure[0])
        failure = verdict->status->commit.stalled;
    if (!failure[0] && !verdict->status->commit_overdue &&
        verdict->status->objects.unreadable_metadata == 0)
        return false;
    buffer_printf(&verdict->summary, "The copy on the nodes has stopped advancing%s%s.",
                  failure[0] ? ": " : "", failure);
    say_nodes(verdict);
    buffer_printf(&verdict->consequence,
                  "Recent changes exist only in VOLUME, and would be lost with it.");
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
    say_nodes(verdict);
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

static void judge_healthy(struct verdict *verdict)
{
    verdict->health = HEALTH_OK;
    buffer_printf(&verdict->summary, "All data is whole.");
    say_nodes(verdict);
    if (verdict->status->objects.queued > verdict->status->objects.moving)
        buffer_printf(&verdict->summary, " Missing fragments are normal, and await their repair.");
    say_margin(verdict);
    advise_on_nodes(verdict);
    if (verdict->action.size == 0)
        buffer_printf(&verdict->action, "None needed.");
}

/* Empties the buffer into a string, which the caller frees. */
static char *take_sentences(struct buffer *text)
{
    int length = (int)text->size - (text->data[text->size - 1] == ' ');
    char *sentences = xasprintf("%.*s", length, (const char *)text->data);

    buffer_free(text);
    return sentences;
}

static void warn(struct volume_status *status, struct buffer *text)
{
    size_t capacity = status->warning_count;

    if (text->size == 0)
        return;
    status->warnings = xgrow(status->warnings, &capacity, capacity + 1, sizeof(*status->warnings));
    status->warnings[status->warning_count++] = take_sentences(text);
}

static void warn_of_labels(const struct verdict *verdict, struct volume_status *status)
{
    uint32_t outdated = status->labels.outdated + status->labels.outdated_away;
    struct buffer text = { 0 };

    if (status->follower && status->labels.outdated > 0)
        buffer_printf(&text,
                      "A recovery needs the writer's key file, which may not be this follower's. "
                      "Keep both, or run 'liquidctl rekey %s FILE' with the writer's.",
                      verdict->target);
    else if (!status->follower && outdated > 0)
        buffer_printf(&text, "Keep the former key file: %u node%s still accept%s no other.",
                      outdated, plural(outdated), outdated == 1 ? "s" : "");
    warn(status, &text);
}

/* Names the one loss that the code does not survive, and which figures leave it out. */
static void warn_of_sharing(struct volume_status *status)
{
    struct buffer text = { 0 };

    if (status->repair.has_fatal_disk)
        buffer_printf(&text, "One disk holds more nodes than may be lost, so its loss loses data, "
                             "and the durability goal is not met. The margin counts nodes, and "
                             "leaves out that loss. Add nodes on other disks.");
    else if (status->nodes.domains == 1)
        buffer_printf(&text, "All nodes are on one host or device. The durability figure assumes "
                             "that they fail independently, and leaves out the loss of that.");
    else if (status->nodes.on_disks.disks == 1)
        buffer_printf(&text, "All nodes are on one disk. The margin and the durability figure "
                             "count nodes, and leave out the loss of that disk.");
    else if (status->nodes.in_domains.fatal > 0)
        buffer_printf(&text, "One failure domain holds more nodes than may be lost. The durability "
                             "figure leaves out the loss of that domain.");
    warn(status, &text);
}

static void add_warnings(const struct verdict *verdict, struct volume_status *status)
{
    double goal = status->repair.goal_years;
    struct buffer text = { 0 };

    warn_of_sharing(status);
    if (status->repair.mttdl_years < 0.99 * goal && !status->repair.has_fatal_disk)
        buffer_printf(&text,
                      "The durability goal of %s is not met. 'liquidsim plan' shows what would "
                      "meet it.",
                      units_years(goal).text);
    warn(status, &text);
    warn_of_labels(verdict, status);
    if (status->key_file == KEY_FILE_MISSING)
        buffer_printf(&text,
                      "The key file is missing, and the next mount needs it. If you have no copy, "
                      "run 'liquidctl rekey %s FILE' before you unmount.",
                      verdict->target);
    warn(status, &text);
    if (status->nodes.bad_symbols > 0)
        buffer_printf(&text,
                      "Some nodes have returned bad data; 'liquidctl node list %s' names them.",
                      verdict->target);
    warn(status, &text);
    if (!status->mounted && status->staging.staged_bytes > 0)
        buffer_printf(&text, "%s is only in the staging area; run 'liquidctl sync %s'.",
                      units_size(status->staging.staged_bytes).text, verdict->target);
    warn(status, &text);
}

static void quote_for_shell(const char *word, struct buffer *out)
{
    const char *quote = word[strspn(word, SHELL_SAFE)] ? "\"" : "";

    buffer_printf(out, "%s", quote);
    for (; *word; word++)
        buffer_printf(out, "%s%c", strchr("\"$`\\", *word) ? "\\" : "", *word);
    buffer_printf(out, "%s", quote);
}

void status_judge(struct volume_status *status)
{
    struct verdict verdict = { .status = status, .health = HEALTH_AT_RISK };
    struct buffer target = { 0 };

    quote_for_shell(status->dir, &target);
    verdict.target = (const char *)target.data;
    /* A stale VOLUME misses objects that the writer has since collected; they are not lost. */
    if (!judge_went_back(&verdict) && !judge_stale(&verdict) && !judge_unreadable(&verdict) &&
        !judge_key_file(&verdict) && !judge_lost_commit(&verdict) && !judge_local_disk(&verdict) &&
        !judge_margin(&verdict) && !judge_writing(&verdict) && !judge_labels(&verdict))
        judge_healthy(&verdict);
    status->health = verdict.health;
    status->summary = take_sentences(&verdict.summary);
    status->consequence = take_sentences(&verdict.consequence);
    status->action = take_sentences(&verdict.action);
    add_warnings(&verdict, status);
    buffer_free(&target);
}
