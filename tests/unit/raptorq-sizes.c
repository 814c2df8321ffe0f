/* The RFC's table of block sizes. ALL_SIZES=1 solves every one rather than a sample. */
#include "codec/codec.h"
#include "codec/solver.h"
#include "tests/support/unit.h"
#include "util/mem.h"

TEST(each_k_takes_the_least_size_that_holds_it)
{
    for (uint32_t i = 0, k = 1; i < RAPTORQ_SIZE_COUNT; k = raptorq_sizes[i++].padded_k + 1U) {
        assert_int_equal(raptorq_code_for(k).padded_k, raptorq_sizes[i].padded_k);
        assert_int_equal(raptorq_code_for(raptorq_sizes[i].padded_k).j, raptorq_sizes[i].j);
        assert_in_range(raptorq_sizes[i].h, 10, RAPTORQ_MAX_H);
    }
    assert_int_equal(raptorq_sizes[RAPTORQ_SIZE_COUNT - 1].padded_k, CODEC_RAPTORQ_MAX_K);
}

TEST(source_symbols_determine_a_block_of_any_size)
{
    uint32_t *ids = xcalloc(CODEC_RAPTORQ_MAX_K, sizeof(*ids));
    bool all = getenv("ALL_SIZES") != NULL;

    for (uint32_t id = 0; id < CODEC_RAPTORQ_MAX_K; id++)
        ids[id] = id;
    for (size_t i = 0; i < RAPTORQ_SIZE_COUNT; i++) {
        uint32_t k = raptorq_sizes[i].padded_k;
        struct solver solver;

        if (!all && k > 3000 && i % 20 != 0)
            continue;
        assert_int_equal(raptorq_solve(&solver, k, ids, k), 0);
        codec_arena_free(&solver.arena);
    }
    free(ids);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_k_takes_the_least_size_that_holds_it),
        cmocka_unit_test(source_symbols_determine_a_block_of_any_size),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
