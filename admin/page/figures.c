#include "admin/page/figures.h"

#include <inttypes.h>
#include <math.h>

#include "admin/page/html.h"
#include "policy/layout.h"
#include "util/text.h"
#include "util/units.h"

#define PIPS_MAX 12

static struct units_text time_in_words(double seconds)
{
    return units_time_in_words((int64_t)fmin(seconds * SECOND_MS, 0x1p62));
}

/* A tile has the colour of the alert about its subject. */
static void begin_tile(struct buffer *out, const struct volume_status *status, const char *id,
                       const char *title, enum alert_kind kind)
{
    const struct alert *alert = alerts_find(&status->alerts, kind);

    html_printf(out, "<div class='card tile %s' id='%s'><h2>%s</h2>",
                alert ? html_level(alert->level) : "", id, title);
}

static void put_pips(struct buffer *out, uint32_t left, uint32_t whole)
{
    if (whole > PIPS_MAX) {
        html_bar(out, (double)left / whole);
        return;
    }
    html_printf(out, "<span class='pips'>");
    for (uint32_t i = 0; i < MAX(whole, 1); i++)
        html_bar(out, i < left);
    html_printf(out, "</span>");
}

/* With nothing missing; 0 if the status cannot tell. */
static uint32_t whole_margin(const struct volume_status *status)
{
    const struct node_counts *nodes = &status->nodes;

    if (nodes->on_disks.fatal == 0)
        return nodes->on_disks.survived;
    return status->code.n == nodes->up + nodes->suspect + nodes->lost
               ? code_tolerance(&status->code)
               : 0;
}

static void put_margin(struct buffer *out, const struct volume_status *status)
{
    uint32_t left = status->objects.margin_nodes, whole = whole_margin(status);
    const char *unit = status->nodes.on_disks.fatal > 0 ? "node" : "disk";

    begin_tile(out, status, "margin", "Survives the loss of", ALERT_LOW_MARGIN);
    if (left == 0)
        html_printf(out, "<p class='figure'>No more %ss</p>", unit);
    else
        html_printf(out, "<p class='figure'>%u more %s%s</p>", left, unit, plural(left));
    put_pips(out, left, MAX(whole, left));
    if (whole > left)
        html_printf(out, "<p>It is %u when all is repaired.</p>", whole);
    else if (whole > 0)
        html_printf(out, "<p>That is its full margin.</p>");
    html_printf(out, "</div>\n");
}

/* They are no forecast for a volume that is at risk. */
static void put_odds(struct buffer *out, const struct volume_status *status)
{
    html_printf(out, "<p class='odds'>The odds of losing data in ten years are %s%s. %s</p>",
                units_odds(status->repair.mttdl_years).text,
                status->health == HEALTH_OK ? "" : ", but only once the risk is past",
                status->odds_caveat ? status->odds_caveat : "");
}

static void put_rebuild(struct buffer *out, const struct volume_status *status)
{
    const struct repair_status *repair = &status->repair;

    html_printf(out, "<p class='figure'>%s, %u%%</p>",
                status->objects.degraded > 0 ? "Rebuilding" : "Moving",
                html_percent(repair->rebuilt_share));
    html_bar(out, repair->rebuilt_share);
    html_printf(out, "<p>");
    if (repair->state == REPAIR_PAUSED)
        html_printf(out, "Paused while not mounted. ");
    else if (isfinite(repair->rebuild_left_seconds))
        html_printf(out, "<b>%s left.</b> ", time_in_words(repair->rebuild_left_seconds).text);
    html_printf(out, "%s to go%s.</p>", units_size(repair->backlog_bytes).text,
                repair->state == REPAIR_WAITING    ? ", on schedule"
                : repair->state == REPAIR_YIELDING ? ", while users come first"
                                                   : "");
}

static void put_repair(struct buffer *out, const struct volume_status *status)
{
    enum repair_state state = status->repair.state;
    const char *failure = status->repair.repairer.failure;

    begin_tile(out, status, "repair", "Repair", ALERT_REPAIR_STUCK);
    if (status->follower)
        html_printf(out, "<p class='figure'>Not here</p><p>The writer repairs.</p>");
    else if (state == REPAIR_STUCK)
        html_printf(out, "<p class='figure'>Stuck</p><p>%s.</p>",
                    failure[0] ? failure
                               : "No disk can take the missing fragments, or too few can be read");
    else if (status->objects.queued > 0)
        put_rebuild(out, status);
    else if (status->objects.degraded > 0)
        html_printf(out, "<p class='figure'>Waiting</p><p>What the missing disks hold is rebuilt "
                         "once they are replaced, or return without it.</p>");
    else
        html_printf(out, "<p class='figure'>Nothing to do</p><p>No fragment is missing.</p>");
    html_printf(out, "</div>\n");
}

static void put_space(struct buffer *out, const struct volume_status *status)
{
    const struct space_status *space = &status->space;
    double full_in_seconds = space->days_until_full * DAY_MS / SECOND_MS;

    begin_tile(out, status, "space", "Space", ALERT_NEARLY_FULL);
    if (!space->known) {
        html_printf(out, "<p class='figure'>%s stored</p><p>The nodes do not tell their size.",
                    units_size(space->live_bytes).text);
    } else {
        html_printf(out, "<p class='figure'>%s free</p>", units_size(space->free_bytes).text);
        html_bar(out, 1 - (double)space->free_bytes / (double)MAX(space->total_bytes, 1));
        html_printf(out, "<p>");
        if (space->free_bytes > 0 && full_in_seconds < status_seconds(10 * YEAR_MS))
            html_printf(out, "<b>Full in about %s.</b> ", time_in_words(full_in_seconds).text);
        html_printf(out, "%s of data, in %s.", units_size(space->live_bytes).text,
                    units_size(space->total_bytes).text);
    }
    if (status->snapshots.held_bytes > 0)
        html_printf(out, " Snapshots hold %s.", units_size(status->snapshots.held_bytes).text);
    html_printf(out, "</p></div>\n");
}

/* Leaves the <dd> open. A time of 0 is never. */
static void put_last(struct buffer *out, const struct volume_status *status, const char *what,
                     int64_t wall_ms, enum alert_kind kind)
{
    const struct alert *alert = alerts_find(&status->alerts, kind);

    html_printf(out, "<dt>%s<dd class='%s'>", what, alert ? html_level(alert->level) : "");
    if (alert)
        html_icon(out, alert->level);
    if (wall_ms > 0)
        html_age(out, wall_ms, status->wall_ms);
    else
        html_printf(out, "none yet");
}

static void put_latest(struct buffer *out, const struct volume_status *status)
{
    const struct scrub_status *scrub = &status->repair.repairer.scrub;
    struct buffer found = { 0 };

    html_printf(out, "<div class='card tile' id='latest'><h2>Latest</h2><dl>");
    put_last(out, status, "Commit", status->wall_ms - status->commit.age_ms,
             status->follower ? ALERT_WRITER_QUIET : ALERT_COMMITS_STALLED);
    if (status->staging.staged_bytes > 0)
        html_printf(out, "<small>%s waits for the next</small>",
                    units_size(status->staging.staged_bytes).text);
    if (!status->follower)
        put_last(out, status, "Scrub", scrub->ended_wall_ms, ALERT_SCRUB_OVERDUE);
    if (!status->follower && scrub->ended_wall_ms > 0) {
        scrub_findings_describe(&scrub->found, &found);
        html_printf(out, "<small>%s</small>", (const char *)found.data);
    }
    put_last(out, status, "Snapshot", status->snapshots.newest_wall_ms, ALERT_SNAPSHOT_OVERDUE);
    html_printf(out, "</dl></div>\n");
    buffer_free(&found);
}

void page_tiles(const struct volume_status *status, struct buffer *out)
{
    html_printf(out, "<section class='tiles'>");
    put_margin(out, status);
    put_repair(out, status);
    put_space(out, status);
    put_latest(out, status);
    put_odds(out, status);
    html_printf(out, "</section>\n");
}

static void put_histogram_bar(struct buffer *out, const struct group_status *group,
                              const struct histogram_bar *bar)
{
    const struct code *code = &group->code;
    enum alert_level level = bar->min_fragments == code->n  ? ALERT_NONE
                             : bar->min_fragments < code->k ? ALERT_CRITICAL
                                                            : ALERT_WARNING;

    html_printf(out, "<tr class='%s'><th scope='row'>", html_level(level));
    if (bar->min_fragments < bar->max_fragments)
        html_printf(out, "%u to ", bar->min_fragments);
    html_printf(out, "%s%u<td>", level == ALERT_NONE ? "all " : "", bar->max_fragments);
    html_bar(out, (double)bar->objects / (double)MAX(group->objects.total, 1));
    html_printf(out, "<td>%" PRIu64 "\n", bar->objects);
}

static void put_group(struct buffer *out, const struct group_status *group)
{
    html_printf(out,
                "<table class='histogram'><caption>%s has %u fragments, and needs any %u."
                "</caption><thead><tr><th>Fragments<td><th>Objects</thead>",
                !group->current               ? "An object that waits to move"
                : group->class == CLASS_SMALL ? "An object of small files"
                                              : "An object",
                group->code.n, group->code.n - code_tolerance(&group->code));
    for (size_t i = 0; i < group->bar_count; i++)
        put_histogram_bar(out, group, &group->bars[i]);
    html_printf(out, "</table>");
}

/* The small files' class has many narrow groups. Only its worst is shown. */
void page_histogram(const struct volume_status *status, struct buffer *out)
{
    const struct group_status *narrow = NULL;
    size_t narrow_count = 0;

    html_printf(out, "<section id='fragments'><h2>Fragments</h2><div class='card'>");
    for (size_t i = 0; i < status->group_count; i++) {
        const struct group_status *group = &status->groups[i];

        if (group->class != CLASS_SMALL && group->bar_count > 0)
            put_group(out, group);
        if (group->class != CLASS_SMALL || group->objects.total == 0)
            continue;
        narrow_count++;
        if (!narrow || group->objects.margin_nodes < narrow->objects.margin_nodes)
            narrow = group;
    }
    if (narrow)
        put_group(out, narrow);
    if (narrow_count > 1)
        html_printf(out, "<p class='note'>That is the worst of %zu groups of small files.</p>",
                    narrow_count);
    html_printf(out, "</div></section>\n");
}
