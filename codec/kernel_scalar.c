#include "codec/kernel.h"

#define STRIP_LANES 8
#define PRODUCT_LANES 1
#define PRODUCT_COST 16
typedef uint64_t vec;

static inline vec vec_mul(vec value, const struct gf_factors *factors, uint8_t factor)
{
    const vec low_bits = UINT64_C(0x0101010101010101);
    vec product = 0;

    if (factor == GF_ALPHA)
        return (value << 1 & ~low_bits) ^ (value >> 7 & low_bits) * codec_gf_exp[8];
#pragma GCC unroll 8
    for (unsigned bit = 0; bit < 8; bit++)
        product ^= (value >> bit & low_bits) * factors->nibbles[factor][bit / 4][1U << bit % 4];
    return product;
}

#include "codec/kernel_body.h"

DEFINE_KERNEL(scalar);
