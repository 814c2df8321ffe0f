#include "volume/cache/streams.h"

#define EPOCH_MS 1000
#define WINDOWS_AHEAD 3
#define GROWTH 4
#define ROUND_GROWTH 16
#define FAST_STREAM_MS 500 /* from one window to the next */
#define EVICTION_GRACE_READS 4096

/* The kernel's own read-ahead reaches us out of order, by at most this much. */
#define FILE_SLACK_BYTES (8 * MIB)

/* A program that only looks at a file's header reads less than this. */
#define FILE_TRIGGER_BYTES (128 * KIB)

/* A tree is read in roughly the order in which it was written. */
#define OBJECT_SLACK_BYTES MIB

/* Two neighbouring reads happen by chance; three seldom do. */
#define TRIGGER_STEPS 3

#define USEFUL_WINDOW_BYTES (64 * KIB)

/* A window costs k requests whatever its size, so it is sized by the portion that each returns. */
struct window_limits window_limits(uint32_t k, bool spinning, uint64_t cache_bytes)
{
    struct window_limits limits = {
        .min_bytes = MAX(k * (spinning ? 64 * KIB : 8 * KIB), 512 * KIB),
        .max_bytes = MAX(k * (spinning ? MIB : 128 * KIB), 8 * MIB),
        .round_bytes = k * (spinning ? 4 * MIB : MIB),
        .budget_bytes = cache_bytes / 2,
    };

    limits.max_bytes = MIN(limits.max_bytes, limits.budget_bytes / (spinning ? 2 : WINDOWS_AHEAD));
    limits.min_bytes = MIN(limits.min_bytes, limits.max_bytes);
    return limits;
}

static bool is_ahead(const struct read_stream *stream)
{
    return stream->high > stream->next;
}

static bool continues(const struct read_stream *stream, const struct stream_read *access)
{
    uint64_t slack = access->end - access->offset;

    if (stream->of_object)
        return access->end + OBJECT_SLACK_BYTES >= stream->low &&
               access->offset <= MAX(stream->high, stream->next) + OBJECT_SLACK_BYTES;
    if (stream->start == 0 || is_ahead(stream))
        slack = MIN(MAX(slack, stream->run_bytes), FILE_SLACK_BYTES);
    return access->offset > 0 && access->offset + slack >= stream->next &&
           access->offset <= stream->next + slack;
}

/* A file's stream that is being read ahead outlasts a burst of random reads. */
static uint64_t eviction_rank(const struct read_stream *stream)
{
    return stream->used + (!stream->of_object && is_ahead(stream) ? EVICTION_GRACE_READS : 0);
}

/* The most recent stream that the access continues, or a new one in place of the oldest. */
static struct read_stream *find(struct streams *streams, const struct stream_read *access,
                                bool of_object)
{
    size_t index = access->id % STREAM_SETS, ways = of_object ? OBJECT_WAYS : FILE_WAYS;
    struct read_stream *set = of_object ? streams->of_objects[index] : streams->of_files[index];
    struct read_stream *found = NULL, *oldest = set;

    for (struct read_stream *stream = set; stream < set + ways; stream++) {
        if (eviction_rank(stream) < eviction_rank(oldest))
            oldest = stream;
        if (stream->used > (found ? found->used : 0) && stream->id == access->id &&
            continues(stream, access))
            found = stream;
    }
    if (!found) {
        found = oldest;
        *found = (struct read_stream){ .id = access->id, .of_object = of_object };
        found->start = found->next = found->low = found->high = access->offset;
    }
    found->used = ++streams->reads;
    return found;
}

/* Counts the stream as moving until it needs nothing more, and returns its part of the budget. */
static uint64_t share_bytes(struct streams *streams, struct read_stream *stream,
                            const struct window_limits *limits, int64_t now_ms)
{
    int64_t epoch = now_ms / EPOCH_MS + 1;
    uint32_t sharing;

    if (epoch > streams->epoch) {
        streams->moving_before = epoch == streams->epoch + 1 ? streams->moving : 0;
        streams->moving = 0;
        streams->epoch = epoch;
    }
    streams->moving += stream->counted_epoch != streams->epoch;
    stream->counted_epoch = streams->epoch;
    sharing = MAX(streams->moving, streams->moving_before);
    return limits->budget_bytes / MAX(sharing, 1);
}

/* A long round ties up connections and buffers, so it is for a fast stream that is alone. */
static uint64_t beyond_bytes(const struct read_stream *stream, const struct window_limits *limits,
                             uint64_t window, uint64_t share, int64_t now_ms)
{
    uint64_t round_bytes = MIN(ROUND_GROWTH * stream->run_bytes, limits->round_bytes);

    if (share < limits->budget_bytes || now_ms - stream->planned_ms > FAST_STREAM_MS)
        return 0;
    return round_bytes - MIN(window, round_bytes);
}

static struct readahead_plan advance(struct streams *streams, struct read_stream *stream,
                                     const struct window_limits *limits,
                                     const struct stream_read *access, uint64_t wanted_bytes)
{
    struct readahead_plan plan = { .offset = stream->high, .end = stream->high };
    uint64_t share, window, ahead;

    if (stream->high >= access->size)
        return plan;
    share = share_bytes(streams, stream, limits, access->now_ms);
    window = MIN(MAX(wanted_bytes, limits->min_bytes), limits->max_bytes);
    /* Several streams keep the nodes busy between them, and do better with one large window each.
     */
    window = MIN(window, 2 * share < limits->budget_bytes ? share : share / 2);
    if (window < USEFUL_WINDOW_BYTES)
        return plan;
    ahead = MIN(window * (wanted_bytes > limits->max_bytes ? WINDOWS_AHEAD : 2), share);
    while (plan.end + window <= stream->next + ahead && plan.end < access->size)
        plan.end += window;
    plan.window_bytes = window;
    if (plan.end > plan.offset) {
        plan.beyond_bytes = beyond_bytes(stream, limits, window, share, access->now_ms);
        stream->planned_ms = access->now_ms;
    }
    stream->high = plan.end = MIN(plan.end, access->size);
    if (stream->high == access->size) {
        streams->moving--;
        stream->counted_epoch = 0;
    }
    return plan;
}

struct readahead_plan streams_read_file(struct streams *streams, const struct window_limits *limits,
                                        const struct stream_read *access)
{
    struct read_stream *stream = find(streams, access, false);
    bool from_start = stream->start == 0;
    struct readahead_plan plan = { 0 };

    stream->steps++;
    stream->next = MAX(stream->next, access->end);
    stream->high = MAX(stream->high, access->offset);
    stream->run_bytes = stream->next - stream->start;
    /* A stream that began at a seek may be one of many large random reads, so its window grows more
     * slowly. */
    if (from_start && stream->run_bytes >= FILE_TRIGGER_BYTES && access->end < access->size)
        plan = advance(streams, stream, limits, access, GROWTH * stream->run_bytes);
    else if (stream->steps >= TRIGGER_STEPS && stream->run_bytes >= limits->min_bytes / 2)
        plan = advance(streams, stream, limits, access, stream->run_bytes);
    plan.from_start = from_start;
    return plan;
}

struct readahead_plan streams_read_object(struct streams *streams,
                                          const struct window_limits *limits,
                                          const struct stream_read *access, bool new_file)
{
    struct read_stream *stream = find(streams, access, true);
    struct readahead_plan plan = { 0 };

    stream->steps += new_file;
    stream->next = access->end;
    stream->run_bytes += access->end - access->offset;
    if (stream->steps < TRIGGER_STEPS) {
        stream->low = stream->high = access->offset;
    } else if (access->offset < stream->low) {
        plan.end = stream->low;
        plan.offset = stream->low = access->offset - MIN(access->offset, limits->min_bytes);
        plan.window_bytes = limits->max_bytes;
    } else {
        plan = advance(streams, stream, limits, access, GROWTH * stream->run_bytes);
        /* What lies further back may have left the cache. */
        stream->low = MAX(stream->low, stream->high - MIN(stream->high, 2 * limits->budget_bytes));
    }
    return plan;
}
