#include "backend/object/gather.h"

#include <inttypes.h>

#include "util/mem.h"

#define LONG_WAIT_US SECOND_US

/* The order in which slots are asked. Within a rank the source slots come first. */
enum source_rank {
    SOURCE_GOOD,
    SOURCE_DOUBTFUL,
    SOURCE_LAST_RESORT,
    SOURCE_USELESS,
};

struct stream {
    struct fetch fetch;
    struct id first_node;   /* that source() named */
    size_t source_position; /* for next_source() */
    bool avoided;
    bool lagging;     /* another was started in its place, but it may still finish first */
    bool report_slow; /* it lagged so long that it is reported at once */
};

/* What the streams have for the current block. */
struct stream_counts {
    struct slots have;
    uint32_t had, coming, lagging;
    uint32_t running, idle; /* of all that do not lag */
};

/* The effort for one block. */
struct attempt {
    uint32_t needed;
    uint32_t hedges;
    int64_t quiet_us;   /* since its last symbol came */
    int64_t stalled_us; /* the same, or since the last hedge */
};

struct gather {
    struct fetch_owner owner;
    struct coder coder;
    struct slots wanted;
    bool minimize_reads, timed_out;

    uint8_t *ring;
    size_t row_bytes, rows;
    uint64_t current, end_block;
    int64_t straggled_us; /* for which most streams have been paused or done while the others lag */

    uint32_t n;
    struct stream streams[];
};

static uint8_t *row_of(const struct gather *gather, uint64_t block)
{
    return gather->ring + block % gather->rows * gather->row_bytes;
}

static uint8_t *place(struct fetch_owner *owner, const struct fetch *fetch)
{
    struct gather *gather = CONTAINER_OF(owner, struct gather, owner);

    if (fetch->block >= gather->current + gather->rows)
        return NULL;
    return row_of(gather, fetch->block) + fetch->slot * owner->access->shape.symbol_bytes;
}

struct demand gather_demand(const struct object_shape *shape, uint64_t blocks)
{
    return ring_demand(shape, shape->code.n * shape->symbol_bytes, blocks);
}

struct gather *gather_new(struct access *access, const struct gather_options *options,
                          uint8_t *ring, size_t ring_bytes)
{
    const struct object_shape *shape = &access->shape;
    struct gather *gather = xcalloc(1, sizeof(*gather) + shape->code.n * sizeof(struct stream));

    gather->owner = (struct fetch_owner){ .access = access,
                                          .place = place,
                                          .first_wanted = options->first_block };
    gather->coder = (struct coder){ .cache = access->store->plans, .shape = shape };
    gather->wanted = slots_between(0, shape->code.k);
    if (options->also)
        slots_add_all(&gather->wanted, options->also);
    gather->minimize_reads = options->minimize_reads;
    gather->ring = ring;
    gather->n = shape->code.n;
    gather->row_bytes = gather->n * shape->symbol_bytes;
    gather->rows = ring_bytes / gather->row_bytes;
    gather->current = options->first_block;
    gather->end_block = options->end_block;
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        gather->streams[slot].fetch.route = access->placement->source(access->placement, slot);
        gather->streams[slot].first_node = gather->streams[slot].fetch.route.node;
        gather->streams[slot].avoided = options->avoid && slots_has(options->avoid, slot);
    }
    return gather;
}

void gather_free(struct gather *gather)
{
    for (uint32_t slot = 0; slot < gather->n; slot++)
        fetch_stop(&gather->streams[slot].fetch);
    coder_free(&gather->coder);
    free(gather);
}

/* A bad symbol rules a fragment out for that block only. A request that broke off is made again if
 * it had got anywhere, since servers close connections that pause for long. */
static bool may_retry(const struct gather *gather, const struct fetch *fetch)
{
    if (fetch->event == FRAGMENT_CORRUPT)
        return fetch->block < gather->current;
    return fetch->block > fetch->first_block;
}

/* Redirects a stream whose node has failed to another that may have the fragment, if any. */
static void reroute(struct gather *gather, struct stream *stream)
{
    struct placement *placement = gather->owner.access->placement;
    struct route route;

    if (!placement->next_source)
        return;
    do
        route = placement->next_source(placement, stream->fetch.slot, &stream->source_position);
    while (route.quality != ROUTE_NONE && id_equal(&route.node, &stream->first_node));
    if (route.quality != ROUTE_NONE)
        stream->fetch = (struct fetch){ .route = route };
}

/* A paused stream goes on when there is room for a good run, not for each row that is freed. */
static void update_stream(struct gather *gather, struct stream *stream)
{
    struct fetch *fetch = &stream->fetch;

    if (fetch->state != FETCH_RUNNING)
        stream->lagging = false;
    if (fetch->state == FETCH_PAUSED && fetch->block <= gather->current + gather->rows / 2)
        fetch_resume(fetch);
    if (fetch->state == FETCH_CORRUPT)
        fetch_stop(fetch);
    if (fetch->state == FETCH_FAILED && fetch->event != FRAGMENT_CORRUPT &&
        !may_retry(gather, fetch))
        reroute(gather, stream);
}

static void count_streams(struct gather *gather, struct stream_counts *counts)
{
    *counts = (struct stream_counts){ 0 };
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        struct stream *stream = &gather->streams[slot];
        const struct fetch *fetch = &stream->fetch;

        update_stream(gather, stream);
        if (fetch->block > gather->current) {
            slots_add(&counts->have, slot);
            counts->had++;
        } else if (fetch_is_live(fetch)) {
            counts->lagging += stream->lagging;
            counts->coming += !stream->lagging;
        }
        counts->running += fetch->state == FETCH_RUNNING && !stream->lagging;
        counts->idle += fetch->state == FETCH_PAUSED || fetch->state == FETCH_DONE;
    }
}

static enum source_rank rank_of(const struct gather *gather, const struct stream *stream)
{
    const struct fetch *fetch = &stream->fetch;

    if (fetch->route.quality == ROUTE_NONE || fetch->block > gather->current)
        return SOURCE_USELESS;
    if (fetch->state == FETCH_FAILED)
        return may_retry(gather, fetch) ? SOURCE_LAST_RESORT : SOURCE_USELESS;
    if (fetch->state == FETCH_STOPPED || (fetch->state == FETCH_UNUSED && stream->avoided))
        return SOURCE_LAST_RESORT;
    if (fetch->state != FETCH_UNUSED)
        return SOURCE_USELESS;
    return fetch->route.quality == ROUTE_GOOD ? SOURCE_GOOD : SOURCE_DOUBTFUL;
}

static uint32_t count_candidates(const struct gather *gather)
{
    uint32_t count = 0;

    for (uint32_t slot = 0; slot < gather->n; slot++)
        count += rank_of(gather, &gather->streams[slot]) != SOURCE_USELESS;
    return count;
}

static void start_fetches(struct gather *gather, uint32_t count)
{
    for (enum source_rank rank = SOURCE_GOOD; rank < SOURCE_USELESS; rank++) {
        for (uint32_t slot = 0; count > 0 && slot < gather->n; slot++) {
            struct fetch *fetch = &gather->streams[slot].fetch;

            if (rank_of(gather, &gather->streams[slot]) != rank)
                continue;
            fetch_prepare(fetch, &gather->owner, slot, fetch->route, gather->current,
                          gather->end_block);
            fetch_start(fetch);
            count--;
        }
    }
}

static int fail(const struct gather *gather, uint32_t found, uint32_t needed, struct error *err)
{
    const struct access *access = gather->owner.access;

    return error_set(err, -EIO,
                     "cannot read block %" PRIu64
                     " of object %s: it takes %u fragments, and only %u %s%s; bring nodes back, "
                     "then see 'liquidfsck TARGET'",
                     gather->current, id_hex(&access->name).text, needed, found,
                     gather->timed_out ? "came in time" : "can be had", access->first_failure);
}

/* Starts what the current block lacks. If the hedged (extra) requests stall too, each round asks
 * twice as many nodes more. */
static int start_missing(struct gather *gather, const struct stream_counts *counts,
                         const struct attempt *attempt, struct error *err)
{
    uint32_t expected = counts->had + counts->coming, possible;

    if (expected >= attempt->needed)
        return 0;
    possible = expected + counts->lagging + count_candidates(gather);
    if (possible < attempt->needed)
        return fail(gather, possible, attempt->needed, err);
    start_fetches(gather,
                  attempt->needed - expected + (UINT32_C(1) << MIN(attempt->hedges, 16)) / 4);
    return 0;
}

static bool is_straggler(const struct gather *gather, const struct stream *stream)
{
    return stream->fetch.state == FETCH_RUNNING && stream->fetch.block <= gather->current;
}

/* Stops counting on the streams that hold up the current block. */
static void hedge_if_due(struct gather *gather, struct stream_counts *counts,
                         struct attempt *attempt)
{
    struct latency_tracker *tracker = gather->owner.access->store->latency;
    int64_t least_us = gather->minimize_reads ? LONG_WAIT_US : 0;

    if (gather->straggled_us < least_us + latency_hedge_us(tracker) &&
        attempt->stalled_us < least_us + latency_stall_us(tracker))
        return;
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        struct stream *stream = &gather->streams[slot];

        if (is_straggler(gather, stream) && !stream->lagging) {
            stream->lagging = true;
            stream->report_slow = gather->straggled_us >= LONG_WAIT_US;
        }
    }
    attempt->hedges++;
    attempt->stalled_us = gather->straggled_us = 0;
    count_streams(gather, counts);
}

/* Waits a moment and counts the streams again. */
static int wait_for_symbols(struct gather *gather, struct stream_counts *counts,
                            struct attempt *attempt, struct error *err)
{
    struct access *access = gather->owner.access;
    uint64_t stops = gather->owner.stops;
    uint32_t had = counts->had;
    int64_t waited_us = access_wait(access);

    count_streams(gather, counts);
    if (gather->owner.stops != stops)
        gather->straggled_us = 0;
    else if (counts->idle > 0 && counts->idle >= counts->running)
        gather->straggled_us += waited_us;
    attempt->quiet_us = counts->had > had ? 0 : attempt->quiet_us + waited_us;
    attempt->stalled_us = counts->had > had ? 0 : attempt->stalled_us + waited_us;
    if (attempt->quiet_us < access->timeout_us)
        return access_check(access, err);

    for (uint32_t slot = 0; slot < gather->n; slot++)
        if (is_straggler(gather, &gather->streams[slot]))
            fetch_give_up(&gather->streams[slot].fetch, FRAGMENT_SILENT);
    gather->timed_out = true;
    return fail(gather, counts->had, attempt->needed, err);
}

static void drop_overtaken(struct gather *gather)
{
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        struct stream *stream = &gather->streams[slot];

        if (!stream->lagging || !is_straggler(gather, stream))
            continue;
        if (stream->report_slow)
            fetch_give_up(&stream->fetch, FRAGMENT_SLOW);
        else
            fetch_leave_behind(&stream->fetch);
        stream->lagging = false;
    }
}

/* Returns -EAGAIN while the current block needs more symbols. */
static int decode(struct gather *gather, const struct stream_counts *counts,
                  struct attempt *attempt, struct error *err)
{
    int rc = 0;

    if (counts->had < attempt->needed)
        return -EAGAIN;
    if (!coder_can_run(&gather->coder, &counts->have))
        rc = coder_prepare(&gather->coder, &counts->have, &gather->wanted);
    if (rc == -EAGAIN) {
        attempt->needed = counts->had + 1;
        return rc;
    }
    if (rc < 0)
        return error_from_errno(err, -rc, "cannot decode object %s",
                                id_hex(&gather->owner.access->name).text);
    gather->owner.first_wanted = gather->current + 1;
    coder_run(&gather->coder, row_of(gather, gather->current));
    if (counts->lagging > 0)
        drop_overtaken(gather);
    return 0;
}

int gather_next(struct gather *gather, const uint8_t **row, struct error *err)
{
    struct attempt attempt = { .needed = gather->owner.access->shape.code.k };
    struct stream_counts counts;
    int rc = access_check(gather->owner.access, err);

    gather->current = gather->owner.first_wanted;
    *row = row_of(gather, gather->current);
    count_streams(gather, &counts);
    while (rc == 0 && (rc = decode(gather, &counts, &attempt, err)) == -EAGAIN) {
        hedge_if_due(gather, &counts, &attempt);
        rc = start_missing(gather, &counts, &attempt, err);
        if (rc == 0)
            rc = wait_for_symbols(gather, &counts, &attempt, err);
    }
    return rc;
}

void gather_failures(const struct gather *gather, struct slots *failed)
{
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        const struct fetch *fetch = &gather->streams[slot].fetch;

        if (fetch->block == gather->current && fetch->event != FRAGMENT_OK)
            slots_add(failed, slot);
    }
}

bool gather_timed_out(const struct gather *gather)
{
    return gather->timed_out;
}
