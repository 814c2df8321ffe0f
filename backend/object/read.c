/* Reading. A range of at most k symbols is fetched from the nodes that hold them; anything else,
 * and whatever that leaves over, is gathered and decoded. */
#include <inttypes.h>

#include "backend/object/chunks.h"
#include "backend/object/gather.h"
#include "util/mem.h"

struct packed_reader {
    struct packed packed;
    struct access access;
};

/* A range of the packed bytes, which shrinks from the front as it is delivered. */
struct packed_range {
    struct access *access;
    uint64_t offset, end;
    object_sink_fn *sink;
    void *context;
    bool refused; /* by the sink */
    bool timed_out;
    struct slots failed; /* that did not give their symbol */
};

/* Consecutive source symbols, one request each. */
struct direct_read {
    struct fetch_owner owner;
    struct fetch *fetches;
    size_t count;
    uint64_t first_symbol;
};

/* `data` holds the packed bytes from `start`, which is at most the range's offset. */
static int deliver(struct packed_range *range, uint64_t start, const uint8_t *data, size_t bytes,
                   struct error *err)
{
    uint64_t from = range->offset, to = MIN(start + bytes, range->end);
    int rc = to > from ? range->sink(range->context, from, data + (from - start), to - from) : 0;

    range->offset = MAX(from, to);
    range->refused = rc < 0;
    return rc < 0 ? error_from_errno(err, -rc, "the reading of object %s was ended",
                                     id_hex(&range->access->name).text)
                  : 0;
}

static uint64_t symbols_in(const struct packed_range *range)
{
    size_t symbol_bytes = range->access->shape.symbol_bytes;

    return div_round_up(range->end, symbol_bytes) - range->offset / symbol_bytes;
}

static uint8_t *place_direct(struct fetch_owner *owner, const struct fetch *fetch)
{
    struct direct_read *direct = CONTAINER_OF(owner, struct direct_read, owner);

    return owner->access->lease.data +
           (size_t)(fetch - direct->fetches) * owner->access->shape.symbol_bytes;
}

/* Prepares requests for the range's first symbols, as far as their routes are good enough. */
static void direct_init(struct direct_read *direct, const struct packed_range *range, size_t most,
                        enum route_quality least)
{
    struct access *access = range->access;
    uint32_t k = access->shape.code.k;

    *direct = (struct direct_read){ .owner = { .access = access, .place = place_direct },
                                    .fetches = xreallocarray(NULL, most, sizeof(*direct->fetches)),
                                    .first_symbol = range->offset / access->shape.symbol_bytes };
    for (; direct->count < most; direct->count++) {
        uint64_t symbol = direct->first_symbol + direct->count;
        uint32_t slot = (uint32_t)(symbol % k);
        struct route route = access->placement->source(access->placement, slot);

        if (route.quality < least || slots_has(&range->failed, slot))
            break;
        fetch_prepare(&direct->fetches[direct->count], &direct->owner, slot, route, symbol / k,
                      symbol / k + 1);
    }
}

/* Until all have ended, or none has for `timeout_us`. */
static int direct_wait(struct direct_read *direct, int64_t timeout_us, struct error *err)
{
    struct straggler_timer timer = { 0 };
    int rc = 0;

    for (size_t i = 0; i < direct->count; i++)
        fetch_start(&direct->fetches[i]);
    while (rc == 0 && direct->owner.stops < direct->count && timer.quiet_us < timeout_us) {
        uint64_t stops = direct->owner.stops;
        int64_t waited_us = access_wait(direct->owner.access);

        straggler_timer_advance(&timer, waited_us, direct->owner.stops != stops);
        rc = access_check(direct->owner.access, err);
    }
    return rc;
}

/* Delivers the symbols up to the first that did not come, and notes all of those. */
static int direct_run(struct direct_read *direct, struct packed_range *range, int64_t timeout_us,
                      struct error *err)
{
    struct access *access = range->access;
    size_t symbol_bytes = access->shape.symbol_bytes, good = direct->count;
    struct demand demand = symbols_demand(&access->shape, direct->count);
    int rc = access_begin(access, &demand, direct->count, err);

    if (rc < 0)
        return rc;
    rc = direct_wait(direct, timeout_us, err);
    for (size_t i = 0; i < direct->count; i++) {
        struct fetch *fetch = &direct->fetches[i];

        if (fetch->block == fetch->first_block) {
            good = MIN(good, i);
            slots_add(&range->failed, fetch->slot);
            if (rc == 0 && fetch_is_live(fetch))
                fetch_leave_behind(fetch);
        }
        fetch_stop(fetch);
    }
    if (rc == 0)
        rc = deliver(range, direct->first_symbol * symbol_bytes, access->lease.data,
                     good * symbol_bytes, err);
    access_end(access);
    return rc;
}

/* Giving up here means asking k nodes instead of one, so it waits longer than a hedge does. */
static int read_direct(struct packed_range *range, struct error *err)
{
    size_t count = symbols_in(range);
    struct direct_read direct;
    int rc = 0;

    direct_init(&direct, range, count, ROUTE_GOOD);
    if (direct.count == count)
        rc = direct_run(&direct, range, 2 * latency_hedge_us(range->access->store->latency), err);
    free(direct.fetches);
    return rc;
}

/* Of a block that cannot be decoded, delivers the source symbols that are there after all. */
static int read_partial_block(struct packed_range *range, int64_t timeout_us, struct error *err)
{
    const struct object_shape *shape = &range->access->shape;
    uint64_t left_in_block = shape->code.k - range->offset / shape->symbol_bytes % shape->code.k;
    struct direct_read direct;
    int rc = 0;

    direct_init(&direct, range, MIN(symbols_in(range), left_in_block), ROUTE_DOUBTFUL);
    if (direct.count > 0)
        rc = direct_run(&direct, range, timeout_us, err);
    free(direct.fetches);
    return rc;
}

static int read_gathered(struct packed_range *range, struct error *err)
{
    struct access *access = range->access;
    const struct object_shape *shape = &access->shape;
    struct gather_options options = { .first_block = range->offset / shape->block_bytes,
                                      .end_block = div_round_up(range->end, shape->block_bytes),
                                      .avoid = &range->failed };
    struct demand demand = gather_demand(shape, options.end_block - options.first_block);
    struct gather *gather;
    int rc = access_begin(access, &demand, shape->code.k, err);

    if (rc < 0)
        return rc;
    gather = gather_new(access, &options, access->lease.data, access->lease.bytes);
    for (uint64_t block = options.first_block; rc == 0 && block < options.end_block; block++) {
        const uint8_t *row;

        rc = gather_next(gather, &row, err);
        if (rc == 0)
            rc = deliver(range, block * shape->block_bytes, row, shape->block_bytes, err);
    }
    range->failed = (struct slots){ 0 };
    if (rc < 0)
        gather_failures(gather, &range->failed);
    range->timed_out = gather_timed_out(gather);
    gather_free(gather);
    access_end(access);
    return rc;
}

/* Gets at least to the end of a block, or fails. */
static int read_some(struct packed_range *range, struct error *err)
{
    struct access *access = range->access;
    int rc = read_gathered(range, err);
    uint64_t block_end = round_up(range->offset + 1, access->shape.block_bytes);

    if (range->refused || rc != -EIO)
        return rc;
    rc = read_partial_block(
        range, range->timed_out ? latency_stall_us(access->store->latency) : access->timeout_us,
        err);
    if (rc < 0)
        return rc;
    return range->offset >= MIN(block_end, range->end) ? 0 : -EIO;
}

static int read_packed(struct packed *packed, uint64_t offset, uint64_t bytes, object_sink_fn *sink,
                       void *context, struct error *err)
{
    struct packed_range range = { .access =
                                      &CONTAINER_OF(packed, struct packed_reader, packed)->access,
                                  .offset = offset,
                                  .end = offset + bytes,
                                  .sink = sink,
                                  .context = context };
    int rc = 0;

    if (bytes > 0 && symbols_in(&range) <= range.access->shape.code.k)
        rc = read_direct(&range, err);
    while (rc == 0 && range.offset < range.end)
        rc = read_some(&range, err);
    return rc;
}

int object_read(struct store *store, struct placement *placement, const struct object *object,
                uint64_t offset, uint64_t bytes, object_sink_fn *sink, void *context,
                struct object_io *io, struct error *err)
{
    struct packed_reader reader = { .packed = { .object = object, .read = read_packed } };
    bool plain = object->compression == COMPRESSION_NONE;
    uint64_t size = plain ? MIN(object->size, object->packed_bytes) : object->size;
    int rc;

    if (offset > size || bytes > size - offset)
        return error_set(err, -EINVAL,
                         "a read reaches past the %" PRIu64
                         " bytes of object %s; run 'liquidfsck TARGET'",
                         size, id_hex(&object->name).text);
    if (object->compression > COMPRESSION_ZSTD)
        return error_set(err, -EPROTONOSUPPORT,
                         "object %s is compressed by an unknown method; upgrade liquidfs",
                         id_hex(&object->name).text);
    rc = access_open(&reader.access, store, placement, object, io, err);
    if (rc < 0)
        return rc;
    if (plain)
        rc = read_packed(&reader.packed, offset, bytes, sink, context, err);
    else
        rc = chunks_read(store->indexes, &reader.packed, offset, bytes, sink, context, err);
    access_close(&reader.access);
    return rc;
}

static bool needs_decoding(struct placement *placement, const struct object_shape *shape,
                           uint64_t offset, uint64_t end)
{
    uint64_t first = offset / shape->symbol_bytes;
    uint64_t count = MIN(div_round_up(end, shape->symbol_bytes) - first, shape->code.k);

    for (uint64_t symbol = first; symbol < first + count; symbol++)
        if (placement->source(placement, (uint32_t)(symbol % shape->code.k)).quality != ROUTE_GOOD)
            return true;
    return false;
}

void object_widen(struct placement *placement, const struct object *object, uint64_t *offset,
                  uint64_t *bytes)
{
    uint64_t end = *offset + *bytes, unit = CHUNK_BYTES;
    struct object_shape shape;

    if (*bytes == 0 || end > object->size || shape_of(object, &placement->code, &shape, NULL) < 0)
        return;
    if (object->compression == COMPRESSION_NONE)
        unit = needs_decoding(placement, &shape, *offset, end) ? shape.block_bytes : 1;
    *offset -= *offset % unit;
    *bytes = MIN(round_up(end, unit), object->size) - *offset;
}
