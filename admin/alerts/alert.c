#include "admin/alerts/alert.h"

#include <stdio.h>

#include "util/mem.h"
#include "util/text.h"

const char *const alert_ids[] = {
    [ALERT_NO_STATUS] = "no-status",
    [ALERT_WENT_BACK] = "nodes-went-back",
    [ALERT_STALE] = "stale",
    [ALERT_UNREADABLE] = "data-unreadable",
    [ALERT_KEY_CHANGED] = "key-file-changed",
    [ALERT_COMMIT_LOST] = "commit-lost",
    [ALERT_STATE_DISK] = "state-disk",
    [ALERT_LOW_MARGIN] = "low-margin",
    [ALERT_COMMITS_STALLED] = "commits-stalled",
    [ALERT_OLD_LABELS] = "old-labels",
    [ALERT_NODE_LOST] = "node-lost",
    [ALERT_NODE_EMPTY] = "node-empty",
    [ALERT_NODE_UNLABELLED] = "node-unlabelled",
    [ALERT_NODE_WRONG_DISK] = "node-wrong-disk",
    [ALERT_NODE_SILENT] = "node-silent",
    [ALERT_NODE_SLOW] = "node-slow",
    [ALERT_NODE_READ_ONLY] = "node-read-only",
    [ALERT_NODE_REFUSING] = "node-refusing",
    [ALERT_NODE_FULL] = "node-full",
    [ALERT_NODE_BAD_DATA] = "node-bad-data",
    [ALERT_SPARE_MISSING] = "spare-missing",
    [ALERT_SPARE_USED] = "spare-used",
    [ALERT_LAYOUT_OUTDATED] = "layout-outdated",
    [ALERT_REPAIR_STUCK] = "repair-stuck",
    [ALERT_NEARLY_FULL] = "nearly-full",
    [ALERT_KEY_MISSING] = "key-file-missing",
    [ALERT_SCRUB_OVERDUE] = "scrub-overdue",
    [ALERT_SNAPSHOT_OVERDUE] = "snapshot-overdue",
    [ALERT_WRITER_QUIET] = "writer-quiet",
    [ALERT_ALERT_COMMAND] = "alert-command-failed",
    [ALERT_HEARTBEAT_COMMAND] = "heartbeat-command-failed",
    [ALERT_HEALTH_COMMAND] = "health-command-failed",
};

const char *const alert_level_names[] = {
    [ALERT_NONE] = "ok",
    [ALERT_WARNING] = "warning",
    [ALERT_CRITICAL] = "critical",
};

/* They go to terminals, mail and JSON, and quote what nodes have said. */
static char *take_sentences(struct buffer *text)
{
    size_t length = text->size - (text->size > 0 && text->data[text->size - 1] == ' ');
    char *sentences = text_printable(length > 0 ? (const char *)text->data : "", length);

    buffer_free(text);
    return sentences;
}

struct alert *alerts_add(struct alerts *alerts, enum alert_kind kind, enum alert_level level,
                         struct buffer *summary, struct buffer *action)
{
    struct alert *place = alerts->items + alerts->count++;

    for (; place > alerts->items &&
           (place[-1].level < level || (place[-1].level == level && place[-1].kind > kind));
         place--)
        place[0] = place[-1];
    *place = (struct alert){ kind, level, .summary = take_sentences(summary),
                             .action = take_sentences(action) };
    return place;
}

const struct alert *alerts_find(const struct alerts *alerts, enum alert_kind kind)
{
    for (size_t i = 0; i < alerts->count; i++)
        if (alerts->items[i].kind == kind)
            return &alerts->items[i];
    return NULL;
}

void alerts_free(struct alerts *alerts)
{
    while (alerts->count > 0)
        alert_free(&alerts->items[--alerts->count]);
}

uint64_t alert_extent_of(uint64_t count)
{
    return count > 0 ? 64 - (uint64_t)__builtin_clzll(count) : 0;
}

bool alert_is_worse(const struct alert *alert, const struct alert *than)
{
    for (size_t i = 0; i < alert->nodes.count; i++)
        if (!number_set_has(&than->nodes, alert->nodes.items[i]))
            return true;
    return alert->level > than->level || alert->extent > than->extent;
}

void alert_copy(struct alert *to, const struct alert *from)
{
    alert_free(to);
    *to = *from;
    to->summary = xstrdup(from->summary ? from->summary : "");
    to->action = xstrdup(from->action ? from->action : "");
    to->nodes = (struct number_set){ 0 };
    for (size_t i = 0; i < from->nodes.count; i++)
        number_set_add(&to->nodes, from->nodes.items[i]);
}

void alert_free(struct alert *alert)
{
    number_set_free(&alert->nodes);
    free(alert->summary);
    free(alert->action);
    *alert = (struct alert){ .kind = alert->kind };
}

struct alert_key {
    char text[64];
};

static struct alert_key note_key(enum alert_kind kind, enum alert_note note)
{
    struct alert_key key;

    snprintf(key.text, sizeof(key.text), "alert.%s.%s", alert_ids[kind],
             note == ALERT_NOTE_SEEN ? "seen" : "acknowledged");
    return key;
}

struct alert alert_load(struct meta *meta, enum alert_kind kind, enum alert_note note,
                        struct buffer *extra)
{
    struct alert alert = { .kind = kind };
    struct buffer stored = { 0 };
    struct cursor cursor;

    meta_note_get(meta, note_key(kind, note).text, &stored);
    cursor = cursor_over(stored.data, stored.size);
    alert.level = (enum alert_level)cursor_bounded(&cursor, ALERT_CRITICAL);
    alert.extent = cursor_varint(&cursor);
    alert.since_wall_ms = (int64_t)cursor_varint(&cursor);
    alert.summary = cursor_string(&cursor, stored.size);
    alert.action = cursor_string(&cursor, stored.size);
    for (uint64_t count = cursor_bounded(&cursor, stored.size); count > 0; count--)
        number_set_add(&alert.nodes, cursor_varint(&cursor));
    if (extra && !cursor.failed && cursor.left > 0)
        buffer_put(extra, cursor.at, cursor.left);
    buffer_free(&stored);
    return alert;
}

int alert_save(struct meta *meta, const struct alert *alert, enum alert_note note,
               const struct buffer *extra)
{
    struct buffer stored = { 0 };
    int rc;

    buffer_put_varint(&stored, alert->level);
    buffer_put_varint(&stored, alert->extent);
    buffer_put_varint(&stored, (uint64_t)alert->since_wall_ms);
    buffer_put_blob(&stored, alert->summary, strlen(alert->summary));
    buffer_put_blob(&stored, alert->action, strlen(alert->action));
    buffer_put_varint(&stored, alert->nodes.count);
    for (size_t i = 0; i < alert->nodes.count; i++)
        buffer_put_varint(&stored, alert->nodes.items[i]);
    if (extra)
        buffer_put(&stored, extra->data, extra->size);
    rc = meta_note_put(meta, note_key(alert->kind, note).text, stored.data, stored.size);
    buffer_free(&stored);
    return rc;
}

int alert_forget(struct meta *meta, enum alert_kind kind, enum alert_note note)
{
    return meta_note_put(meta, note_key(kind, note).text, NULL, 0);
}

void alerts_recall(struct alerts *alerts, struct meta *meta)
{
    for (struct alert *alert = alerts->items; alert < alerts->items + alerts->count; alert++) {
        struct alert seen = alert_load(meta, alert->kind, ALERT_NOTE_SEEN, NULL);
        struct alert acknowledged = alert_load(meta, alert->kind, ALERT_NOTE_ACKNOWLEDGED, NULL);

        alert->since_wall_ms = seen.level != ALERT_NONE ? seen.since_wall_ms : 0;
        alert->acknowledged = !alert_is_worse(alert, &acknowledged);
        alert_free(&seen);
        alert_free(&acknowledged);
    }
}
