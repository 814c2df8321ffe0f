#include "admin/status/print.h"

#include <inttypes.h>
#include <math.h>

#include "admin/alerts/alert.h"
#include "repair/scrub_record.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/text.h"
#include "util/units.h"
#include "util/wire.h"

#define LABEL_WIDTH 10
#define TEXT_WIDTH 78
#define BAR_WIDTH 30

/* A quoted command stays on one line, so that it can be copied. */
static size_t word_length(const char *text)
{
    const char *quote_end = text[0] == '\'' ? strchr(text + 1, '\'') : NULL;
    size_t quoted = quote_end ? (size_t)(quote_end - text) : 0;

    return quoted + strcspn(text + quoted, " ");
}

static void print_wrapped(const char *label, const char *text)
{
    size_t column = 0;

    printf("%*s:", LABEL_WIDTH, label);
    while (*(text += strspn(text, " "))) {
        size_t length = word_length(text);

        if (column > 0 && column + length > TEXT_WIDTH) {
            printf("\n%*s ", LABEL_WIDTH, "");
            column = 0;
        }
        printf(" %.*s", (int)length, text);
        column += length + 1;
        text += length;
    }
    putchar('\n');
}

static void print_row(const char *label, struct buffer *text)
{
    print_wrapped(label, (const char *)text->data);
    buffer_free(text);
}

static void add_if_any(struct buffer *text, const json_t *status, const char *path,
                       const char *what)
{
    if (json_count_at(status, path) > 0)
        buffer_printf(text, ", %" PRIu64 " %s", json_count_at(status, path), what);
}

static struct units_text size_at(const json_t *status, const char *path)
{
    return units_size(json_count_at(status, path));
}

static int64_t ms_at(const json_t *status, const char *path, int64_t unit_ms)
{
    return (int64_t)fmin(json_real_at(status, path) * (double)unit_ms, 0x1p62);
}

static struct units_text time_at(const json_t *status, const char *path)
{
    return units_duration(ms_at(status, path, SECOND_MS));
}

void status_print_verdict(const json_t *status)
{
    print_wrapped("health", json_text_at(status, "health"));
    print_wrapped("state", json_text_at(status, "summary"));
    print_wrapped("margin", json_text_at(status, "consequence"));
    print_wrapped("action", json_text_at(status, "action"));
}

/* Leaves out the sentences of its action that are in `advised`, and adds the rest to that. */
static void print_alert(const json_t *alert, struct buffer *advised)
{
    struct buffer text = { 0 };
    size_t known = advised->size;

    buffer_printf(&text, "%s [%s", json_text_at(alert, "summary"), json_text_at(alert, "id"));
    if (json_text_at(alert, "since")[0])
        buffer_printf(&text, ", since %s", json_text_at(alert, "since"));
    buffer_printf(&text, "%s]", json_flag_at(alert, "acknowledged") ? ", acknowledged" : "");
    print_row(json_text_at(alert, "level"), &text);
    text_add_sentences(advised, json_text_at(alert, "action"));
    if (advised->size > known)
        print_wrapped("action", (const char *)advised->data + known);
}

void status_print_alerts(const json_t *status)
{
    const json_t *alerts = json_at(status, "alerts");

    if (json_array_size(alerts) == 0)
        puts("No alerts.");
    for (size_t i = 0; i < json_array_size(alerts); i++) {
        struct buffer advised = { 0 };

        if (i > 0)
            putchar('\n');
        print_alert(json_array_get(alerts, i), &advised);
        buffer_free(&advised);
    }
}

static void print_further_alerts(const json_t *status)
{
    const json_t *alerts = json_at(status, "alerts");
    struct buffer advised = { 0 };

    buffer_printf(&advised, "%s", json_text_at(status, "action"));
    for (size_t i = 0; i < json_array_size(alerts); i++)
        print_alert(json_array_get(alerts, i), &advised);
    if (json_array_size(alerts) > 0)
        putchar('\n');
    buffer_free(&advised);
}

static void print_nodes(const json_t *status, bool verbose)
{
    struct buffer text = { 0 };

    buffer_printf(&text, "%" PRIu64 " up", json_count_at(status, "nodes.up"));
    add_if_any(&text, status, "nodes.suspect", verbose ? "suspect" : "missing");
    add_if_any(&text, status, "nodes.lost", "lost");
    if (verbose) {
        add_if_any(&text, status, "nodes.blank", "of those blank");
        add_if_any(&text, status, "nodes.foreign", "of those foreign");
    }
    add_if_any(&text, status, "nodes.unreadable", "refusing reads");
    add_if_any(&text, status, "nodes.unwritable", "refusing writes");
    add_if_any(&text, status, "nodes.full", "full");
    add_if_any(&text, status, "nodes.spare", "spare");
    add_if_any(&text, status, "nodes.leaving", "leaving and still needed");
    add_if_any(&text, status, "nodes.retired", "retired and free to unplug");
    if (verbose || json_count_at(status, "nodes.suspect") > 0)
        buffer_printf(&text, "; a missing node is lost after %s",
                      time_at(status, "repair.lost_after_seconds").text);
    print_row("nodes", &text);
}

static void print_histogram(const json_t *bars, uint64_t total)
{
    static const char full[BAR_WIDTH + 1] = "##############################";
    const json_t *bar;
    size_t index;

    json_array_foreach (bars, index, bar) {
        uint64_t low = json_count_at(bar, "min_fragments"), objects = json_count_at(bar, "objects");
        uint64_t high = json_count_at(bar, "max_fragments");
        char range[48];

        snprintf(range, sizeof(range), low == high ? "%" PRIu64 : "%" PRIu64 "-%" PRIu64, low,
                 high);
        printf("%*s %9s fragments |%-*.*s| %" PRIu64 "\n", LABEL_WIDTH + 1, "", range, BAR_WIDTH,
               (int)MIN(div_round_up(objects * BAR_WIDTH, total), BAR_WIDTH), full, objects);
    }
}

static void print_group(const json_t *group, bool with_margin)
{
    uint64_t total = json_count_at(group, "objects.total");
    struct buffer text = { 0 };

    buffer_printf(&text, "%" PRIu64 " in %s (%" PRIu64 ", %" PRIu64 ")%s", total,
                  strcmp(json_text_at(group, "code.kind"), "raptorq") == 0 ? "RaptorQ"
                                                                           : "Reed-Solomon",
                  json_count_at(group, "code.n"), json_count_at(group, "code.k"),
                  json_flag_at(group, "current")    ? ""
                  : json_flag_at(group, "may_stay") ? " that move only when needed"
                                                    : " that wait to move");
    add_if_any(&text, group, "objects.degraded", "degraded");
    add_if_any(&text, group, "objects.unavailable", "unavailable");
    add_if_any(&text, group, "objects.lost", "lost");
    if (with_margin)
        buffer_printf(&text, "; the worst survives %" PRIu64 " more losses",
                      json_count_at(group, "margin.nodes"));
    print_row("objects", &text);
    if (json_count_at(group, "objects.degraded") > 0)
        print_histogram(json_at(group, "histogram"), MAX(total, 1));
}

/* The many narrow groups of the small files' class make one row. */
static void print_groups(const json_t *groups)
{
    uint64_t objects = 0, narrow = 0, margin = UINT64_MAX;
    const json_t *group, *code = NULL;
    struct buffer text = { 0 };
    size_t index;

    json_array_foreach (groups, index, group) {
        if (strcmp(json_text_at(group, "class"), "small") != 0) {
            print_group(group, json_array_size(groups) > 1);
            continue;
        }
        narrow++;
        code = json_at(group, "code");
        objects += json_count_at(group, "objects.total");
        margin = MIN(margin, json_count_at(group, "margin.nodes"));
    }
    if (narrow == 0)
        return;
    buffer_printf(&text,
                  "%" PRIu64 " of small files in %" PRIu64 " groups of Reed-Solomon (%" PRIu64
                  ", %" PRIu64 "); the worst survives %" PRIu64 " more losses within its group",
                  objects, narrow, json_count_at(code, "n"), json_count_at(code, "k"), margin);
    print_row("objects", &text);
}

static void print_queue(const json_t *status)
{
    uint64_t queued = json_count_at(status, "objects.queued");
    struct buffer text = { 0 };

    buffer_printf(&text, "%" PRIu64 " object%s (%s)", queued, plural(queued),
                  size_at(status, "repair.backlog_bytes").text);
    if (queued > 0 && json_flag_at(status, "repair.full_speed"))
        buffer_printf(&text, " at full speed");
    else if (queued > 0 && json_is_number(json_at(status, "repair.done_in_seconds")))
        buffer_printf(&text, " at %s, done in %s",
                      units_rate(json_real_at(status, "repair.rate_bytes_per_second")).text,
                      time_at(status, "repair.done_in_seconds").text);
    if (json_count_at(status, "repair.objects") > 0)
        buffer_printf(&text, "; so far read %s and wrote %s",
                      size_at(status, "repair.read_bytes").text,
                      size_at(status, "repair.written_bytes").text);
    print_row("queue", &text);
}

static void describe_rebuild(const json_t *status, const char *state, struct buffer *text)
{
    bool only_moves = json_count_at(status, "objects.degraded") == 0;

    buffer_printf(text, "%s, %.0f%%", only_moves ? "moving data" : "rebuilding",
                  floor(json_real_at(status, "repair.rebuilt_percent")));
    if (strcmp(state, "paused") == 0) {
        buffer_printf(text, "; paused while not mounted");
        return;
    }
    if (json_is_number(json_at(status, "repair.rebuild_left_seconds")))
        buffer_printf(
            text, ", %s left",
            units_time_in_words(ms_at(status, "repair.rebuild_left_seconds", SECOND_MS)).text);
    if (strcmp(state, "waiting") == 0)
        buffer_printf(text, "; on schedule, waiting by design");
    else if (strcmp(state, "yielding") == 0)
        buffer_printf(text, "; yielding to users' I/O");
}

static void print_repair(const json_t *status)
{
    const char *state = json_text_at(status, "repair.state");
    const char *failure = json_text_at(status, "repair.failure");
    struct buffer text = { 0 };

    if (strcmp(state, "stuck") == 0)
        buffer_printf(&text, "stuck: %s",
                      failure[0]
                          ? failure
                          : "no node can take the missing fragments, or too few can be read");
    else if (json_count_at(status, "objects.queued") > 0)
        describe_rebuild(status, state, &text);
    else if (strcmp(state, "waiting") == 0)
        buffer_printf(&text, "waiting for nodes; what they hold is rebuilt only if they are "
                             "replaced, or return without it");
    else
        buffer_printf(&text, "%s", strcmp(state, "idle") == 0 ? "nothing to do" : "running");
    print_row("repair", &text);
}

static void print_scrub(const json_t *status)
{
    const struct scrub_findings found = {
        .read_bytes = json_count_at(status, "scrub.read_bytes"),
        .bad_fragments = json_count_at(status, "scrub.bad_fragments"),
        .unreadable_objects = json_count_at(status, "scrub.unreadable_objects"),
        .unverified_objects = json_count_at(status, "scrub.unverified_objects"),
    };
    struct buffer text = { 0 };

    if (json_text_at(status, "scrub.time")[0]) {
        buffer_printf(&text, "the last ended %s; it ", json_text_at(status, "scrub.time"));
        scrub_findings_describe(&found, &text);
    } else {
        buffer_printf(&text, "none yet");
    }
    print_row("scrub", &text);
}

static void print_odds(const json_t *status)
{
    bool holds = strcmp(json_text_at(status, "health"), "ok") == 0;
    struct buffer text = { 0 };

    buffer_printf(&text, "%s of losing data in ten years%s. %s",
                  units_odds(json_real_at(status, "repair.mttdl_years")).text,
                  holds ? "" : ", but only once health is ok again",
                  json_text_at(status, "repair.odds_caveat"));
    print_row("odds", &text);
}

static void print_durability(const json_t *status)
{
    struct buffer text = { 0 };

    buffer_printf(&text, "the goal of %s is %s: the MTTDL is at least %s, by %s %s repair",
                  units_years(json_real_at(status, "repair.goal_years")).text,
                  json_flag_at(status, "repair.goal_met") ? "met" : "not met",
                  units_years(json_real_at(status, "repair.mttdl_years")).text,
                  json_flag_at(status, "repair.lazy") ? "lazy" : "prompt",
                  json_text_at(status, "repair.policy"));
    print_row("durability", &text);
}

static void print_space(const json_t *status)
{
    double ratio = json_real_at(status, "space.compression_ratio");
    struct buffer text = { 0 };

    buffer_printf(&text, "%s of data", size_at(status, "space.live_bytes").text);
    if (ratio >= 1.005)
        buffer_printf(&text, ", compressed %.2f to 1", ratio);
    if (json_flag_at(status, "space.known"))
        buffer_printf(&text, "; %s of %s free", size_at(status, "space.free_bytes").text,
                      size_at(status, "space.total_bytes").text);
    else
        buffer_printf(&text, "; the nodes do not tell their size");
    if (json_is_number(json_at(status, "space.days_until_full")) &&
        json_count_at(status, "space.free_bytes") > 0 &&
        ms_at(status, "space.days_until_full", DAY_MS) < 10 * YEAR_MS)
        buffer_printf(&text, "; full in about %s at this rate",
                      units_time_in_words(ms_at(status, "space.days_until_full", DAY_MS)).text);
    if (json_count_at(status, "space.dead_bytes") > 0)
        buffer_printf(&text, "; %s is dead and awaits compaction",
                      size_at(status, "space.dead_bytes").text);
    if (json_count_at(status, "space.kept_bytes") > 0)
        buffer_printf(&text, "; the nodes keep %s of deleted files",
                      size_at(status, "space.kept_bytes").text);
    if (json_text_at(status, "space.garbage_reason")[0] &&
        (json_count_at(status, "space.garbage_bytes") > 0 ||
         json_count_at(status, "space.kept_bytes") == 0))
        buffer_printf(&text, "; %s waits to be freed: %s",
                      size_at(status, "space.garbage_bytes").text,
                      json_text_at(status, "space.garbage_reason"));
    print_row("space", &text);
}

static void print_snapshots(const json_t *status)
{
    struct buffer text = { 0 };

    if (json_count_at(status, "snapshots.count") == 0)
        return;
    buffer_printf(&text, "%" PRIu64 ", the newest of %s; they alone hold %s of the data",
                  json_count_at(status, "snapshots.count"),
                  json_text_at(status, "snapshots.newest"),
                  size_at(status, "snapshots.held_bytes").text);
    print_row("snapshots", &text);
}

static void print_commit(const json_t *status)
{
    bool has_number = json_at(status, "commit.number"); /* an older daemon does not send it */
    struct buffer text = { 0 };

    buffer_printf(&text, "number %" PRIu64 ", %s ago; %s staged",
                  json_count_at(status, has_number ? "commit.number" : "commit.sequence"),
                  time_at(status, "commit.age_seconds").text, size_at(status, "staged_bytes").text);
    if (json_count_at(status, "settling_bytes") > 0)
        buffer_printf(&text, ", %s settling", size_at(status, "settling_bytes").text);
    print_row("commit", &text);
}

static bool is_said_elsewhere(const json_t *status, const char *warning)
{
    const json_t *alert;
    size_t index;

    json_array_foreach (json_at(status, "alerts"), index, alert)
        if (strstr(warning, json_text_at(alert, "summary")))
            return true;
    return strcmp(warning, json_text_at(status, "repair.odds_caveat")) == 0;
}

static void print_status(const json_t *status, bool verbose)
{
    bool is_follower = strcmp(json_text_at(status, "role"), "follower") == 0;
    const json_t *warning;
    size_t index;

    printf("%*s: %s (%s%s%s)\n", LABEL_WIDTH, "volume", json_text_at(status, "volume"),
           json_flag_at(status, "mounted") ? "mounted" : "not mounted",
           json_flag_at(status, "encrypted") ? ", encrypted" : "", is_follower ? ", follower" : "");
    status_print_verdict(status);
    putchar('\n');
    print_further_alerts(status);
    print_nodes(status, verbose);
    if (verbose)
        print_groups(json_at(status, "groups"));
    print_repair(status);
    if (verbose)
        print_queue(status);
    if (!is_follower)
        print_scrub(status);
    print_space(status);
    print_snapshots(status);
    print_commit(status);
    print_odds(status);
    if (verbose)
        print_durability(status);
    json_array_foreach (json_at(status, "warnings"), index, warning)
        if (!is_said_elsewhere(status, json_string_value(warning)))
            print_wrapped("note", json_string_value(warning));
}

void status_print(const json_t *status)
{
    print_status(status, false);
}

void status_print_verbose(const json_t *status)
{
    print_status(status, true);
}

/* An acknowledged alert counts one level lower. */
static enum alert_level level_to_check(const json_t *alert)
{
    bool is_critical = strcmp(json_text_at(alert, "level"), "critical") == 0;

    return (is_critical ? ALERT_CRITICAL : ALERT_WARNING) - json_flag_at(alert, "acknowledged");
}

int status_print_check(const json_t *status)
{
    static const char *const names[] = { "OK", "WARNING", "CRITICAL" };
    const json_t *alerts = json_at(status, "alerts"), *alert;
    /* An older daemon sends no alerts. */
    bool is_at_risk = !alerts && strcmp(json_text_at(status, "health"), "ok") != 0;
    enum alert_level level = is_at_risk ? ALERT_CRITICAL : ALERT_NONE;
    struct buffer text = { 0 };
    size_t index;

    json_array_foreach (alerts, index, alert) {
        level = MAX(level, level_to_check(alert));
        buffer_printf(&text, " [%s%s] %s", json_text_at(alert, "id"),
                      json_flag_at(alert, "acknowledged") ? ", acknowledged" : "",
                      json_text_at(alert, "summary"));
    }
    if (text.size == 0)
        buffer_printf(&text, " %s", json_text_at(status, "summary"));
    if (!json_flag_at(status, "mounted"))
        buffer_printf(&text, " It is not mounted.");
    /* A bar would begin the figures. */
    for (char *bar = (char *)text.data; (bar = strchr(bar, '|'));)
        *bar = '/';
    printf("LIQUIDFS %s -%s | margin=%" PRIu64 " free=%" PRIu64 "B\n", names[level],
           (const char *)text.data, json_count_at(status, "margin.nodes"),
           json_count_at(status, "space.free_bytes"));
    buffer_free(&text);
    return (int)level;
}
