#include "cluster/fence/quorum.h"

#include "tests/support/unit.h"

static struct commit_file head(uint64_t generation, uint8_t writer, uint64_t sequence)
{
    return (struct commit_file){ FILE_HEAD, { generation, { { writer } }, sequence } };
}

/* As two rollbacks by the first release leave them, the second by two writers at once. */
static void repeated_sequence_numbers_name_one_head_each(void **state)
{
    struct commit_file first[] = { head(2052, 9, 4), head(1027, 1, 4), head(2, 1, 4),
                                   head(2, 1, 3) };
    struct commit_file second[] = { head(2052, 8, 4), head(1027, 1, 4), head(2, 1, 5) };
    struct quorum_node nodes[] = { { .files = first, .count = ARRAY_COUNT(first) },
                                   { .files = second, .count = ARRAY_COUNT(second) } };
    const struct quorum_view view = { .nodes = nodes, .count = ARRAY_COUNT(nodes) };
    const struct {
        struct commit_file head;
        uint64_t number;
    } expected[] = {
        { first[0], 4 },  { second[0], 1000000004 }, { first[1], 2000000004 },
        { second[2], 5 }, { first[2], 3000000004 },  { first[3], 3 },
    };
    struct stamp found;

    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(expected); i++) {
        assert_int_equal(commit_number(&view, &expected[i].head.stamp), expected[i].number);
        assert_true(commit_find(&view, expected[i].number, &found));
        assert_int_equal(stamp_compare(&found, &expected[i].head.stamp), 0);
    }
    assert_false(commit_find(&view, 6, &found));
    assert_false(commit_find(&view, 1000000005, &found));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(repeated_sequence_numbers_name_one_head_each),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
