#include "state/eventlog.h"

#include "meta/series.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"

#define TEXT_BYTES 2048

static const struct series events = { "events", EVENTLOG_KEPT };

bool volume_takes_notes(struct shared_state *shared)
{
    struct error ignored;

    return shared->access == VOLUME_WRITE && meta_check_disk(shared->meta, 64 * KIB, &ignored) == 0;
}

void eventlog_keep(struct shared_state *shared, int level, const char *kind, const char *text)
{
    struct buffer entry = { 0 };

    buffer_put_u64(&entry, (uint64_t)os_wall_ms(shared->os));
    buffer_put_u8(&entry, (uint8_t)level);
    buffer_put_blob(&entry, kind, strlen(kind));
    buffer_put_blob(&entry, text, strnlen(text, TEXT_BYTES));
    if (volume_takes_notes(shared))
        meta_series_append(shared->meta, &events, &entry);
    buffer_free(&entry);
}

void eventlog_add(struct shared_state *shared, int level, const char *kind, const char *format, ...)
{
    char text[TEXT_BYTES];
    va_list args;

    va_start(args, format);
    text_vformat(text, sizeof(text), format, args);
    va_end(args);
    if (shared->started)
        log_message(level, "%s", text);
    eventlog_keep(shared, level, kind, text);
}

static void take_entry(void *context, struct cursor stored)
{
    struct eventlog *log = context;
    struct eventlog_entry *entry;

    log->entries = xgrow(log->entries, &log->capacity, log->count + 1, sizeof(*log->entries));
    entry = &log->entries[log->count++];
    entry->wall_ms = (int64_t)cursor_u64(&stored);
    entry->level = cursor_u8(&stored);
    entry->kind = cursor_string(&stored, TEXT_BYTES);
    entry->text = cursor_string(&stored, TEXT_BYTES);
}

int eventlog_read(struct shared_state *shared, size_t limit, struct eventlog *out)
{
    *out = (struct eventlog){ 0 };
    return meta_series_read(shared->meta, &events, limit, take_entry, out);
}

void eventlog_free(struct eventlog *log)
{
    for (size_t i = 0; i < log->count; i++) {
        free(log->entries[i].kind);
        free(log->entries[i].text);
    }
    free(log->entries);
    *log = (struct eventlog){ 0 };
}
