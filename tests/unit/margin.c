#include "tests/support/unit.h"

#include "repair/margin.h"

static uint32_t domains[SLOTS_MAX];

static struct group_state group_of(enum codec_kind kind, uint32_t n, uint32_t k,
                                   uint32_t per_domain)
{
    for (uint32_t slot = 0; slot < n; slot++)
        domains[slot] = slot / per_domain;
    return (struct group_state){ .code = { kind, n, k }, .domains = domains };
}

static struct slots range(uint32_t first, uint32_t count)
{
    struct slots set = { 0 };

    for (uint32_t slot = first; slot < first + count; slot++)
        slots_add(&set, slot);
    return set;
}

TEST(raptorq_keeps_two_symbols_in_hand)
{
    struct group_state group = group_of(CODEC_RAPTORQ, 402, 268, 67);
    struct slots missing = range(0, 0);
    struct margin margin = margin_of(&group, &missing);

    assert_int_equal(margin.nodes, 132);
    assert_int_equal(margin.domains, 1);
    missing = range(0, 66);
    margin = margin_of(&group, &missing);
    assert_int_equal(margin.nodes, 66);
    assert_int_equal(margin.domains, 0);
}

TEST(a_fragment_that_is_missing_on_a_node_that_is_down_counts_once)
{
    struct group_state group = group_of(CODEC_REED_SOLOMON, 12, 8, 1);
    struct slots missing = range(0, 2);

    group.down = range(1, 2);
    assert_int_equal(margin_of(&group, &missing).available, 9);
    assert_int_equal(margin_of(&group, &missing).domains, 1);
}

TEST(an_object_is_not_lost_while_silent_nodes_may_return)
{
    struct group_state group = group_of(CODEC_REED_SOLOMON, 12, 8, 1);
    struct slots missing = range(0, 4);

    assert_true(margin_of(&group, &missing).readable);
    group.down = range(4, 1);
    assert_false(margin_of(&group, &missing).readable);
    assert_false(margin_of(&group, &missing).lost);
    group.given_up = group.down;
    assert_true(margin_of(&group, &missing).lost);
}

TEST(k_symbols_of_too_low_a_rank_are_not_readable)
{
    static const uint32_t singular[] = { 0, 2, 5, 8, 9, 10, 15, 16, 18, 19 };
    struct group_state group = group_of(CODEC_RAPTORQ, 20, 10, 1);
    struct slots missing = range(0, 20);

    for (size_t i = 0; i < ARRAY_COUNT(singular); i++)
        slots_remove(&missing, singular[i]);
    assert_true(margin_of(&group, &missing).lost);
    slots_remove(&missing, 17);
    assert_true(margin_of(&group, &missing).readable);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(raptorq_keeps_two_symbols_in_hand),
        cmocka_unit_test(a_fragment_that_is_missing_on_a_node_that_is_down_counts_once),
        cmocka_unit_test(an_object_is_not_lost_while_silent_nodes_may_return),
        cmocka_unit_test(k_symbols_of_too_low_a_rank_are_not_readable),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
