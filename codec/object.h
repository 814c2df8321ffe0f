/* Where the source symbols of each block lie in an object (RFC 6330, section 4.4.1.2). */
#pragma once

#include <stdbool.h>

#include "codec/arena.h"
#include "codec/codec.h"

#pragma GCC visibility push(hidden)

#define RAPTORQ_MAX_BLOCKS 255

/* A number cut into nearly equal parts, the long ones first. */
struct partition {
    uint64_t short_size, long_count;
};

struct source_block {
    uint32_t k, symbol_bytes;
    uint64_t offset;
    uint64_t bytes; /* Without the padding that fills the object's last block. */
    uint32_t sub_block_count, alignment_bytes;
    struct partition sub_symbols; /* Of a symbol, in units of the alignment. */
};

bool raptorq_info_is_valid(const struct raptorq_info *info);

/* The information is valid, and has such a block. */
struct source_block raptorq_source_block(const struct raptorq_info *info, uint32_t block);

/* Whether `count` symbols from `id` on exist. */
bool raptorq_symbols_exist(const struct raptorq_info *info, struct raptorq_payload_id id,
                           uint64_t count);

/* The bytes of a source symbol before its padding. */
uint32_t raptorq_unpadded_bytes(const struct source_block *block, uint32_t id);

/* Copies a source symbol out of the object, padding it, or into it, ignoring the padding. */
void raptorq_gather(const struct source_block *block, uint32_t id, const uint8_t *object,
                    uint8_t *symbol);
void raptorq_scatter(const struct source_block *block, uint32_t id, const uint8_t *symbol,
                     uint8_t *object);

/* Returns a source symbol: in place if it is all in one piece, else a copy in the arena, or NULL
 * if there is no memory for that. */
const uint8_t *raptorq_source_symbol(const struct source_block *block, uint32_t id,
                                     const uint8_t *object, struct arena *arena);

#pragma GCC visibility pop
