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
struct pick {
    struct portion_owner owner;
    struct portion *portions;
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

static uint8_t *place_picked(struct portion_owner *owner, const struct portion *portion)
{
    struct pick *pick = CONTAINER_OF(owner, struct pick, owner);

    return owner->access->lease.data +
           (size_t)(portion - pick->portions) * owner->access->shape.symbol_bytes;
}

/* Prepares requests for the range's first symbols, as far as their routes are good enough. */
static void pick_init(struct pick *pick, const struct packed_range *range, size_t most,
                      enum route_quality least)
{
    struct access *access = range->access;
    uint32_t k = access->shape.code.k;

    *pick = (struct pick){ .owner = { .access = access, .place = place_picked },
                           .portions = xreallocarray(NULL, most, sizeof(*pick->portions)),
                           .first_symbol = range->offset / access->shape.symbol_bytes };
    for (; pick->count < most; pick->count++) {
        uint64_t symbol = pick->first_symbol + pick->count;
        uint32_t slot = (uint32_t)(symbol % k);
        struct route route = access->placement->source(access->placement, slot);

        if (route.quality < least || slots_has(&range->failed, slot))
            break;
        portion_prepare(&pick->portions[pick->count], &pick->owner, slot, route, symbol / k,
                        symbol / k + 1);
    }
}

/* Until all have ended, or none has for `patience_us`. */
static int pick_wait(struct pick *pick, int64_t patience_us, struct error *err)
{
    struct vigil vigil = { 0 };
    int rc = 0;

    for (size_t i = 0; i < pick->count; i++)
        portion_start(&pick->portions[i]);
    while (rc == 0 && pick->owner.rests < pick->count && vigil.quiet_us < patience_us) {
        uint64_t rests = pick->owner.rests;
        int64_t waited_us = access_wait(pick->owner.access);

        vigil_pass(&vigil, waited_us, pick->owner.rests != rests);
        rc = access_check(pick->owner.access, err);
    }
    return rc;
}

/* Delivers the symbols up to the first that did not come, and notes all of those. */
static int pick_run(struct pick *pick, struct packed_range *range, int64_t patience_us,
                    struct error *err)
{
    struct access *access = range->access;
    size_t symbol_bytes = access->shape.symbol_bytes, good = pick->count;
    struct demand demand = { .least_bytes = pick->count * symbol_bytes,
                             .most_bytes = pick->count * symbol_bytes,
                             .width = access->shape.code.n };
    int rc = access_begin(access, &demand, pick->count, err);

    if (rc < 0)
        return rc;
    rc = pick_wait(pick, patience_us, err);
    for (size_t i = 0; i < pick->count; i++) {
        struct portion *portion = &pick->portions[i];

        if (portion->block == portion->first_block) {
            good = MIN(good, i);
            slots_add(&range->failed, portion->slot);
            if (rc == 0 && portion_is_live(portion))
                portion_leave_behind(portion);
        }
        portion_stop(portion);
    }
    if (rc == 0)
        rc = deliver(range, pick->first_symbol * symbol_bytes, access->lease.data,
                     good * symbol_bytes, err);
    access_end(access);
    return rc;
}

/* Giving up here means asking k nodes instead of one, so it waits longer than a hedge does. */
static int read_direct(struct packed_range *range, struct error *err)
{
    size_t count = symbols_in(range);
    struct pick pick;
    int rc = 0;

    pick_init(&pick, range, count, ROUTE_GOOD);
    if (pick.count == count)
        rc = pick_run(&pick, range, 2 * pace_hedge_us(range->access->store->pace), err);
    free(pick.portions);
    return rc;
}

/* Of a block that cannot be decoded, delivers the source symbols that are there after all. */
static int salvage(struct packed_range *range, int64_t patience_us, struct error *err)
{
    const struct object_shape *shape = &range->access->shape;
    uint64_t left_in_block = shape->code.k - range->offset / shape->symbol_bytes % shape->code.k;
    struct pick pick;
    int rc = 0;

    pick_init(&pick, range, MIN(symbols_in(range), left_in_block), ROUTE_DOUBTFUL);
    if (pick.count > 0)
        rc = pick_run(&pick, range, patience_us, err);
    free(pick.portions);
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
    rc = salvage(range, range->timed_out ? pace_stall_us(access->store->pace) : access->timeout_us,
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
                         "a read reaches past the %" PRIu64 " bytes of object %s; run liquidfsck",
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
