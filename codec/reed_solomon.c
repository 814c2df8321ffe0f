/* With w(x) the product of x + j over the source ids j other than x, symbol x is f(x) / w(x) for
 * one polynomial f of degree below k. Lagrange's formula therefore gives any symbol from any k
 * others, and no matrix has to be inverted. */
#include "codec/reed_solomon.h"

#include "codec/codec.h"

/* The product of x + h over the ids at hand other than x, divided by w(x). */
static uint8_t weight(const uint32_t *have, uint32_t k, uint32_t x)
{
    uint32_t logarithm = 0;

    for (uint32_t j = 0; j < k; j++) {
        if (have[j] != x)
            logarithm += codec_gf_log[x ^ have[j]];
        if (j != x)
            logarithm += 255U - codec_gf_log[x ^ j];
    }
    return codec_gf_exp[logarithm % 255];
}

void codec_reed_solomon_solve(struct gf_matrix *matrix, const uint32_t *have, const uint32_t *want)
{
    uint32_t k = matrix->columns;
    uint8_t have_weights[CODEC_REED_SOLOMON_MAX_N], *cell = matrix->cells;

    for (uint32_t i = 0; i < k; i++)
        have_weights[i] = weight(have, k, have[i]);
    for (uint32_t row = 0; row < matrix->rows; row++) {
        uint8_t want_weight = weight(have, k, want[row]);

        for (uint32_t i = 0; i < k; i++)
            *cell++ = gf_quotient(want_weight,
                                  gf_product(have_weights[i], (uint8_t)(want[row] ^ have[i])));
    }
}
