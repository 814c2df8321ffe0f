/* GF(256) modulo x^8 + x^4 + x^3 + x^2 + 1, the field of both codes. Addition is XOR. */
#pragma once

#include <stdint.h>

#pragma GCC visibility push(hidden)

#define GF_ALPHA 2

extern const uint8_t codec_gf_exp[510];
extern const uint8_t codec_gf_log[256];

static inline uint8_t gf_product(uint8_t a, uint8_t b)
{
    return a && b ? codec_gf_exp[codec_gf_log[a] + codec_gf_log[b]] : 0;
}

/* b is not 0. */
static inline uint8_t gf_quotient(uint8_t a, uint8_t b)
{
    return a ? codec_gf_exp[codec_gf_log[a] + 255 - codec_gf_log[b]] : 0;
}

/* Multiplication by each element, in the forms that vector instructions take. */
struct gf_factors {
    uint64_t bit_matrix[256];    /* Byte 7 - i picks the bits whose sum is bit i of the product. */
    uint8_t nibbles[256][2][16]; /* The products with every low nibble, and every high one. */
};

void codec_gf_factors_init(struct gf_factors *factors);

#pragma GCC visibility pop
