/* What the two kernels with 512-bit registers share. */
#pragma once

#include <immintrin.h>
#include <stdint.h>

#define STRIP_LANES 4
#define PRODUCT_LANES 4
#define VEC_HAS_PARTS
typedef __m512i vec;

static inline vec vec_load_part(const uint8_t *from, size_t bytes)
{
    return _mm512_maskz_loadu_epi8((UINT64_C(1) << bytes) - 1, from);
}

static inline void vec_store_part(uint8_t *to, vec value, size_t bytes)
{
    _mm512_mask_storeu_epi8(to, (UINT64_C(1) << bytes) - 1, value);
}
