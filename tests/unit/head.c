#include "cluster/fence/head.h"

#include "cluster/fence/state.h"
#include "tests/support/unit.h"

#define WRITER_HEX "02000000000000000000000000000000"
#define WRITER_BYTES 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0
#define SIXTEEN(b) b, b, b, b, b, b, b, b, b, b, b, b, b, b, b, b

/* Laid out by hand from liquidfs-commits(5). */
/* clang-format off */
static const uint8_t frozen_head[] = {
    0x81, 0x08, WRITER_BYTES, 42,      /* generation 1025, sequence 42 */
    1, WRITER_BYTES, 41,               /* parent */
    1, WRITER_BYTES, 1,                /* roster */
    0xe8, 3, 0, 0, 0, 0, 0, 0,         /* one second into 1970 */
    1, 1, 1,                           /* kept generation, entries, of the checkpoint */
    SIXTEEN(0xaa), 3, 100, 60, 64, 2, SIXTEEN(0xbb),
};
/* clang-format on */

static struct stamp stamp(uint64_t generation, uint8_t writer, uint64_t sequence)
{
    return (struct stamp){ generation, { { writer } }, sequence };
}

TEST(a_head_has_the_documented_bytes)
{
    struct stamp expected = stamp(1025, 2, 42);
    struct buffer bytes = { 0 };
    struct head head;

    assert_true(head_decode(frozen_head, sizeof(frozen_head), &head));
    assert_int_equal(stamp_compare(&head.stamp, &expected), 0);
    assert_int_equal(head.parent.sequence, 41);
    assert_int_equal(head.roster.sequence, 1);
    assert_int_equal(head.wall_ms, 1000);
    assert_int_equal(head.entries[0].group, 3);
    assert_int_equal(head.entries[0].object.size, 100);
    assert_int_equal(head.entries[0].object.packed_bytes, 60);
    assert_int_equal(head.entries[0].object.symbol_bytes, 64);
    assert_int_equal(head.entries[0].object.compression, COMPRESSION_ZSTD);
    head_encode(&head, &bytes);
    assert_int_equal(bytes.size, sizeof(frozen_head));
    assert_memory_equal(bytes.data, frozen_head, bytes.size);
    buffer_free(&bytes);
    head_free(&head);
}

TEST(a_head_is_refused_if_cut_short_or_under_another_name)
{
    struct commit_file own = { FILE_HEAD, stamp(1025, 2, 42) };
    struct commit_file other = { FILE_HEAD, stamp(1025, 2, 43) };

    assert_true(commit_file_is_valid(&own, frozen_head, sizeof(frozen_head)));
    assert_false(commit_file_is_valid(&other, frozen_head, sizeof(frozen_head)));
    for (size_t bytes = 0; bytes < sizeof(frozen_head); bytes++)
        assert_false(commit_file_is_valid(&own, frozen_head, bytes));
}

TEST(features_come_first_and_an_unknown_one_is_named_whatever_follows)
{
    static const uint8_t known[] = { 0, 1, 9, 's', 'n', 'a', 'p', 's', 'h', 'o', 't', 's' };
    static const uint8_t unknown[] = { 0,   2,   9,   's', 'n', 'a', 'p', 's', 'h',
                                       'o', 't', 's', 3,   'n', 'e', 'w', 0xff };
    struct commit_file file = { FILE_HEAD, stamp(1025, 2, 42) };
    struct buffer bytes = { 0 };
    struct error err;
    struct head head;

    assert_false(commit_file_has_features(&file, frozen_head, sizeof(frozen_head)));
    assert_true(head_decode(frozen_head, sizeof(frozen_head), &head));
    head.features.has[FEATURE_SNAPSHOTS] = true;
    head_encode(&head, &bytes);
    head_free(&head);
    assert_int_equal(bytes.size, sizeof(known) + sizeof(frozen_head));
    assert_memory_equal(bytes.data, known, sizeof(known));
    assert_memory_equal(bytes.data + sizeof(known), frozen_head, sizeof(frozen_head));
    assert_true(commit_file_has_features(&file, bytes.data, bytes.size));
    assert_true(head_decode(bytes.data, bytes.size, &head));
    assert_true(head.features.has[FEATURE_SNAPSHOTS]);
    for (size_t size = 0; size < bytes.size; size++) {
        assert_ok(commit_file_check_features(&file, bytes.data, size, &err), &err);
        assert_false(commit_file_is_valid(&file, bytes.data, size));
    }
    assert_int_equal(commit_file_check_features(&file, unknown, sizeof(unknown), &err),
                     -EPROTONOSUPPORT);
    assert_non_null(strstr(err.message, "'new'"));
    head_free(&head);
    buffer_free(&bytes);
}

TEST(a_file_has_one_name_and_names_sort_like_stamps)
{
    static const char *const wrong[] = {
        "head-0000000000000401-" WRITER_HEX "-000000000000002A",
        "head-0x00000000000401-" WRITER_HEX "-000000000000002a",
        "head-0000000000000401-" WRITER_HEX "-0000000000000000",
        "head-0000000000000401-" WRITER_HEX "-000000000000002a.1",
        "head-ffffffffffffffff-" WRITER_HEX "-000000000000002a",
        "claim-0000000000000000-" WRITER_HEX,
        "claim-",
        "data",
    };
    const struct commit_file rising[] = { { FILE_HEAD, stamp(9, 2, 16) },
                                          { FILE_HEAD, stamp(9, 2, 17) },
                                          { FILE_HEAD, stamp(9, 3, 1) },
                                          { FILE_HEAD, stamp(16, 1, 1) } };
    struct commit_file file;

    assert_true(
        commit_file_parse("roster-0000000000000401-" WRITER_HEX "-000000000000002a", &file));
    assert_int_equal(file.kind, FILE_ROSTER);
    assert_int_equal(file.stamp.generation, 1025);
    assert_int_equal(file.stamp.sequence, 42);
    for (size_t i = 0; i < ARRAY_COUNT(wrong); i++)
        assert_false(commit_file_parse(wrong[i], &file));
    for (size_t i = 1; i < ARRAY_COUNT(rising); i++) {
        assert_true(stamp_compare(&rising[i - 1].stamp, &rising[i].stamp) < 0);
        assert_true(
            strcmp(commit_file_name(&rising[i - 1]).text, commit_file_name(&rising[i]).text) < 0);
    }
}

static bool has_sent(const struct fence_state *remembered, struct stamp which)
{
    return fence_state_has_sent(remembered, &which);
}

TEST(the_fence_owns_only_what_it_recorded_and_stays_bounded)
{
    struct fence_state remembered = { 0 };
    struct stamp head = stamp(3, 1, 7);

    fence_state_record(&remembered, &head);
    assert_true(has_sent(&remembered, stamp(3, 1, 0)));
    assert_true(has_sent(&remembered, stamp(3, 1, 7)));
    assert_false(has_sent(&remembered, stamp(3, 1, 8)));
    assert_false(has_sent(&remembered, stamp(3, 2, 0)));
    for (uint64_t generation = 4; generation < 100; generation++) {
        struct stamp claim = stamp(generation, 1, 0);

        fence_state_record(&remembered, &claim);
    }
    assert_int_equal(remembered.sent_count, FENCE_SENT_MAX);
    assert_true(has_sent(&remembered, head));
    for (uint64_t generation = 4; generation < 100; generation++) {
        assert_true(has_sent(&remembered, stamp(generation, 1, 0)));
        assert_false(has_sent(&remembered, stamp(generation, 1, 1)));
    }
    assert_false(has_sent(&remembered, stamp(99, 2, 0)));
    assert_false(has_sent(&remembered, stamp(100, 1, 0)));
    assert_int_equal(remembered.generation, 99);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_head_has_the_documented_bytes),
        cmocka_unit_test(a_head_is_refused_if_cut_short_or_under_another_name),
        cmocka_unit_test(features_come_first_and_an_unknown_one_is_named_whatever_follows),
        cmocka_unit_test(a_file_has_one_name_and_names_sort_like_stamps),
        cmocka_unit_test(the_fence_owns_only_what_it_recorded_and_stays_bounded),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
