/* Collects an object's packets. Source symbols go straight to their place in the object; repair
 * symbols are kept until their block is decoded. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "codec/id_map.h"
#include "codec/object.h"

struct block_state {
    struct source_block layout;
    struct id_map seen;
    uint32_t missing_count; /* Source symbols that are not yet in the object. */
    uint32_t tried_count;   /* How many symbols last proved too few. */
    uint32_t repair_count, repair_capacity;
    uint32_t *repair_ids;
    uint8_t *repair_symbols;
};

struct raptorq_decoder {
    struct raptorq_info info;
    uint8_t *object;
    struct block_state blocks[];
};

int raptorq_decoder_new(const struct raptorq_info *info, void *object, struct raptorq_decoder **out)
{
    struct raptorq_decoder *decoder;

    *out = NULL;
    if (!raptorq_info_is_valid(info))
        return -EINVAL;
    decoder = calloc(1, sizeof(*decoder) + info->block_count * sizeof(struct block_state));
    if (!decoder)
        return -ENOMEM;
    decoder->info = *info;
    decoder->object = object;
    for (uint32_t i = 0; i < info->block_count; i++) {
        decoder->blocks[i].layout = raptorq_source_block(info, i);
        decoder->blocks[i].missing_count = decoder->blocks[i].layout.k;
    }
    *out = decoder;
    return 0;
}

static void drop_repair_symbols(struct block_state *block)
{
    free(block->repair_ids);
    free(block->repair_symbols);
    block->repair_ids = NULL;
    block->repair_symbols = NULL;
    block->repair_count = block->repair_capacity = 0;
}

void raptorq_decoder_free(struct raptorq_decoder *decoder)
{
    if (!decoder)
        return;
    for (uint32_t i = 0; i < decoder->info.block_count; i++) {
        drop_repair_symbols(&decoder->blocks[i]);
        codec_id_map_free(&decoder->blocks[i].seen);
    }
    free(decoder);
}

static int reserve_repair_symbols(struct block_state *block, uint32_t more)
{
    uint32_t capacity = MAX(block->repair_count + more, 2 * block->repair_capacity);
    uint32_t *ids;
    uint8_t *symbols;

    if (block->repair_count + more <= block->repair_capacity)
        return 0;
    ids = reallocarray(block->repair_ids, capacity, sizeof(*ids));
    if (!ids)
        return -ENOMEM;
    block->repair_ids = ids;
    symbols = reallocarray(block->repair_symbols, capacity, block->layout.symbol_bytes);
    if (!symbols)
        return -ENOMEM;
    block->repair_symbols = symbols;
    block->repair_capacity = capacity;
    return 0;
}

/* Returns the number of symbols in an acceptable packet, or an error. */
static int check_packet(const struct raptorq_decoder *decoder, struct raptorq_payload_id id,
                        size_t bytes)
{
    size_t rest = bytes % decoder->info.symbol_bytes;
    size_t count = bytes / decoder->info.symbol_bytes + (rest > 0);
    const struct block_state *block;
    uint32_t end, k;

    if (!raptorq_symbols_exist(&decoder->info, id, count))
        return -EINVAL;
    block = &decoder->blocks[id.block];
    end = id.symbol + (uint32_t)count;
    k = block->layout.k;
    if (id.symbol < k && end > k)
        return -EINVAL;
    if (count == 0 ||
        (rest > 0 && (end != k || rest < raptorq_unpadded_bytes(&block->layout, k - 1))))
        return -EMSGSIZE;
    for (uint32_t symbol = id.symbol; symbol < end; symbol++)
        if (codec_id_map_get(&block->seen, symbol) != ID_ABSENT)
            return -EEXIST;
    return (int)count;
}

static void keep_symbol(struct block_state *block, uint32_t id, const uint8_t *symbol,
                        uint8_t *object)
{
    size_t symbol_bytes = block->layout.symbol_bytes;

    codec_id_map_put(&block->seen, id, 0);
    if (block->missing_count == 0)
        return;
    if (id >= block->layout.k) {
        memcpy(block->repair_symbols + block->repair_count * symbol_bytes, symbol, symbol_bytes);
        block->repair_ids[block->repair_count++] = id;
        return;
    }
    raptorq_scatter(&block->layout, id, symbol, object);
    if (--block->missing_count == 0)
        drop_repair_symbols(block);
}

int raptorq_decoder_add(struct raptorq_decoder *decoder, struct raptorq_payload_id id,
                        const void *symbols, size_t bytes)
{
    int rc = check_packet(decoder, id, bytes);
    uint32_t count = (uint32_t)rc;
    struct block_state *block;

    if (rc < 0)
        return rc;
    block = &decoder->blocks[id.block];
    rc = codec_id_map_reserve(&block->seen, count);
    if (rc == 0 && block->missing_count > 0 && id.symbol >= block->layout.k)
        rc = reserve_repair_symbols(block, count);
    if (rc < 0)
        return rc;
    for (uint32_t i = 0; i < count; i++)
        keep_symbol(block, id.symbol + i,
                    (const uint8_t *)symbols + (size_t)i * block->layout.symbol_bytes,
                    decoder->object);
    return 0;
}

/* One try at a block. */
struct decode_attempt {
    struct arena arena;
    struct codec_plan *plan;
    uint32_t *have, *want;
};

static int plan_attempt(const struct block_state *block, struct decode_attempt *attempt)
{
    uint32_t have_count = 0, want_count = 0;

    ARENA_NEW(&attempt->arena, attempt->have, block->seen.count);
    ARENA_NEW(&attempt->arena, attempt->want, block->missing_count);
    if (attempt->arena.failed)
        return -ENOMEM;
    for (uint32_t id = 0; id < block->layout.k; id++) {
        if (codec_id_map_get(&block->seen, id) == ID_ABSENT)
            attempt->want[want_count++] = id;
        else
            attempt->have[have_count++] = id;
    }
    for (uint32_t i = 0; i < block->repair_count; i++)
        attempt->have[have_count++] = block->repair_ids[i];
    return codec_plan_new(CODEC_RAPTORQ, block->layout.k, attempt->have, have_count, attempt->want,
                          want_count, &attempt->plan);
}

static int run_attempt(const struct block_state *block, struct decode_attempt *attempt,
                       uint8_t *object)
{
    size_t symbol_bytes = block->layout.symbol_bytes;
    size_t source_count = block->layout.k - block->missing_count;
    struct arena *arena = &attempt->arena;
    uint8_t **out, *rebuilt, *scratch;
    const uint8_t **in;

    ARENA_NEW(arena, in, block->seen.count);
    ARENA_NEW(arena, out, block->missing_count);
    ARENA_NEW(arena, scratch, codec_plan_scratch_bytes(attempt->plan, symbol_bytes));
    rebuilt = codec_arena_alloc(arena, block->missing_count, symbol_bytes);
    for (size_t i = 0; i < source_count && !arena->failed; i++)
        in[i] = raptorq_source_symbol(&block->layout, attempt->have[i], object, arena);
    if (arena->failed)
        return -ENOMEM;
    for (size_t i = 0; i < block->repair_count; i++)
        in[source_count + i] = block->repair_symbols + i * symbol_bytes;
    for (size_t i = 0; i < block->missing_count; i++)
        out[i] = rebuilt + i * symbol_bytes;
    codec_plan_run(attempt->plan, in, out, symbol_bytes, scratch);
    for (size_t i = 0; i < block->missing_count; i++)
        raptorq_scatter(&block->layout, attempt->want[i], out[i], object);
    return 0;
}

static int decode_block(struct block_state *block, uint8_t *object)
{
    struct decode_attempt attempt = { 0 };
    int rc;

    if (block->missing_count == 0)
        return 0;
    if (block->seen.count < block->layout.k || block->seen.count == block->tried_count)
        return -EAGAIN;
    rc = plan_attempt(block, &attempt);
    if (rc == 0)
        rc = run_attempt(block, &attempt, object);
    codec_plan_free(attempt.plan);
    codec_arena_free(&attempt.arena);
    if (rc == -EAGAIN)
        block->tried_count = block->seen.count;
    if (rc < 0)
        return rc;
    block->missing_count = 0;
    drop_repair_symbols(block);
    return 0;
}

int raptorq_decode(struct raptorq_decoder *decoder)
{
    int result = 0;

    for (uint32_t i = 0; i < decoder->info.block_count; i++) {
        int rc = decode_block(&decoder->blocks[i], decoder->object);

        if (rc == -EAGAIN)
            result = rc;
        else if (rc < 0)
            return rc;
    }
    return result;
}

uint32_t raptorq_decoder_needs(const struct raptorq_decoder *decoder, uint32_t block)
{
    const struct block_state *state;

    if (block >= decoder->info.block_count || decoder->blocks[block].missing_count == 0)
        return 0;
    state = &decoder->blocks[block];
    return state->seen.count < state->layout.k ? state->layout.k - state->seen.count : 1;
}
