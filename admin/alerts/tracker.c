#include "admin/alerts/tracker.h"

#include <syslog.h>

#include "state/eventlog.h"
#include "util/mem.h"
#include "util/text.h"

#define LONGEST_GATHERING_MS MINUTE_MS
#define REMINDER_MS DAY_MS

/* An alert that has got better and then worse so often, each within an hour of the last, is
 * flapping. It must then stay better for a while before that is believed. */
#define FLAPS 3
#define FLAP_MEMORY_MS HOUR_MS
#define FLAP_HOLD_MS (15 * MINUTE_MS)

/* These values are stored. */
enum news {
    NEWS_NONE = 0,
    NEWS_RAISED = 1,
    NEWS_WORSENED = 2,
    NEWS_REMINDER = 3,
    NEWS_CLEARED = 4,
};

static const char *const news_names[] = {
    [NEWS_RAISED] = "raised",
    [NEWS_WORSENED] = "worsened",
    [NEWS_REMINDER] = "reminder",
    [NEWS_CLEARED] = "cleared",
};

struct tracked {
    struct alert alert; /* one that has cleared keeps its words */
    enum news news;
    bool composed; /* the last message has that news */
    int64_t told_ms;
    unsigned flaps;
    bool has_improved;              /* since it last got worse */
    int64_t worsened_ms, as_bad_ms; /* when it last got worse, and when it last was no better */
};

struct tracker {
    struct shared_state *shared;
    struct tracked kinds[ALERT_KIND_COUNT];
    uint64_t fingerprint; /* of the last alerts */
    bool gathering;
    int64_t first_change_ms, last_change_ms;
};

struct tracker *tracker_open(struct shared_state *shared)
{
    struct tracker *tracker = xcalloc(1, sizeof(*tracker));

    tracker->shared = shared;
    tracker->fingerprint = UINT64_MAX; /* so that the first alerts are gathered too */
    for (enum alert_kind kind = 0; kind < ALERT_KIND_COUNT; kind++) {
        struct tracked *tracked = &tracker->kinds[kind];
        struct buffer extra = { 0 };
        struct cursor cursor;

        tracked->alert = alert_load(shared->meta, kind, ALERT_NOTE_SEEN, &extra);
        cursor = cursor_over(extra.data, extra.size);
        tracked->news = (enum news)cursor_bounded(&cursor, NEWS_CLEARED);
        tracked->told_ms = (int64_t)cursor_varint(&cursor);
        buffer_free(&extra);
    }
    return tracker;
}

void tracker_close(struct tracker *tracker)
{
    for (enum alert_kind kind = 0; kind < ALERT_KIND_COUNT; kind++)
        alert_free(&tracker->kinds[kind].alert);
    free(tracker);
}

static void set_news(struct tracker *tracker, struct tracked *tracked, enum news news)
{
    struct buffer extra = { 0 };

    tracked->composed &= news == tracked->news && news != NEWS_WORSENED;
    tracked->news = news;
    buffer_put_varint(&extra, news);
    buffer_put_varint(&extra, (uint64_t)tracked->told_ms);
    if (volume_takes_notes(tracker->shared))
        alert_save(tracker->shared->meta, &tracked->alert, ALERT_NOTE_SEEN, &extra);
    buffer_free(&extra);
}

static void record(struct tracker *tracker, const struct alert *alert, enum news news)
{
    int level = alert->level == ALERT_CRITICAL  ? LOG_ERR
                : alert->level == ALERT_WARNING ? LOG_WARNING
                                                : LOG_INFO;

    eventlog_add(tracker->shared, level, "alert", "%s %s%s%s", alert_ids[alert->kind],
                 news_names[news], news == NEWS_CLEARED ? "" : ": ",
                 news == NEWS_CLEARED ? "" : alert->summary);
}

/* An acknowledgement covers what stands, and nothing that comes back after it has gone. */
static void renew_acknowledgement(struct tracker *tracker, const struct alert *alert)
{
    struct meta *meta = tracker->shared->meta;
    struct alert acknowledged = alert_load(meta, alert->kind, ALERT_NOTE_ACKNOWLEDGED, NULL);

    if (acknowledged.level != ALERT_NONE && volume_takes_notes(tracker->shared)) {
        if (alert->level == ALERT_NONE || alert_is_worse(alert, &acknowledged))
            alert_forget(meta, alert->kind, ALERT_NOTE_ACKNOWLEDGED);
        else
            alert_save(meta, alert, ALERT_NOTE_ACKNOWLEDGED, NULL);
    }
    alert_free(&acknowledged);
}

static void take_words(struct tracked *tracked, const struct alert *alert)
{
    int64_t since_wall_ms = tracked->alert.since_wall_ms;

    alert_copy(&tracked->alert, alert);
    tracked->alert.since_wall_ms = since_wall_ms;
}

static void take_worse(struct tracker *tracker, struct tracked *tracked, const struct alert *alert,
                       int64_t now_ms)
{
    enum news news = tracked->alert.level == ALERT_NONE ? NEWS_RAISED : NEWS_WORSENED;
    bool is_untold = tracked->news == NEWS_RAISED && !tracked->composed;

    take_words(tracked, alert);
    if (news == NEWS_RAISED)
        tracked->alert.since_wall_ms = os_wall_ms(tracker->shared->os);
    tracked->flaps =
        now_ms - tracked->worsened_ms < FLAP_MEMORY_MS ? tracked->flaps + tracked->has_improved : 0;
    tracked->has_improved = false;
    tracked->worsened_ms = tracked->as_bad_ms = now_ms;
    record(tracker, alert, news);
    set_news(tracker, tracked, is_untold ? NEWS_RAISED : news);
}

/* Such as a silent node that is lost now: that is no good news. */
static bool has_only_changed_kind(const struct alert *former, const struct alerts *alerts)
{
    if (former->kind > ALERT_NODE_SLOW)
        return false;
    for (const struct alert *alert = alerts->items; alert < alerts->items + alerts->count; alert++)
        for (size_t i = 0; alert->kind <= ALERT_NODE_SLOW && i < former->nodes.count; i++)
            if (number_set_has(&alert->nodes, former->nodes.items[i]))
                return true;
    return former->kind == ALERT_LOW_MARGIN && alerts_find(alerts, ALERT_UNREADABLE);
}

static void take_cleared(struct tracker *tracker, struct tracked *tracked,
                         const struct alerts *alerts)
{
    bool is_news = !has_only_changed_kind(&tracked->alert, alerts);

    tracked->alert.level = ALERT_NONE;
    tracked->alert.acknowledged = false;
    number_set_free(&tracked->alert.nodes);
    if (is_news)
        record(tracker, &tracked->alert, NEWS_CLEARED);
    set_news(tracker, tracked, is_news ? NEWS_CLEARED : NEWS_NONE);
    tracked->has_improved = true;
}

static void take_kind(struct tracker *tracker, struct tracked *tracked, const struct alerts *alerts,
                      int64_t now_ms)
{
    const struct alert *alert = alerts_find(alerts, tracked->alert.kind);
    bool may_improve = tracked->flaps < FLAPS || now_ms - tracked->as_bad_ms >= FLAP_HOLD_MS;

    if (!alert) {
        /* Without a status, nothing is known of the others. */
        if (tracked->alert.level != ALERT_NONE && may_improve &&
            !alerts_find(alerts, ALERT_NO_STATUS))
            take_cleared(tracker, tracked, alerts);
        return;
    }
    if (alert_is_worse(alert, &tracked->alert)) {
        take_worse(tracker, tracked, alert, now_ms);
    } else if (!alert_is_worse(&tracked->alert, alert)) {
        take_words(tracked, alert);
        tracked->as_bad_ms = now_ms;
    } else if (may_improve) {
        take_words(tracked, alert);
        set_news(tracker, tracked, tracked->news);
        tracked->has_improved = true;
    }
    if (alert->acknowledged && tracked->news != NEWS_NONE)
        set_news(tracker, tracked, NEWS_NONE);
    if (!alert->acknowledged && tracked->news == NEWS_NONE &&
        now_ms - tracked->told_ms >= REMINDER_MS)
        set_news(tracker, tracked, NEWS_REMINDER);
}

static uint64_t fingerprint_of(const struct alerts *alerts)
{
    uint64_t hash = 0;

    for (const struct alert *alert = alerts->items; alert < alerts->items + alerts->count;
         alert++) {
        const uint64_t fields[] = { alert->kind, alert->level, alert->extent };

        hash = hash64(fields, sizeof(fields), hash);
        for (size_t i = 0; i < alert->nodes.count; i++)
            hash = hash64(&alert->nodes.items[i], sizeof(alert->nodes.items[i]), hash);
    }
    return hash;
}

int64_t tracker_observe(struct tracker *tracker, const struct alerts *alerts, int64_t now_ms)
{
    int64_t still_ms =
        MIN(MAX(tracker->shared->settings.probe_interval_ms, SECOND_MS), 3 * SECOND_MS);
    uint64_t fingerprint = fingerprint_of(alerts);
    int64_t wait_ms;

    if (fingerprint != tracker->fingerprint) {
        if (!tracker->gathering)
            tracker->first_change_ms = now_ms;
        tracker->gathering = true;
        tracker->last_change_ms = now_ms;
        tracker->fingerprint = fingerprint;
    }
    wait_ms =
        MIN(tracker->last_change_ms + still_ms, tracker->first_change_ms + LONGEST_GATHERING_MS) -
        now_ms;
    if (tracker->gathering && wait_ms > 0)
        return wait_ms;
    for (struct tracked *each = tracker->kinds; each < tracker->kinds + ALERT_KIND_COUNT; each++) {
        bool stood = each->alert.level != ALERT_NONE;

        take_kind(tracker, each, alerts, now_ms);
        if (stood || tracker->gathering)
            renew_acknowledgement(tracker, &each->alert);
    }
    tracker->gathering = false;
    return INT64_MAX;
}

void tracker_announce(struct tracker *tracker, const struct alert *alert)
{
    struct tracked *tracked = &tracker->kinds[alert->kind];
    struct alert joined = *alert;

    record(tracker, alert, NEWS_RAISED);
    joined.level = ALERT_NONE;
    joined.summary = tracked->news == NEWS_NONE
                         ? xstrdup(alert->summary)
                         : xasprintf("%s %s", tracked->alert.summary, alert->summary);
    alert_copy(&tracked->alert, &joined);
    free(joined.summary);
    tracked->composed = false;
    set_news(tracker, tracked, NEWS_RAISED);
}

static enum alert_level level_of_news(const struct tracked *tracked)
{
    return tracked->news == NEWS_CLEARED ? ALERT_NONE : MAX(tracked->alert.level, ALERT_WARNING);
}

static void add_part(struct alert_message *message, struct tracked *tracked)
{
    const struct alert *alert = &tracked->alert;
    bool cleared = tracked->news == NEWS_CLEARED;
    const char *level = cleared ? "cleared" : alert_level_names[level_of_news(tracked)];
    const char *space = message->id ? " " : "";

    if (!message->id) {
        message->id = alert_ids[alert->kind];
        message->level = level;
        message->change = news_names[tracked->news];
    }
    buffer_printf(&message->changes, "%s%s=%s", space, alert_ids[alert->kind], level);
    buffer_printf(&message->summary, cleared ? "%sCleared: \"%s\"" : "%s%s", space, alert->summary);
    if (!cleared)
        text_add_sentences(&message->action, alert->action);
    tracked->composed = true;
}

/* A message that arrives is news enough that alert_command works. */
static bool has_news(const struct tracked *tracked)
{
    return tracked->news != NEWS_NONE && tracked->alert.kind != ALERT_ALERT_COMMAND;
}

bool tracker_compose(struct tracker *tracker, struct alert_message *out)
{
    *out = (struct alert_message){ 0 };
    if (tracker->gathering)
        return false;
    for (int level = ALERT_CRITICAL; level >= ALERT_NONE; level--)
        for (struct tracked *each = tracker->kinds; each < tracker->kinds + ALERT_KIND_COUNT;
             each++)
            if (has_news(each) && (int)level_of_news(each) == level)
                add_part(out, each);
    if (out->id && out->action.size == 0)
        buffer_printf(&out->action, "None needed for these.");
    return out->id != NULL;
}

void alert_message_free(struct alert_message *message)
{
    buffer_free(&message->summary);
    buffer_free(&message->action);
    buffer_free(&message->changes);
}

void tracker_delivered(struct tracker *tracker, int64_t now_ms)
{
    for (struct tracked *each = tracker->kinds; each < tracker->kinds + ALERT_KIND_COUNT; each++) {
        if (each->composed) {
            each->told_ms = now_ms;
            set_news(tracker, each, NEWS_NONE);
        }
    }
}

void tracker_drop_past(struct tracker *tracker)
{
    for (struct tracked *each = tracker->kinds; each < tracker->kinds + ALERT_KIND_COUNT; each++)
        if (each->news != NEWS_NONE && each->alert.level == ALERT_NONE)
            set_news(tracker, each, NEWS_NONE);
}
