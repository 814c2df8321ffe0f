/* The loops that touch symbol data, once for each instruction set.
 *
 * RaptorQ works on a strip at a time: the same few hundred bytes of every symbol. Its values lie
 * in consecutive slots of scratch memory, so that a whole block's worth stays in the cache. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "codec/gf.h"

#pragma GCC visibility push(hidden)

#define KERNEL_ALIGNMENT 64

struct gf_matrix {
    uint32_t rows, columns;
    uint8_t *cells; /* Row by row. */
};

struct strip {
    uint8_t *slots;    /* Aligned to KERNEL_ALIGNMENT. */
    size_t slot_bytes; /* The kernel's narrow_bytes or wide_bytes. */
    const uint8_t *const *in;
    size_t in_count, symbol_bytes;
    size_t offset; /* Where the strip starts in each symbol. Only a narrow one may pass the end. */
};

/* A sum of slots, and perhaps of one input symbol. */
struct sum {
    uint32_t target;
    uint16_t term_count;
    bool has_input;
};

struct sums {
    struct sum *list;
    uint32_t *terms; /* The slots of one sum after another. */
    size_t count, term_count;
};

/* A step of RaptorQ's HDPC recurrence: multiply the running value by alpha, add a slot to it, and
 * add the result to two other slots. */
struct hdpc_step {
    uint32_t source;
    uint16_t targets[2];
};

struct kernel {
    const char *name;
    size_t narrow_bytes, wide_bytes;
    unsigned product_cost; /* About how many additions take as long as a multiplication. */

    /* out = matrix * in, over whole symbols. The matrix has at least one column. */
    void (*multiply)(const struct gf_factors *factors, const struct gf_matrix *matrix,
                     const uint8_t *const *in, uint8_t *const *out, size_t bytes);
    /* out = the sum of whole symbols. */
    void (*add)(const uint8_t *const *in, size_t count, uint8_t *out, size_t bytes);
    /* The targets are slots. Each sum that has an input takes the next one. */
    void (*sum)(const struct strip *strip, const struct sums *sums);
    /* Sum i goes to out[i], whatever its target. */
    void (*sum_out)(const struct strip *strip, const struct sums *sums, uint8_t *const *out);
    /* The running value starts at zero. */
    void (*hdpc)(const struct strip *strip, const struct gf_factors *factors,
                 const struct hdpc_step *steps, size_t count);
};

extern const struct kernel codec_kernel_scalar, codec_kernel_ssse3, codec_kernel_avx2,
    codec_kernel_avx512, codec_kernel_gfni, codec_kernel_neon;

#define KERNEL_MAX_COUNT 5

/* Lists the kernels that this CPU can run, from the scalar one to the fastest. */
size_t codec_kernels(const struct kernel *kernels[KERNEL_MAX_COUNT]);
const struct kernel *codec_fastest_kernel(void);

#pragma GCC visibility pop
