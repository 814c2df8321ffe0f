#include "backend/object/gather.h"

#include <inttypes.h>

#include "util/mem.h"

#define THRIFTY_WAIT_US SECOND_US

/* The order in which slots are asked. Within a rank the source slots come first. */
enum rank {
    RANK_GOOD,
    RANK_DOUBTFUL,
    RANK_LAST_RESORT,
    RANK_USELESS,
};

struct stream {
    struct portion portion;
    struct id first_node;   /* that source() named */
    size_t source_position; /* for next_source() */
    bool avoided;
    bool lagging;  /* it is not counted on, but may still win */
    bool culpable; /* it lagged for so long that once is enough to report it */
};

/* The streams as they stand toward the head. */
struct tally {
    struct slots have;
    uint32_t had, coming, lagging;
    uint32_t running, resting; /* of all that do not lag */
};

/* The effort for one block. */
struct attempt {
    uint32_t needed;
    uint32_t hedges;
    int64_t quiet_us;   /* since its last symbol came */
    int64_t stalled_us; /* the same, or since the last hedge */
};

struct gather {
    struct portion_owner owner;
    struct coder coder;
    struct slots wanted;
    bool thrifty, timed_out;

    uint8_t *ring;
    size_t row_bytes, rows;
    uint64_t head, end_block;
    int64_t straggled_us; /* for which most streams have rested and no other has joined them */

    uint32_t n;
    struct stream streams[];
};

static uint8_t *row_of(const struct gather *gather, uint64_t block)
{
    return gather->ring + block % gather->rows * gather->row_bytes;
}

static uint8_t *place(struct portion_owner *owner, const struct portion *portion)
{
    struct gather *gather = CONTAINER_OF(owner, struct gather, owner);

    if (portion->block >= gather->head + gather->rows)
        return NULL;
    return row_of(gather, portion->block) + portion->slot * owner->access->shape.symbol_bytes;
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

    gather->owner = (struct portion_owner){ .access = access,
                                            .place = place,
                                            .first_wanted = options->first_block };
    gather->coder = (struct coder){ .cache = access->store->plans, .shape = shape };
    gather->wanted = slots_between(0, shape->code.k);
    if (options->also)
        slots_add_all(&gather->wanted, options->also);
    gather->thrifty = options->thrifty;
    gather->ring = ring;
    gather->n = shape->code.n;
    gather->row_bytes = gather->n * shape->symbol_bytes;
    gather->rows = ring_bytes / gather->row_bytes;
    gather->head = options->first_block;
    gather->end_block = options->end_block;
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        gather->streams[slot].portion.route = access->placement->source(access->placement, slot);
        gather->streams[slot].first_node = gather->streams[slot].portion.route.node;
        gather->streams[slot].avoided = options->avoid && slots_has(options->avoid, slot);
    }
    return gather;
}

void gather_free(struct gather *gather)
{
    for (uint32_t slot = 0; slot < gather->n; slot++)
        portion_stop(&gather->streams[slot].portion);
    coder_free(&gather->coder);
    free(gather);
}

/* A bad symbol rules a fragment out for that block only. A request that broke off is made again if
 * it had got anywhere, since servers close connections that pause for long. */
static bool may_retry(const struct gather *gather, const struct portion *portion)
{
    if (portion->event == FRAGMENT_CORRUPT)
        return portion->block < gather->head;
    return portion->block > portion->first_block;
}

/* Turns a stream whose node has let it down to another that may have the fragment, if any. */
static void reroute(struct gather *gather, struct stream *stream)
{
    struct placement *placement = gather->owner.access->placement;
    struct route route;

    if (!placement->next_source)
        return;
    do
        route = placement->next_source(placement, stream->portion.slot, &stream->source_position);
    while (route.quality != ROUTE_NONE && id_equal(&route.node, &stream->first_node));
    if (route.quality != ROUTE_NONE)
        stream->portion = (struct portion){ .route = route };
}

/* A paused stream goes on when there is room for a good run, not for each row that is freed. */
static void tend(struct gather *gather, struct stream *stream)
{
    struct portion *portion = &stream->portion;

    if (portion->state != PORTION_RUNNING)
        stream->lagging = false;
    if (portion->state == PORTION_PAUSED && portion->block <= gather->head + gather->rows / 2)
        portion_resume(portion);
    if (portion->state == PORTION_SPOILED)
        portion_stop(portion);
    if (portion->state == PORTION_FAILED && portion->event != FRAGMENT_CORRUPT &&
        !may_retry(gather, portion))
        reroute(gather, stream);
}

static void take_tally(struct gather *gather, struct tally *tally)
{
    *tally = (struct tally){ 0 };
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        struct stream *stream = &gather->streams[slot];
        const struct portion *portion = &stream->portion;

        tend(gather, stream);
        if (portion->block > gather->head) {
            slots_add(&tally->have, slot);
            tally->had++;
        } else if (portion_is_live(portion)) {
            tally->lagging += stream->lagging;
            tally->coming += !stream->lagging;
        }
        tally->running += portion->state == PORTION_RUNNING && !stream->lagging;
        tally->resting += portion->state == PORTION_PAUSED || portion->state == PORTION_DONE;
    }
}

static enum rank rank_of(const struct gather *gather, const struct stream *stream)
{
    const struct portion *portion = &stream->portion;

    if (portion->route.quality == ROUTE_NONE || portion->block > gather->head)
        return RANK_USELESS;
    if (portion->state == PORTION_FAILED)
        return may_retry(gather, portion) ? RANK_LAST_RESORT : RANK_USELESS;
    if (portion->state == PORTION_STOPPED || (portion->state == PORTION_UNUSED && stream->avoided))
        return RANK_LAST_RESORT;
    if (portion->state != PORTION_UNUSED)
        return RANK_USELESS;
    return portion->route.quality == ROUTE_GOOD ? RANK_GOOD : RANK_DOUBTFUL;
}

static uint32_t count_candidates(const struct gather *gather)
{
    uint32_t count = 0;

    for (uint32_t slot = 0; slot < gather->n; slot++)
        count += rank_of(gather, &gather->streams[slot]) != RANK_USELESS;
    return count;
}

static void recruit(struct gather *gather, uint32_t count)
{
    for (enum rank rank = RANK_GOOD; rank < RANK_USELESS; rank++) {
        for (uint32_t slot = 0; count > 0 && slot < gather->n; slot++) {
            struct portion *portion = &gather->streams[slot].portion;

            if (rank_of(gather, &gather->streams[slot]) != rank)
                continue;
            portion_prepare(portion, &gather->owner, slot, portion->route, gather->head,
                            gather->end_block);
            portion_start(portion);
            count--;
        }
    }
}

static int fail(const struct gather *gather, uint32_t found, uint32_t needed, struct error *err)
{
    const struct access *access = gather->owner.access;

    return error_set(err, -EIO,
                     "cannot read block %" PRIu64 " of object %s: it takes %u fragments, and only "
                     "%u %s%s; bring nodes back, then see liquidfsck",
                     gather->head, id_hex(&access->name).text, needed, found,
                     gather->timed_out ? "came in time" : "can be had", access->trouble);
}

/* Starts what the head lacks. If hedges stall too, each round asks twice as many nodes more. */
static int reinforce(struct gather *gather, const struct tally *tally,
                     const struct attempt *attempt, struct error *err)
{
    uint32_t expected = tally->had + tally->coming, possible;

    if (expected >= attempt->needed)
        return 0;
    possible = expected + tally->lagging + count_candidates(gather);
    if (possible < attempt->needed)
        return fail(gather, possible, attempt->needed, err);
    recruit(gather, attempt->needed - expected + (UINT32_C(1) << MIN(attempt->hedges, 16)) / 4);
    return 0;
}

static bool holds_up_head(const struct gather *gather, const struct stream *stream)
{
    return stream->portion.state == PORTION_RUNNING && stream->portion.block <= gather->head;
}

/* Stops counting on the streams that hold up the head. */
static void hedge_if_due(struct gather *gather, struct tally *tally, struct attempt *attempt)
{
    struct pace *pace = gather->owner.access->store->pace;
    int64_t least_us = gather->thrifty ? THRIFTY_WAIT_US : 0;

    if (gather->straggled_us < least_us + pace_hedge_us(pace) &&
        attempt->stalled_us < least_us + pace_stall_us(pace))
        return;
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        struct stream *stream = &gather->streams[slot];

        if (holds_up_head(gather, stream) && !stream->lagging) {
            stream->lagging = true;
            stream->culpable = gather->straggled_us >= THRIFTY_WAIT_US;
        }
    }
    attempt->hedges++;
    attempt->stalled_us = gather->straggled_us = 0;
    take_tally(gather, tally);
}

/* Waits a moment and takes a new tally. */
static int await(struct gather *gather, struct tally *tally, struct attempt *attempt,
                 struct error *err)
{
    struct access *access = gather->owner.access;
    uint64_t rests = gather->owner.rests;
    uint32_t had = tally->had;
    int64_t waited_us = access_wait(access);

    take_tally(gather, tally);
    if (gather->owner.rests != rests)
        gather->straggled_us = 0;
    else if (tally->resting > 0 && tally->resting >= tally->running)
        gather->straggled_us += waited_us;
    attempt->quiet_us = tally->had > had ? 0 : attempt->quiet_us + waited_us;
    attempt->stalled_us = tally->had > had ? 0 : attempt->stalled_us + waited_us;
    if (attempt->quiet_us < access->timeout_us)
        return access_check(access, err);

    for (uint32_t slot = 0; slot < gather->n; slot++)
        if (holds_up_head(gather, &gather->streams[slot]))
            portion_give_up(&gather->streams[slot].portion, FRAGMENT_SILENT);
    gather->timed_out = true;
    return fail(gather, tally->had, attempt->needed, err);
}

static void drop_overtaken(struct gather *gather)
{
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        struct stream *stream = &gather->streams[slot];

        if (!stream->lagging || !holds_up_head(gather, stream))
            continue;
        if (stream->culpable)
            portion_give_up(&stream->portion, FRAGMENT_SLOW);
        else
            portion_leave_behind(&stream->portion);
        stream->lagging = false;
    }
}

/* Returns -EAGAIN while the head needs more symbols. */
static int decode(struct gather *gather, const struct tally *tally, struct attempt *attempt,
                  struct error *err)
{
    int rc = 0;

    if (tally->had < attempt->needed)
        return -EAGAIN;
    if (!coder_can_run(&gather->coder, &tally->have))
        rc = coder_prepare(&gather->coder, &tally->have, &gather->wanted);
    if (rc == -EAGAIN) {
        attempt->needed = tally->had + 1;
        return rc;
    }
    if (rc < 0)
        return error_from_errno(err, -rc, "cannot decode object %s",
                                id_hex(&gather->owner.access->name).text);
    gather->owner.first_wanted = gather->head + 1;
    coder_run(&gather->coder, row_of(gather, gather->head));
    if (tally->lagging > 0)
        drop_overtaken(gather);
    return 0;
}

int gather_next(struct gather *gather, const uint8_t **row, struct error *err)
{
    struct attempt attempt = { .needed = gather->owner.access->shape.code.k };
    struct tally tally;
    int rc = access_check(gather->owner.access, err);

    gather->head = gather->owner.first_wanted;
    *row = row_of(gather, gather->head);
    take_tally(gather, &tally);
    while (rc == 0 && (rc = decode(gather, &tally, &attempt, err)) == -EAGAIN) {
        hedge_if_due(gather, &tally, &attempt);
        rc = reinforce(gather, &tally, &attempt, err);
        if (rc == 0)
            rc = await(gather, &tally, &attempt, err);
    }
    return rc;
}

void gather_failures(const struct gather *gather, struct slots *failed)
{
    for (uint32_t slot = 0; slot < gather->n; slot++) {
        const struct portion *portion = &gather->streams[slot].portion;

        if (portion->block == gather->head && portion->event != FRAGMENT_OK)
            slots_add(failed, slot);
    }
}

bool gather_timed_out(const struct gather *gather)
{
    return gather->timed_out;
}
