/* RFC 6330, sections 3 and 4: the wire formats, and how an object is cut up. */
#include "codec/object.h"

#include <errno.h>
#include <string.h>
#include <sys/param.h>

#include "codec/raptorq.h"

static uint64_t divide_up(uint64_t value, uint64_t unit)
{
    return value / unit + (value % unit != 0);
}

static bool symbol_size_is_valid(const struct raptorq_info *info)
{
    return info->alignment_bytes >= 1 && info->alignment_bytes <= UINT8_MAX &&
           info->symbol_bytes >= 1 && info->symbol_bytes <= UINT16_MAX &&
           info->symbol_bytes % info->alignment_bytes == 0;
}

static uint64_t total_symbols(const struct raptorq_info *info)
{
    return divide_up(info->object_bytes, info->symbol_bytes);
}

bool raptorq_info_is_valid(const struct raptorq_info *info)
{
    return symbol_size_is_valid(info) && info->block_count >= 1 &&
           info->block_count <= RAPTORQ_MAX_BLOCKS && info->sub_block_count >= 1 &&
           info->sub_block_count <= info->symbol_bytes / info->alignment_bytes &&
           divide_up(total_symbols(info), info->block_count) <= CODEC_RAPTORQ_MAX_K;
}

/* The RFC's KL(n): the largest K' whose sub-blocks fit in memory, or 0. */
static uint32_t largest_block(const struct raptorq_info *info, uint64_t memory_bytes,
                              uint32_t sub_blocks)
{
    uint64_t units = divide_up(info->symbol_bytes / info->alignment_bytes, sub_blocks);
    uint64_t limit = memory_bytes / (units * info->alignment_bytes);

    for (size_t i = RAPTORQ_SIZE_COUNT; i-- > 0;)
        if (raptorq_sizes[i].padded_k <= limit)
            return raptorq_sizes[i].padded_k;
    return 0;
}

int raptorq_info_derive(struct raptorq_info *info, uint64_t memory_bytes,
                        uint32_t min_sub_symbol_bytes)
{
    uint32_t max_sub_blocks, max_k, sub_blocks = 1;
    uint64_t blocks;

    if (!symbol_size_is_valid(info) || min_sub_symbol_bytes == 0 ||
        min_sub_symbol_bytes > info->symbol_bytes)
        return -EINVAL;
    max_sub_blocks = info->symbol_bytes / info->alignment_bytes /
                     (uint32_t)divide_up(min_sub_symbol_bytes, info->alignment_bytes);
    max_k = largest_block(info, memory_bytes, max_sub_blocks);
    if (max_k == 0)
        return -EINVAL;
    blocks = MAX(divide_up(total_symbols(info), max_k), 1);
    if (blocks > RAPTORQ_MAX_BLOCKS)
        return -EFBIG;
    while (largest_block(info, memory_bytes, sub_blocks) < divide_up(total_symbols(info), blocks))
        sub_blocks++;
    info->block_count = (uint32_t)blocks;
    info->sub_block_count = sub_blocks;
    return 0;
}

static void put_big_endian(uint8_t *out, size_t bytes, uint64_t value)
{
    for (; bytes-- > 0; value >>= 8)
        out[bytes] = (uint8_t)value;
}

static uint64_t get_big_endian(const uint8_t *in, size_t bytes)
{
    uint64_t value = 0;

    for (size_t i = 0; i < bytes; i++)
        value = value << 8 | in[i];
    return value;
}

int raptorq_info_pack(const struct raptorq_info *info, uint8_t out[RAPTORQ_INFO_BYTES])
{
    if (!raptorq_info_is_valid(info))
        return -EINVAL;
    put_big_endian(out, 5, info->object_bytes);
    out[5] = 0; /* Reserved. */
    put_big_endian(out + 6, 2, info->symbol_bytes);
    out[8] = (uint8_t)info->block_count;
    put_big_endian(out + 9, 2, info->sub_block_count);
    out[11] = (uint8_t)info->alignment_bytes;
    return 0;
}

int raptorq_info_unpack(const uint8_t in[RAPTORQ_INFO_BYTES], struct raptorq_info *info)
{
    *info = (struct raptorq_info){
        .object_bytes = get_big_endian(in, 5),
        .symbol_bytes = (uint32_t)get_big_endian(in + 6, 2),
        .block_count = in[8],
        .sub_block_count = (uint32_t)get_big_endian(in + 9, 2),
        .alignment_bytes = in[11],
    };
    return raptorq_info_is_valid(info) ? 0 : -EINVAL;
}

int raptorq_payload_id_pack(struct raptorq_payload_id id, uint8_t out[RAPTORQ_PAYLOAD_ID_BYTES])
{
    if (id.block > UINT8_MAX || id.symbol >= CODEC_RAPTORQ_MAX_N)
        return -EINVAL;
    out[0] = (uint8_t)id.block;
    put_big_endian(out + 1, 3, id.symbol);
    return 0;
}

struct raptorq_payload_id raptorq_payload_id_unpack(const uint8_t in[RAPTORQ_PAYLOAD_ID_BYTES])
{
    return (struct raptorq_payload_id){ in[0], (uint32_t)get_big_endian(in + 1, 3) };
}

static struct partition partition(uint64_t total, uint64_t parts)
{
    return (struct partition){ total / parts, total % parts };
}

static uint64_t part_size(struct partition parts, uint64_t index)
{
    return parts.short_size + (index < parts.long_count);
}

static uint64_t part_start(struct partition parts, uint64_t index)
{
    return parts.short_size * index + MIN(index, parts.long_count);
}

/* How much of a range lies before `end`. */
static uint64_t bytes_before(uint64_t end, uint64_t offset, uint64_t bytes)
{
    return offset < end ? MIN(bytes, end - offset) : 0;
}

struct source_block raptorq_source_block(const struct raptorq_info *info, uint32_t block)
{
    struct partition blocks = partition(total_symbols(info), info->block_count);
    uint64_t k = part_size(blocks, block), offset = part_start(blocks, block) * info->symbol_bytes;

    return (struct source_block){
        .k = (uint32_t)k,
        .symbol_bytes = info->symbol_bytes,
        .offset = offset,
        .bytes = bytes_before(info->object_bytes, offset, k * info->symbol_bytes),
        .sub_block_count = info->sub_block_count,
        .alignment_bytes = info->alignment_bytes,
        .sub_symbols = partition(info->symbol_bytes / info->alignment_bytes, info->sub_block_count),
    };
}

uint32_t raptorq_source_symbols(const struct raptorq_info *info, uint32_t block)
{
    if (!raptorq_info_is_valid(info) || block >= info->block_count)
        return 0;
    return raptorq_source_block(info, block).k;
}

bool raptorq_symbols_exist(const struct raptorq_info *info, struct raptorq_payload_id id,
                           uint64_t count)
{
    return raptorq_source_symbols(info, id.block) > 0 && id.symbol < CODEC_RAPTORQ_MAX_N &&
           count <= CODEC_RAPTORQ_MAX_N - id.symbol;
}

struct sub_symbol {
    uint64_t object_offset;
    size_t symbol_offset;
    size_t bytes; /* Without padding. */
};

static struct sub_symbol sub_symbol(const struct source_block *block, uint32_t id, uint32_t index)
{
    uint64_t start = part_start(block->sub_symbols, index) * block->alignment_bytes;
    uint64_t bytes = part_size(block->sub_symbols, index) * block->alignment_bytes;
    uint64_t offset = start * block->k + id * bytes;

    return (struct sub_symbol){ block->offset + MIN(offset, block->bytes), (size_t)start,
                                (size_t)bytes_before(block->bytes, offset, bytes) };
}

uint32_t raptorq_unpadded_bytes(const struct source_block *block, uint32_t id)
{
    size_t bytes = 0;

    for (uint32_t i = 0; i < block->sub_block_count; i++)
        bytes += sub_symbol(block, id, i).bytes;
    return (uint32_t)bytes;
}

void raptorq_gather(const struct source_block *block, uint32_t id, const uint8_t *object,
                    uint8_t *symbol)
{
    size_t filled = 0;

    for (uint32_t i = 0; i < block->sub_block_count; i++) {
        struct sub_symbol piece = sub_symbol(block, id, i);

        memcpy(symbol + piece.symbol_offset, object + piece.object_offset, piece.bytes);
        filled += piece.bytes;
    }
    memset(symbol + filled, 0, block->symbol_bytes - filled);
}

void raptorq_scatter(const struct source_block *block, uint32_t id, const uint8_t *symbol,
                     uint8_t *object)
{
    for (uint32_t i = 0; i < block->sub_block_count; i++) {
        struct sub_symbol piece = sub_symbol(block, id, i);

        if (piece.bytes > 0)
            memcpy(object + piece.object_offset, symbol + piece.symbol_offset, piece.bytes);
    }
}

const uint8_t *raptorq_source_symbol(const struct source_block *block, uint32_t id,
                                     const uint8_t *object, struct arena *arena)
{
    struct sub_symbol first = sub_symbol(block, id, 0);
    uint8_t *copy;

    if (first.bytes == block->symbol_bytes)
        return object + first.object_offset;
    if (ARENA_NEW(arena, copy, block->symbol_bytes))
        raptorq_gather(block, id, object, copy);
    return copy;
}
