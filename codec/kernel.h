/* The loops that touch symbol data, once for each instruction set.
 *
 * RaptorQ works on a strip at a time: the same few hundred bytes of every symbol, copied into
 * consecutive slots of scratch memory, so that a whole block's worth stays in the cache. */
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
    size_t offset;     /* Where the strip starts in each symbol. */
    size_t bytes;      /* At most slot_bytes. */
};

/* Sums laid end to end, each as: the number of terms, the target, and the slot of each term. */
struct sums {
    uint32_t *words;
    size_t word_count;
};

/* A step of RaptorQ's HDPC recurrence: multiply the running value by alpha, add a slot to it, and
 * add the result to two other slots. */
struct hdpc_step {
    uint32_t source;
    uint16_t targets[2];
};

/* Symbols whose next strip a kernel asks memory for while it computes. */
struct lookahead {
    const uint8_t *const *symbols;
    size_t count, offset;
};

struct kernel {
    const char *name;
    size_t narrow_bytes, wide_bytes;

    /* out = matrix * in, over whole symbols. The matrix has at least one column. */
    void (*multiply)(const struct gf_factors *factors, const struct gf_matrix *matrix,
                     const uint8_t *const *in, uint8_t *const *out, size_t bytes);
    /* out = the sum of whole symbols. */
    void (*add)(const uint8_t *const *in, size_t count, uint8_t *out, size_t bytes);
    /* Copies the strip of in[i] to slot first + i. */
    void (*load)(const struct strip *strip, uint32_t first, const uint8_t *const *in, size_t count);
    /* The targets are slots. */
    void (*sum)(const struct strip *strip, const struct sums *sums, struct lookahead ahead);
    /* The targets are indexes into `out`. */
    void (*sum_out)(const struct strip *strip, const struct sums *sums, uint8_t *const *out);
    /* The running value starts at zero. */
    void (*hdpc)(const struct strip *strip, const struct gf_factors *factors,
                 const struct hdpc_step *steps, size_t count, struct lookahead ahead);
};

extern const struct kernel codec_kernel_scalar, codec_kernel_ssse3, codec_kernel_avx2,
    codec_kernel_avx512, codec_kernel_gfni, codec_kernel_neon;

#define KERNEL_MAX_COUNT 5

/* Lists the kernels that this CPU can run, from the scalar one to the fastest. */
size_t codec_kernels(const struct kernel *kernels[KERNEL_MAX_COUNT]);
const struct kernel *codec_fastest_kernel(void);

#pragma GCC visibility pop
