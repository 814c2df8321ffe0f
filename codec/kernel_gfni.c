#include "codec/kernel.h"

#ifdef __x86_64__
#include "codec/kernel_512.h"

#define PRODUCT_COST 2

/* GFNI's own multiplication is in another field, but any product is a linear map of the bits. */
static inline vec vec_mul(vec value, const struct gf_factors *factors, uint8_t factor)
{
    vec matrix = _mm512_set1_epi64((long long)factors->bit_matrix[factor]);

    /* Keeps the matrix in a register. Clang 14 would broadcast it from memory within the
     * instruction, and encode the wrong address. */
    __asm__("" : "+v"(matrix));
    return _mm512_gf2p8affine_epi64_epi8(value, matrix, 0);
}

#include "codec/kernel_body.h"

DEFINE_KERNEL(gfni);
#endif
