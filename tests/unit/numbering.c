#include "cluster/fence/numbering.h"

#include "tests/support/unit.h"

static struct notice head(uint64_t generation, uint8_t writer, uint64_t sequence)
{
    return (struct notice){ NOTICE_HEAD, { generation, { { writer } }, sequence } };
}

/* As two rollbacks by the first release leave them, the second by two writers at once. */
static void repeated_sequence_numbers_name_one_head_each(void **state)
{
    struct notice first[] = { head(2052, 9, 4), head(1027, 1, 4), head(2, 1, 4), head(2, 1, 3) };
    struct notice second[] = { head(2052, 8, 4), head(1027, 1, 4), head(2, 1, 5) };
    struct site sites[] = { { .notices = first, .count = ARRAY_COUNT(first) },
                            { .notices = second, .count = ARRAY_COUNT(second) } };
    const struct board board = { .sites = sites, .count = ARRAY_COUNT(sites) };
    const struct {
        struct notice head;
        uint64_t number;
    } expected[] = {
        { first[0], 4 },  { second[0], 1000000004 }, { first[1], 2000000004 },
        { second[2], 5 }, { first[2], 3000000004 },  { first[3], 3 },
    };
    struct stamp found;

    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(expected); i++) {
        assert_int_equal(commit_number(&board, &expected[i].head.stamp), expected[i].number);
        assert_true(commit_find(&board, expected[i].number, &found));
        assert_int_equal(stamp_compare(&found, &expected[i].head.stamp), 0);
    }
    assert_false(commit_find(&board, 6, &found));
    assert_false(commit_find(&board, 1000000005, &found));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(repeated_sequence_numbers_name_one_head_each),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
