#include "admin/status/print.h"

#include <inttypes.h>
#include <math.h>

#include "util/json.h"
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

static struct units_text time_at(const json_t *status, const char *path)
{
    return units_duration((int64_t)fmin(json_real_at(status, path) * SECOND_MS, 0x1p62));
}

void status_print_verdict(const json_t *status)
{
    print_wrapped("health", json_text_at(status, "health"));
    print_wrapped("state", json_text_at(status, "summary"));
    print_wrapped("margin", json_text_at(status, "consequence"));
    print_wrapped("action", json_text_at(status, "action"));
}

static void print_nodes(const json_t *status)
{
    struct buffer text = { 0 };

    buffer_printf(&text, "%" PRIu64 " up", json_count_at(status, "nodes.up"));
    add_if_any(&text, status, "nodes.suspect", "suspect");
    add_if_any(&text, status, "nodes.lost", "lost");
    add_if_any(&text, status, "nodes.blank", "of those blank");
    add_if_any(&text, status, "nodes.foreign", "of those foreign");
    add_if_any(&text, status, "nodes.unreadable", "refusing reads");
    add_if_any(&text, status, "nodes.unwritable", "refusing writes");
    add_if_any(&text, status, "nodes.full", "full");
    add_if_any(&text, status, "nodes.spare", "spare");
    add_if_any(&text, status, "nodes.leaving", "leaving and still needed");
    add_if_any(&text, status, "nodes.retired", "retired and free to unplug");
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
                  json_flag_at(group, "current") ? "" : " that wait to move");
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

static void describe_queue(const json_t *status, const char *state, struct buffer *text)
{
    uint64_t queued = json_count_at(status, "objects.queued");

    buffer_printf(text, "%s; %" PRIu64 " object%s (%s) queued",
                  strcmp(state, "waiting") == 0    ? "on schedule, waiting by design"
                  : strcmp(state, "yielding") == 0 ? "yielding to users' I/O"
                  : strcmp(state, "paused") == 0   ? "paused while not mounted"
                                                   : "running",
                  queued, plural(queued), size_at(status, "repair.backlog_bytes").text);
    if (json_flag_at(status, "repair.full_speed"))
        buffer_printf(text, " at full speed");
    else if (json_is_number(json_at(status, "repair.done_in_seconds")))
        buffer_printf(text, " at %s, done in %s",
                      units_rate(json_real_at(status, "repair.rate_bytes_per_second")).text,
                      time_at(status, "repair.done_in_seconds").text);
}

static void print_repair(const json_t *status)
{
    const char *state = json_text_at(status, "repair.state");
    const char *failure = json_text_at(status, "repair.failure");
    struct buffer text = { 0 };

    if (strcmp(state, "idle") == 0)
        buffer_printf(&text, "nothing to do");
    else if (strcmp(state, "stuck") == 0)
        buffer_printf(&text, "stuck: %s",
                      failure[0]
                          ? failure
                          : "no node can take the missing fragments, or too few can be read");
    else if (strcmp(state, "waiting") == 0 && json_count_at(status, "objects.queued") == 0)
        buffer_printf(&text, "waiting for nodes; what they hold is rebuilt only if they are "
                             "replaced, or return without it");
    else
        describe_queue(status, state, &text);
    if (json_count_at(status, "repair.objects") > 0)
        buffer_printf(&text, "; so far read %s and wrote %s",
                      size_at(status, "repair.read_bytes").text,
                      size_at(status, "repair.written_bytes").text);
    print_row("repair", &text);
    buffer_printf(&text, "MTTDL at least %s against a goal of %s, by %s %s repair%s",
                  units_years(json_real_at(status, "repair.mttdl_years")).text,
                  units_years(json_real_at(status, "repair.goal_years")).text,
                  json_flag_at(status, "repair.lazy") ? "lazy" : "prompt",
                  json_text_at(status, "repair.policy"),
                  strcmp(json_text_at(status, "health"), "ok") == 0
                      ? ""
                      : "; this holds only once health is ok again");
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
    if (json_count_at(status, "space.dead_bytes") > 0)
        buffer_printf(&text, "; %s is dead and awaits compaction",
                      size_at(status, "space.dead_bytes").text);
    if (json_text_at(status, "space.garbage_reason")[0])
        buffer_printf(&text, "; %s waits to be freed: %s",
                      size_at(status, "space.garbage_bytes").text,
                      json_text_at(status, "space.garbage_reason"));
    print_row("space", &text);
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

void status_print(const json_t *status)
{
    const json_t *warning;
    size_t index;

    printf("%*s: %s (%s%s%s)\n", LABEL_WIDTH, "volume", json_text_at(status, "volume"),
           json_flag_at(status, "mounted") ? "mounted" : "not mounted",
           json_flag_at(status, "encrypted") ? ", encrypted" : "",
           strcmp(json_text_at(status, "role"), "follower") == 0 ? ", follower" : "");
    status_print_verdict(status);
    putchar('\n');
    print_nodes(status);
    print_groups(json_at(status, "groups"));
    print_repair(status);
    print_space(status);
    print_commit(status);
    json_array_foreach (json_at(status, "warnings"), index, warning)
        print_wrapped("warning", json_string_value(warning));
}
