#include "codec/kernel.h"

#ifdef __x86_64__
#include "codec/kernel_512.h"

#define PRODUCT_COST 5

static inline vec look_up(const uint8_t table[16], vec nibbles)
{
    return _mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)table)),
                               nibbles & _mm512_set1_epi8(0x0f));
}

static inline vec vec_mul(vec value, const struct gf_factors *factors, uint8_t factor)
{
    return look_up(factors->nibbles[factor][0], value) ^
           look_up(factors->nibbles[factor][1], _mm512_srli_epi16(value, 4));
}

#include "codec/kernel_body.h"

DEFINE_KERNEL(avx512);
#endif
