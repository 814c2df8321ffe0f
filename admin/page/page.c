#include "admin/page/page.h"

#include <inttypes.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <syslog.h>

#include "admin/page/disks.h"
#include "admin/page/figures.h"
#include "admin/page/html.h"
#include "state/eventlog.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/parts.h"

#define EVENTS_SHOWN 8
#define EVENTS_READ 50

extern const char page_css[], page_js[]; /* embedded by the Makefile */

/* On a grid of 16, with the sign cut out of the shape. */
static const struct {
    const char *colour, *path;
} icons[] = {
    [ALERT_NONE] = { "seagreen", "M8 0a8 8 0 1 0 0 16A8 8 0 0 0 8 0zM3.5 8.3l1.4-1.4 2 2 "
                                 "4.2-4.2 1.4 1.4-5.6 5.6z" },
    [ALERT_WARNING] = { "darkorange", "M8 .5l8 14.5H0zM7 5.5h2v5H7zM7 11.5h2v2H7z" },
    [ALERT_CRITICAL] = { "crimson", "M4.7 0h6.6L16 4.7v6.6L11.3 16H4.7L0 11.3V4.7z"
                                    "M5.4 4L8 6.6 10.6 4 12 5.4 9.4 8l2.6 2.6-1.4 "
                                    "1.4L8 9.4 5.4 12 4 10.6 6.6 8 4 5.4z" },
};

static enum alert_level level_of(const struct volume_status *status)
{
    if (status->health != HEALTH_OK)
        return ALERT_CRITICAL;
    return status->alerts.count > 0 ? ALERT_WARNING : ALERT_NONE;
}

static const char *headline(const struct volume_status *status)
{
    if (status->health == HEALTH_OK)
        return status->alerts.count > 0 ? "Safe, but it needs you" : "Your data is safe";
    return status->health == HEALTH_DATA_LOST ? "Some data is lost" : "Your data is at risk";
}

/* Should some text ever escape its quoting, the browser still runs no script but ours. */
static void put_policy(struct buffer *out)
{
    uint8_t digest[SHA256_DIGEST_LENGTH], text[2 * SHA256_DIGEST_LENGTH];

    SHA256((const uint8_t *)page_js, strlen(page_js), digest);
    EVP_EncodeBlock(text, digest, sizeof(digest));
    html_printf(out,
                "<meta http-equiv='Content-Security-Policy' content=\"default-src 'none'; "
                "script-src 'sha256-%s'; style-src 'unsafe-inline'; img-src data:; "
                "connect-src 'self'; base-uri 'none'; form-action 'none'\">\n",
                (const char *)text);
}

static void put_head(struct buffer *out, const struct volume_status *status, enum page_use use)
{
    enum alert_level level = level_of(status);

    html_printf(out, "<!DOCTYPE html>\n<html lang='en'><head><meta charset='utf-8'>\n"
                     "<meta name='viewport' content='width=device-width, initial-scale=1'>\n");
    put_policy(out);
    if (use == PAGE_PRINTED)
        html_printf(out, "<meta http-equiv='refresh' content='60'>\n");
    else
        html_printf(out, "<noscript><meta http-equiv='refresh' content='30'></noscript>\n");
    html_printf(out,
                "<title>%s - %s</title>\n<link rel='icon' href=\"data:image/svg+xml,<svg "
                "xmlns='http://www.w3.org/2000/svg' viewBox='0 0 16 16'><path fill='%s' "
                "fill-rule='evenodd' d='%s'/></svg>\">\n",
                headline(status), status->dir, icons[level].colour, icons[level].path);
    buffer_printf(out, "<style>\n%s</style></head>\n<body><svg class='shapes'>", page_css);
    for (level = ALERT_NONE; level <= ALERT_CRITICAL; level++)
        html_printf(out, "<symbol id='%s' viewBox='0 0 16 16'><path d='%s'/></symbol>",
                    html_level(level), icons[level].path);
    html_printf(out, "</svg>\n");
}

static void put_header(struct buffer *out, const struct volume_status *status)
{
    struct units_text date = units_timestamp(status->wall_ms);

    html_printf(out, "<header><b>liquidfs</b> <span class='volume'>%s</span>", status->dir);
    if (status->follower)
        html_printf(out, " <span class='tag'>follower</span>");
    if (status->encrypted)
        html_printf(out, " <span class='tag'>encrypted</span>");
    if (!status->mounted)
        html_printf(out, " <span class='tag'>not mounted</span>");
    html_printf(out, " <small>as of <time id='taken' datetime='%s'>%s</time></small></header>\n",
                date.text, date.text);
}

static void put_verdict(struct buffer *out, const struct volume_status *status)
{
    html_printf(out, "<section class='card verdict %s'>", html_level(level_of(status)));
    html_icon(out, level_of(status));
    html_printf(out, "<h1>%s</h1><p>%s %s</p>", headline(status), status->summary,
                status->consequence);
    if (level_of(status) != ALERT_NONE) {
        html_printf(out, "<p class='next'><b>What to do:</b> ");
        html_advice(out, status->action);
        html_printf(out, "</p>");
    }
    html_printf(out, "</section>\n");
}

/* Advice that the page has given already is not repeated. */
static void put_alert(struct buffer *out, const struct volume_status *status,
                      const struct alert *alert, struct buffer *advised)
{
    size_t known = advised->size;

    html_printf(out, "<li class='%s'>", html_level(alert->level));
    html_icon(out, alert->level);
    html_printf(out, "<div><p>%s</p>", alert->summary);
    text_add_sentences(advised, alert->action);
    if (advised->size > known) {
        html_printf(out, "<p>");
        html_advice(out, (const char *)advised->data + known);
        html_printf(out, "</p>");
    }
    html_printf(out, "<small>%s: %s", html_level(alert->level), alert_ids[alert->kind]);
    if (alert->since_wall_ms > 0) {
        html_printf(out, ", raised ");
        html_age(out, alert->since_wall_ms, status->wall_ms);
    }
    html_printf(out, "%s</small></div>\n", alert->acknowledged ? ", acknowledged" : "");
}

static void put_alerts(struct buffer *out, const struct volume_status *status)
{
    struct buffer advised = { 0 };

    if (status->alerts.count == 0)
        return;
    buffer_printf(&advised, "%s", status->action);
    html_printf(out, "<section id='alerts'><h2>Alerts</h2><ul class='card'>");
    for (size_t i = 0; i < status->alerts.count; i++)
        put_alert(out, status, &status->alerts.items[i], &advised);
    html_printf(out, "</ul></section>\n");
    buffer_free(&advised);
}

/* The entries from `first` up to `end`, the newest first. */
static void put_event_list(struct buffer *out, const struct eventlog_entry *first,
                           const struct eventlog_entry *end, int64_t now_wall_ms)
{
    html_printf(out, "<ol>");
    while (end-- > first) {
        enum alert_level level = end->level <= LOG_ERR       ? ALERT_CRITICAL
                                 : end->level == LOG_WARNING ? ALERT_WARNING
                                                             : ALERT_NONE;

        html_printf(out, "<li class='%s'>", html_level(level));
        html_age(out, end->wall_ms, now_wall_ms);
        html_printf(out, "<p>");
        if (level != ALERT_NONE)
            html_icon(out, level);
        html_printf(out, "%s</p>\n", end->text);
    }
    html_printf(out, "</ol>");
}

static void put_events(struct buffer *out, const struct eventlog *log, int64_t now_wall_ms)
{
    size_t earlier = log->count - MIN(log->count, EVENTS_SHOWN);

    html_printf(out, "<section id='events'><h2>Events</h2><div class='card'>");
    if (log->count == 0)
        html_printf(out, "<p class='note'>Nothing has happened yet.</p>");
    else
        put_event_list(out, log->entries + earlier, log->entries + log->count, now_wall_ms);
    if (earlier > 0) {
        html_printf(out, "<details class='more' id='earlier'><summary>Earlier</summary>");
        put_event_list(out, log->entries, log->entries + earlier, now_wall_ms);
        html_printf(out, "</details>");
    }
    html_printf(out, "</div></section>\n");
}

static bool is_shown_above(const struct volume_status *status, const char *warning)
{
    if (status->odds_caveat && strcmp(warning, status->odds_caveat) == 0)
        return true;
    for (size_t i = 0; i < status->alerts.count; i++)
        if (strstr(warning, status->alerts.items[i].summary))
            return true;
    return false;
}

static void put_notes(struct buffer *out, const struct volume_status *status)
{
    html_printf(out, "<footer>");
    for (size_t i = 0; i < status->warning_count; i++) {
        if (is_shown_above(status, status->warnings[i]))
            continue;
        html_printf(out, "<p>");
        html_advice(out, status->warnings[i]);
        html_printf(out, "</p>");
    }
    html_printf(out, "</footer>\n");
}

static void put_details(struct buffer *out, const struct volume_status *status,
                        const struct eventlog *log)
{
    page_tiles(status, out);
    put_alerts(out, status);
    page_disks(status, out);
    html_printf(out, "<div class='pair'>");
    page_histogram(status, out);
    put_events(out, log, status->wall_ms);
    html_printf(out, "</div>");
    put_notes(out, status);
}

void page_write(struct volume *volume, enum page_use use, struct buffer *out)
{
    struct volume_status status;
    struct eventlog log = { 0 };
    struct error err;
    int rc = status_take(volume, &status, &err);

    eventlog_read(&volume->shared, EVENTS_READ, &log);
    put_head(out, &status, use);
    html_printf(out, "<p id='stale' role='alert' hidden></p>\n<main class='%s'>",
                use == PAGE_SERVED ? "served" : "printed");
    put_header(out, &status);
    put_verdict(out, &status);
    if (rc == 0)
        put_details(out, &status, &log);
    buffer_printf(out, "</main>\n<script>%s</script></body></html>\n", page_js);
    eventlog_free(&log);
    status_free(&status);
}
