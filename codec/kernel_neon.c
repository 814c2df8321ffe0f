#include "codec/kernel.h"

#ifdef __aarch64__
#include <arm_neon.h>

#define STRIP_LANES 8
#define PRODUCT_LANES 4
#define PRODUCT_COST 3
typedef uint8x16_t vec;

static inline vec vec_mul(vec value, const struct gf_factors *factors, uint8_t factor)
{
    return vqtbl1q_u8(vld1q_u8(factors->nibbles[factor][0]), value & vdupq_n_u8(0x0f)) ^
           vqtbl1q_u8(vld1q_u8(factors->nibbles[factor][1]), vshrq_n_u8(value, 4));
}

#include "codec/kernel_body.h"

DEFINE_KERNEL(neon);
#endif
