/* Plans of both codes, through the public header.
 * sanitizers: asan tsan */
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "codec/codec.h"
#include "tests/support/unit.h"
#include "util/mem.h"
#include "util/rng.h"

#define SINGULAR_SETS "tests/vectors/raptorq-singular.tsv"

/* The first n symbols of a random block. */
struct block {
    enum codec_kind kind;
    uint32_t n, k, *ids;
    size_t symbol_bytes;
    uint8_t *symbols;
};

static uint8_t *symbol_of(const struct block *block, uint32_t id)
{
    return block->symbols + id * block->symbol_bytes;
}

/* Runs a plan over symbols of the block, and returns the outputs end to end. */
static uint8_t *run(const struct codec_plan *plan, const struct block *block, const uint32_t *have,
                    size_t have_count, size_t want_count)
{
    const uint8_t **in = xcalloc(have_count, sizeof(*in));
    uint8_t **out = xcalloc(want_count, sizeof(*out));
    uint8_t *result = xmalloc(want_count * block->symbol_bytes);
    void *scratch = xmalloc(codec_plan_scratch_bytes(plan, block->symbol_bytes));

    for (size_t i = 0; i < have_count; i++)
        in[i] = symbol_of(block, have[i]);
    for (size_t i = 0; i < want_count; i++)
        out[i] = result + i * block->symbol_bytes;
    codec_plan_run(plan, in, out, block->symbol_bytes, scratch);
    free(scratch);
    free(out);
    free(in);
    return result;
}

static void encode(struct block *block)
{
    uint32_t k = block->k, r = block->n - k;
    struct codec_plan *plan;
    uint8_t *repair;

    assert_int_equal(codec_plan_new(block->kind, k, block->ids, k, block->ids + k, r, &plan), 0);
    repair = run(plan, block, block->ids, k, r);
    memcpy(symbol_of(block, k), repair, r * block->symbol_bytes);
    free(repair);
    codec_plan_free(plan);
}

static struct block new_block(enum codec_kind kind, uint32_t n, uint32_t k, size_t symbol_bytes)
{
    struct block block = {
        kind, n, k, xcalloc(n, sizeof(uint32_t)), symbol_bytes, xcalloc(n, symbol_bytes),
    };
    struct rng rng = { k };

    for (uint32_t id = 0; id < n; id++)
        block.ids[id] = id;
    rng_fill(&rng, block.symbols, k * symbol_bytes);
    encode(&block);
    return block;
}

static void free_block(struct block *block)
{
    free(block->ids);
    free(block->symbols);
}

/* Returns what planning does, and on success checks every wanted symbol. */
static int rebuild(const struct block *block, const uint32_t *have, size_t have_count,
                   const uint32_t *want, size_t want_count)
{
    struct codec_plan *plan;
    int rc = codec_plan_new(block->kind, block->k, have, have_count, want, want_count, &plan);
    uint8_t *result;

    if (rc < 0)
        return rc;
    result = run(plan, block, have, have_count, want_count);
    for (size_t i = 0; i < want_count; i++)
        assert_memory_equal(result + i * block->symbol_bytes, symbol_of(block, want[i]),
                            block->symbol_bytes);
    free(result);
    codec_plan_free(plan);
    return 0;
}

static void shuffle(struct rng *rng, uint32_t *ids, uint32_t count)
{
    for (uint32_t i = count; i > 1; i--) {
        uint64_t other = rng_below(rng, i);
        uint32_t id = ids[other];

        ids[other] = ids[i - 1];
        ids[i - 1] = id;
    }
}

/* Long multiplication, which shares nothing with the codec's tables. */
static uint8_t slow_product(unsigned a, unsigned b)
{
    unsigned product = 0;

    for (; b; b >>= 1, a = a << 1 ^ (a & 0x80 ? 0x11d : 0))
        product ^= b & 1 ? a : 0;
    return (uint8_t)product;
}

static uint8_t slow_inverse(unsigned a)
{
    uint8_t inverse = 1;

    while (slow_product(a, inverse) != 1)
        inverse++;
    return inverse;
}

TEST(reed_solomon_symbols_are_the_stored_cauchy_code)
{
    static const uint32_t ks[] = { 1, 2, 8, 21, 255 };

    for (size_t i = 0; i < ARRAY_COUNT(ks); i++) {
        struct block block = new_block(CODEC_REED_SOLOMON, 256, ks[i], 67);

        for (uint32_t id = block.k; id < block.n; id++) {
            uint8_t expected[67] = { 0 };

            for (uint32_t j = 0; j < block.k; j++) {
                uint8_t factor = slow_inverse(id ^ j);

                for (size_t at = 0; at < sizeof(expected); at++)
                    expected[at] ^= slow_product(factor, symbol_of(&block, j)[at]);
            }
            assert_memory_equal(symbol_of(&block, id), expected, sizeof(expected));
        }
        free_block(&block);
    }
}

TEST(any_k_reed_solomon_symbols_give_all_and_fewer_give_none)
{
    struct block block = new_block(CODEC_REED_SOLOMON, 12, 8, 48);

    for (uint32_t present = 0; present < 1U << block.n; present++) {
        uint32_t have[12], count = 0;

        for (uint32_t id = 0; id < block.n; id++)
            if (present >> id & 1)
                have[count++] = id;
        assert_int_equal(rebuild(&block, have, count, block.ids, block.n),
                         count >= block.k ? 0 : -EAGAIN);
    }
    free_block(&block);
}

/* Any symbols, in any order, from k of them or as few more as it takes. */
static void rebuild_at_random(struct rng *rng, struct block *block, uint32_t spare,
                              uint32_t want_count)
{
    uint32_t *have = xmemdup(block->ids, block->n * sizeof(*have));
    uint32_t count = block->k + spare;
    int rc;

    shuffle(rng, have, block->n);
    shuffle(rng, block->ids, block->n);
    while ((rc = rebuild(block, have, count, block->ids, want_count)) == -EAGAIN) {
        assert_int_equal(block->kind, CODEC_RAPTORQ);
        assert_true(++count <= MIN(block->n, block->k + 2));
    }
    assert_int_equal(rc, 0);
    free(have);
}

TEST(random_losses_are_rebuilt)
{
    struct rng rng = { 1 };

    for (uint32_t round = 0; round < 300; round++) {
        enum codec_kind kind = round % 4 ? CODEC_RAPTORQ : CODEC_REED_SOLOMON;
        uint32_t max_k = kind == CODEC_RAPTORQ ? 500 : 120;
        uint32_t k = round < 40 ? 1 + round / 4 : 1 + (uint32_t)rng_below(&rng, max_k);
        uint32_t r = 2 + (uint32_t)rng_below(&rng, round % 8 == 1 ? 2000 : 130);
        struct block block = new_block(kind, k + r, k, 1 + rng_below(&rng, 600));

        rebuild_at_random(&rng, &block, 0, 1);
        rebuild_at_random(&rng, &block, 0, 1 + (uint32_t)rng_below(&rng, block.n));
        rebuild_at_random(&rng, &block, (uint32_t)rng_below(&rng, r), MIN(block.n, 40));
        free_block(&block);
    }
}

TEST(the_largest_block_is_rebuilt)
{
    struct block block = new_block(CODEC_RAPTORQ, 80000, CODEC_RAPTORQ_MAX_K, 8);
    struct rng rng = { 2 };

    rebuild_at_random(&rng, &block, 0, block.n);
    rebuild_at_random(&rng, &block, 1, 3);
    free_block(&block);
}

/* Of symbols that are as long as there are source symbols. */
static uint32_t rank_of(const struct block *block, const uint32_t *ids, uint32_t count)
{
    uint8_t basis[32][32] = { 0 }, row[32];
    uint32_t rank = 0, k = block->k;

    for (uint32_t i = 0; i < count; i++) {
        memcpy(row, symbol_of(block, ids[i]), k);
        for (uint32_t lead = 0; lead < k; lead++) {
            uint8_t factor = row[lead];

            if (factor && !basis[lead][lead]) {
                memcpy(basis[lead], row, k);
                rank++;
                break;
            }
            for (uint32_t at = lead; factor && at < k; at++)
                row[at] = slow_product(row[at], basis[lead][lead]) ^
                          slow_product(basis[lead][at], factor);
        }
    }
    return rank;
}

/* Encoding the identity matrix gives each symbol's factors, and so the rank of any set. */
TEST(raptorq_decodes_exactly_the_sets_of_full_rank)
{
    struct rng rng = { 3 };
    unsigned singular = 0;

    for (uint32_t k = 3; k <= 18; k += 5) {
        struct block block = new_block(CODEC_RAPTORQ, 3 * k, k, k);

        for (uint32_t i = 0; i < k * k; i++)
            block.symbols[i] = i / k == i % k;
        encode(&block);
        for (unsigned round = 0; round < 1500; round++) {
            bool full;

            shuffle(&rng, block.ids, block.n);
            full = rank_of(&block, block.ids, k) == k;
            singular += !full;
            assert_int_equal(rebuild(&block, block.ids, k, block.ids + k, k), full ? 0 : -EAGAIN);
        }
        free_block(&block);
    }
    assert_true(singular >= 10);
}

static void check_singular_set(char *text)
{
    uint32_t k = (uint32_t)strtoul(text, &text, 10), n = 0, *have = xcalloc(k + 1, sizeof(*have));
    struct block block;

    for (uint32_t i = 0; i <= k; i++) {
        have[i] = (uint32_t)strtoul(text + 1, &text, 10);
        n = MAX(n, have[i] + 1);
    }
    block = new_block(CODEC_RAPTORQ, n, k, 32);
    assert_int_equal(rebuild(&block, have, k, block.ids, k), -EAGAIN);
    assert_int_equal(rebuild(&block, have, k, NULL, 0), -EAGAIN);
    assert_int_equal(rebuild(&block, have, k + 1, block.ids, k), 0);
    free_block(&block);
    free(have);
}

TEST(a_singular_set_asks_for_one_more_symbol)
{
    FILE *file = fopen(SINGULAR_SETS, "re");
    size_t capacity = 0, lines = 0;
    char *line = NULL;

    assert_non_null(file);
    while (getline(&line, &capacity, file) > 0)
        if (lines++ > 0)
            check_singular_set(line);
    assert_int_equal(lines, 21);
    free(line);
    fclose(file);
}

static int try_plan(enum codec_kind kind, uint32_t k, uint32_t have_a, uint32_t have_b,
                    uint32_t want_a, uint32_t want_b)
{
    const uint32_t have[] = { have_a, have_b }, want[] = { want_a, want_b };
    struct codec_plan *plan;
    int rc = codec_plan_new(kind, k, have, 2, want, 2, &plan);

    assert_int_equal(plan != NULL, rc == 0);
    codec_plan_free(plan);
    return rc;
}

static void check_limits(enum codec_kind kind, uint32_t max_k, uint32_t max_n)
{
    assert_int_equal(try_plan(kind, 2, 0, max_n - 1, 1, max_n - 2), 0);
    assert_int_equal(try_plan(kind, 2, 0, max_n, 1, 2), -EINVAL);
    assert_int_equal(try_plan(kind, 2, 0, 1, 2, max_n), -EINVAL);
    assert_int_equal(try_plan(kind, 2, 0, UINT32_MAX, 1, 2), -EINVAL);
    assert_int_equal(try_plan(kind, 2, 1, 1, 2, 3), -EINVAL);
    assert_int_equal(try_plan(kind, 2, 0, 1, 3, 3), -EINVAL);
    assert_int_equal(try_plan(kind, 0, 0, 1, 2, 3), -EINVAL);
    assert_int_equal(try_plan(kind, max_k, 0, 1, 2, 3), -EAGAIN);
    assert_int_equal(try_plan(kind, max_k + 1, 0, 1, 2, 3), -EINVAL);
}

TEST(bad_parameters_and_ids_are_refused)
{
    check_limits(CODEC_RAPTORQ, 56403, 1 << 24);
    check_limits(CODEC_REED_SOLOMON, 256, 256);
    assert_int_equal(try_plan(0, 2, 0, 1, 2, 3), -EINVAL);
    assert_int_equal(try_plan(3, 2, 0, 1, 2, 3), -EINVAL);
}

struct worker {
    pthread_t thread;
    const struct codec_plan *plan;
    const struct block *block;
};

static void *work(void *argument)
{
    const struct worker *worker = argument;
    const struct block *block = worker->block;

    return run(worker->plan, block, block->ids + 30, block->k + 2, 30);
}

TEST(threads_share_a_plan)
{
    struct block block = new_block(CODEC_RAPTORQ, 132, 100, 1024);
    struct worker workers[3];
    struct codec_plan *plan;

    assert_int_equal(codec_plan_new(CODEC_RAPTORQ, 100, block.ids + 30, 102, block.ids, 30, &plan),
                     0);
    for (size_t i = 0; i < ARRAY_COUNT(workers); i++) {
        workers[i] = (struct worker){ .plan = plan, .block = &block };
        assert_int_equal(pthread_create(&workers[i].thread, NULL, work, &workers[i]), 0);
    }
    for (size_t i = 0; i < ARRAY_COUNT(workers); i++) {
        void *result;

        pthread_join(workers[i].thread, &result);
        assert_memory_equal(result, block.symbols, 30 * block.symbol_bytes);
        free(result);
    }
    codec_plan_free(plan);
    free_block(&block);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(reed_solomon_symbols_are_the_stored_cauchy_code),
        cmocka_unit_test(any_k_reed_solomon_symbols_give_all_and_fewer_give_none),
        cmocka_unit_test(random_losses_are_rebuilt),
        cmocka_unit_test(the_largest_block_is_rebuilt),
        cmocka_unit_test(raptorq_decodes_exactly_the_sets_of_full_rank),
        cmocka_unit_test(a_singular_set_asks_for_one_more_symbol),
        cmocka_unit_test(bad_parameters_and_ids_are_refused),
        cmocka_unit_test(threads_share_a_plan),
    };

#ifdef __SANITIZE_THREAD__
    cmocka_set_test_filter("threads_*");
#endif
    return cmocka_run_group_tests(tests, NULL, NULL);
}
