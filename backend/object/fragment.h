/* The layout of an object's fragments, and the tags that prove them. No I/O. */
#pragma once

#include "backend/object.h"

#define FRAGMENT_HEADER_BYTES 80
#define TAG_BYTES 16
#define SYMBOL_MAX_BYTES 4096

struct object_shape {
    struct code code;
    size_t symbol_bytes;
    size_t block_bytes; /* of source: k symbols */
    uint64_t packed_bytes, blocks;
};

uint32_t shape_choose_symbol_bytes(uint64_t packed_bytes, uint32_t k);

/* Fails for a record that no writer makes. */
int shape_of(const struct object *object, const struct code *code, struct object_shape *out,
             struct error *err);

/* Where a block's symbol begins in every fragment; for `blocks`, the fragment's length. */
static inline uint64_t shape_offset(const struct object_shape *shape, uint64_t block)
{
    return FRAGMENT_HEADER_BYTES + block * (shape->symbol_bytes + TAG_BYTES);
}

/* The block that a fragment's byte belongs to. The header counts toward the first. */
static inline uint64_t shape_block_at(const struct object_shape *shape, uint64_t offset)
{
    return (MAX(offset, FRAGMENT_HEADER_BYTES) - FRAGMENT_HEADER_BYTES) /
           (shape->symbol_bytes + TAG_BYTES);
}

/* A block's source without the padding. */
static inline size_t shape_bytes_in(const struct object_shape *shape, uint64_t block)
{
    return MIN(shape->block_bytes, shape->packed_bytes - block * shape->block_bytes);
}

/* Makes and checks the tags of one object. One thread at a time may use it. */
struct sealer {
    uint8_t identity[60]; /* what all the object's headers begin with */
    size_t symbol_bytes;
    uint64_t seed;
    struct cipher *cipher; /* NULL on a plain volume */
};

void sealer_init(struct sealer *sealer, const struct keyring *keys, const struct id *name,
                 const struct object_shape *shape);
void sealer_free(struct sealer *sealer);
void sealer_header(struct sealer *sealer, uint32_t slot, uint8_t out[FRAGMENT_HEADER_BYTES]);

/* Turns a symbol into its stored form, in place, and back. */
void sealer_seal(struct sealer *sealer, uint32_t slot, uint64_t block, uint8_t *symbol,
                 uint8_t tag[TAG_BYTES]);
bool sealer_open(struct sealer *sealer, uint32_t slot, uint64_t block, uint8_t *symbol,
                 const uint8_t tag[TAG_BYTES]);
