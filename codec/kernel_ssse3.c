#include "codec/kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#define STRIP_LANES 8
#define PRODUCT_LANES 2
#define PRODUCT_COST 6
typedef __m128i vec;

static inline vec look_up(const uint8_t table[16], vec nibbles)
{
    return _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)table), nibbles & _mm_set1_epi8(0x0f));
}

static inline vec vec_mul(vec value, const struct gf_factors *factors, uint8_t factor)
{
    return look_up(factors->nibbles[factor][0], value) ^
           look_up(factors->nibbles[factor][1], _mm_srli_epi16(value, 4));
}

#include "codec/kernel_body.h"

DEFINE_KERNEL(ssse3);
#endif
