/* Makes any number of symbols of a whole object. It keeps the intermediate symbols of each block in
 * use, so that any repair symbol is a sum of a few of them. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "codec/object.h"
#include "codec/plan.h"
#include "codec/raptorq.h"

struct raptorq_encoder {
    struct raptorq_info info;
    const uint8_t *object;
    struct codec_plan *plans[2]; /* By the parity of k: blocks differ by one symbol at most. */
    struct {
        struct raptorq_code code;
        uint8_t *intermediate;
    } blocks[RAPTORQ_MAX_BLOCKS];
};

int raptorq_encoder_new(const struct raptorq_info *info, const void *object,
                        struct raptorq_encoder **out)
{
    *out = NULL;
    if (!raptorq_info_is_valid(info))
        return -EINVAL;
    *out = calloc(1, sizeof(**out));
    if (!*out)
        return -ENOMEM;
    (*out)->info = *info;
    (*out)->object = object;
    return 0;
}

void raptorq_encoder_release(struct raptorq_encoder *encoder, uint32_t block)
{
    if (block < encoder->info.block_count) {
        free(encoder->blocks[block].intermediate);
        encoder->blocks[block].intermediate = NULL;
    }
}

void raptorq_encoder_free(struct raptorq_encoder *encoder)
{
    if (!encoder)
        return;
    for (uint32_t block = 0; block < encoder->info.block_count; block++)
        raptorq_encoder_release(encoder, block);
    codec_plan_free(encoder->plans[0]);
    codec_plan_free(encoder->plans[1]);
    free(encoder);
}

static int prepare_block(struct raptorq_encoder *encoder, uint32_t number, struct arena *arena)
{
    struct source_block block = raptorq_source_block(&encoder->info, number);
    struct raptorq_code code = raptorq_code_for(block.k);
    struct codec_plan **plan = &encoder->plans[block.k % 2];
    uint8_t **out, *scratch, *intermediate;
    const uint8_t **in;

    if (!*plan && raptorq_plan_intermediate(block.k, plan) < 0)
        return -ENOMEM;
    ARENA_NEW(arena, in, block.k);
    ARENA_NEW(arena, out, code.l);
    ARENA_NEW(arena, scratch, codec_plan_scratch_bytes(*plan, block.symbol_bytes));
    for (uint32_t id = 0; id < block.k && !arena->failed; id++)
        in[id] = raptorq_source_symbol(&block, id, encoder->object, arena);
    intermediate = arena->failed ? NULL : reallocarray(NULL, code.l, block.symbol_bytes);
    if (!intermediate)
        return -ENOMEM;
    for (size_t column = 0; column < code.l; column++)
        out[column] = intermediate + column * block.symbol_bytes;
    codec_plan_run(*plan, in, out, block.symbol_bytes, scratch);
    encoder->blocks[number].code = code;
    encoder->blocks[number].intermediate = intermediate;
    return 0;
}

static void write_repair_symbol(const struct raptorq_encoder *encoder, struct raptorq_payload_id id,
                                uint8_t *symbol)
{
    const struct raptorq_code *code = &encoder->blocks[id.block].code;
    const uint8_t *terms[RAPTORQ_MAX_DEGREE];
    size_t symbol_bytes = encoder->info.symbol_bytes;
    uint32_t columns[RAPTORQ_MAX_DEGREE];
    uint32_t count = raptorq_symbol_columns(code, raptorq_internal_id(code, id.symbol), columns);

    for (uint32_t i = 0; i < count; i++)
        terms[i] = encoder->blocks[id.block].intermediate + columns[i] * symbol_bytes;
    codec_fastest_kernel()->add(terms, count, symbol, symbol_bytes);
}

int raptorq_encode(struct raptorq_encoder *encoder, struct raptorq_payload_id id, uint32_t count,
                   void *symbols)
{
    struct source_block block;
    uint8_t *symbol = symbols;

    if (!raptorq_symbols_exist(&encoder->info, id, count))
        return -EINVAL;
    block = raptorq_source_block(&encoder->info, id.block);
    if (id.symbol + count > block.k && !encoder->blocks[id.block].intermediate) {
        struct arena arena = { 0 };
        int rc = prepare_block(encoder, id.block, &arena);

        codec_arena_free(&arena);
        if (rc < 0)
            return rc;
    }
    for (; count > 0; count--, id.symbol++, symbol += block.symbol_bytes) {
        if (id.symbol < block.k)
            raptorq_gather(&block, id.symbol, encoder->object, symbol);
        else
            write_repair_symbol(encoder, id, symbol);
    }
    return 0;
}
