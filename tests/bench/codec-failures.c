/* How often k, k + 1 and k + 2 random symbols of the (402, 268) code fail to decode.
 * usage: codec-failures [TRIALS]
 *
 * The last is too rare to count directly. But a set can only fail if the set without its newest
 * symbol did, so every extension of each failing set is tried, which estimates it without bias. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "codec/codec.h"
#include "util/rng.h"

#define N 402
#define K 268

static void swap(uint32_t *ids, size_t a, size_t b)
{
    uint32_t id = ids[a];

    ids[a] = ids[b];
    ids[b] = id;
}

static bool fails(const uint32_t *ids, size_t count)
{
    struct codec_plan *plan;
    int rc = codec_plan_new(CODEC_RAPTORQ, K, ids, count, NULL, 0, &plan);

    if (rc < 0 && rc != -EAGAIN)
        abort();
    codec_plan_free(plan);
    return rc < 0;
}

static void count_failures(uint32_t *ids, size_t extra, uint64_t failures[3])
{
    if (!fails(ids, K + extra))
        return;
    failures[extra]++;
    for (size_t next = K + extra; extra < 2 && next < N; next++) {
        swap(ids, K + extra, next);
        count_failures(ids, extra + 1, failures);
        swap(ids, K + extra, next);
    }
}

int main(int argc, char **argv)
{
    uint64_t trials = argc > 1 ? strtoull(argv[1], NULL, 10) : 300000, failures[3] = { 0 };
    double sets = (double)trials;
    struct rng rng = { 1 };
    uint32_t ids[N];

    if (trials == 0) {
        fputs("usage: codec-failures [TRIALS]\n", stderr);
        return 2;
    }
    for (uint32_t id = 0; id < N; id++)
        ids[id] = id;
    for (uint64_t trial = 0; trial < trials; trial++) {
        for (size_t i = 0; i < K; i++)
            swap(ids, i, i + rng_below(&rng, N - i));
        count_failures(ids, 0, failures);
    }
    for (unsigned extra = 0; extra < 3; extra++) {
        printf("raptorq_%d_%d_failure_k_plus_%u\t%.2e\tprobability\n", N, K, extra,
               (double)failures[extra] / sets);
        sets *= N - K - extra;
    }
    return 0;
}
