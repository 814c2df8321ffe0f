/* Compares every kernel that this CPU runs with the scalar one, at odd lengths and alignments,
 * and names those that agree. It needs only codec/ and libc, so that it can be cross-compiled. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "codec/plan.h"
#include "util/rng.h"

#define MAX_SYMBOLS 1200
#define GUARD_BYTES 64

struct shape {
    enum codec_kind kind;
    uint32_t k, have_count, want_count;
};

/* Between them: every remainder of a matrix's tiles, a matrix derived from a schedule, both ways
 * to the outputs of a schedule, and a schedule that needs no HDPC rows. */
static const struct shape shapes[] = {
    { CODEC_REED_SOLOMON, 1, 1, 1 },   { CODEC_REED_SOLOMON, 8, 8, 4 },
    { CODEC_REED_SOLOMON, 13, 13, 6 }, { CODEC_REED_SOLOMON, 37, 37, 31 },
    { CODEC_RAPTORQ, 40, 42, 3 },      { CODEC_RAPTORQ, 101, 103, 50 },
    { CODEC_RAPTORQ, 30, 32, 1000 },   { CODEC_RAPTORQ, 30, 70, 400 },
};

static const size_t lengths[] = { 0,  1,   7,   8,   15,  16,  17,  31,  33,  63,  64,
                                  65, 127, 129, 255, 256, 257, 321, 511, 513, 1031 };

static uint8_t *random_bytes(struct rng *rng, size_t bytes)
{
    uint8_t *data = malloc(MAX(bytes, 1));

    if (!data)
        abort();
    rng_fill(rng, data, bytes);
    return data;
}

/* Returns all the outputs, with the bytes between them. The seed decides the data and where it
 * lies. Inputs and scratch end where their allocations do, for the address sanitizer. */
static uint8_t *run(const struct codec_plan *plan, const struct shape *shape, size_t length,
                    uint64_t seed)
{
    struct rng rng = { seed };
    uint8_t *blocks[MAX_SYMBOLS], *out[MAX_SYMBOLS], *scratch;
    const uint8_t *in[MAX_SYMBOLS];
    uint8_t *outputs = random_bytes(&rng, shape->want_count * (length + 2 * GUARD_BYTES));
    size_t skew;

    for (size_t i = 0; i < shape->want_count; i++)
        out[i] = outputs + i * (length + 2 * GUARD_BYTES) + rng_below(&rng, GUARD_BYTES);
    for (size_t i = 0; i < shape->have_count; i++) {
        skew = rng_below(&rng, 64);
        blocks[i] = random_bytes(&rng, skew + length);
        in[i] = blocks[i] + skew;
    }
    skew = rng_below(&rng, 64);
    scratch = random_bytes(&rng, skew + codec_plan_scratch_bytes(plan, length));
    codec_plan_run(plan, in, out, length, scratch + skew);
    free(scratch);
    for (size_t i = 0; i < shape->have_count; i++)
        free(blocks[i]);
    return outputs;
}

static bool agrees_on(const struct kernel *kernel, const struct shape *shape)
{
    uint32_t ids[MAX_SYMBOLS];
    struct codec_plan *plan;
    bool same = true;

    for (uint32_t i = 0; i < MAX_SYMBOLS; i++)
        ids[i] = i;
    if (codec_plan_new(shape->kind, shape->k, ids + shape->want_count, shape->have_count, ids,
                       shape->want_count, &plan) < 0)
        return false;
    for (size_t i = 0; same && i < ARRAY_COUNT(lengths); i++) {
        uint8_t *expected, *actual;

        codec_plan_use_kernel(plan, &codec_kernel_scalar);
        expected = run(plan, shape, lengths[i], i);
        codec_plan_use_kernel(plan, kernel);
        actual = run(plan, shape, lengths[i], i);
        same = memcmp(expected, actual, shape->want_count * (lengths[i] + 2 * GUARD_BYTES)) == 0;
        if (!same)
            fprintf(stderr, "%s differs at k = %u, %zu bytes\n", kernel->name, shape->k,
                    lengths[i]);
        free(expected);
        free(actual);
    }
    codec_plan_free(plan);
    return same;
}

/* The plain sum is the one loop that no plan uses. */
static bool adds_rightly(const struct kernel *kernel, size_t length)
{
    struct rng rng = { length };
    uint8_t *data = random_bytes(&rng, 4 * length + 1), *out = data + 3 * length;
    const uint8_t *in[] = { data, data + length, data + 2 * length };
    uint8_t guard = out[length];
    bool right;

    kernel->add(in, ARRAY_COUNT(in), out, length);
    right = out[length] == guard;
    for (size_t at = 0; at < length; at++)
        right &= out[at] == (in[0][at] ^ in[1][at] ^ in[2][at]);
    if (!right)
        fprintf(stderr, "%s adds %zu bytes wrongly\n", kernel->name, length);
    free(data);
    return right;
}

int main(void)
{
    const struct kernel *kernels[KERNEL_MAX_COUNT];
    size_t count = codec_kernels(kernels);

    for (size_t i = 0; i < count; i++) {
        for (size_t shape = 0; shape < ARRAY_COUNT(shapes); shape++)
            if (!agrees_on(kernels[i], &shapes[shape]))
                return 1;
        for (size_t length = 0; length < ARRAY_COUNT(lengths); length++)
            if (!adds_rightly(kernels[i], lengths[length]))
                return 1;
        puts(kernels[i]->name);
    }
    return 0;
}
