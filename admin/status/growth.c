#include "admin/status/growth.h"

#include "meta/series.h"
#include "state/eventlog.h"

#define SAMPLE_MS (12 * HOUR_MS)
#define SHORTEST_SPAN_MS HOUR_MS

static const struct series samples = { "used_space", 28 };

struct space_sample {
    bool exists;
    int64_t time_ms; /* volume time */
    uint64_t used_bytes;
};

static void take_first(void *context, struct cursor entry)
{
    struct space_sample *sample = context;

    if (sample->exists)
        return;
    sample->exists = true;
    sample->time_ms = (int64_t)cursor_u64(&entry);
    sample->used_bytes = cursor_u64(&entry);
}

void growth_note(struct shared_state *shared, uint64_t used_bytes)
{
    int64_t now_ms = volume_time_ms(shared);
    struct space_sample newest = { 0 };
    struct buffer entry = { 0 };

    meta_series_read(shared->meta, &samples, 1, take_first, &newest);
    if ((newest.exists && now_ms - newest.time_ms < SAMPLE_MS) || !volume_takes_notes(shared))
        return;
    buffer_put_u64(&entry, (uint64_t)now_ms);
    buffer_put_u64(&entry, used_bytes);
    meta_series_append(shared->meta, &samples, &entry);
    buffer_free(&entry);
}

double growth_bytes_per_day(struct shared_state *shared, uint64_t used_bytes)
{
    struct space_sample oldest = { 0 };
    int64_t span_ms;

    meta_series_read(shared->meta, &samples, samples.kept, take_first, &oldest);
    span_ms = volume_time_ms(shared) - oldest.time_ms;
    if (!oldest.exists || span_ms < SHORTEST_SPAN_MS)
        return 0;
    return ((double)used_bytes - (double)oldest.used_bytes) * DAY_MS / (double)span_ms;
}
