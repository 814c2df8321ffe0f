#include "tests/support/unit.h"

#include "util/clock.h"
#include "util/hash.h"
#include "util/hash_kernel.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/rng.h"
#include "util/table.h"
#include "util/text.h"
#include "util/units.h"
#include "util/wire.h"

static uint64_t size_of(const char *text)
{
    uint64_t bytes = 0;

    return units_parse_size(text, &bytes, NULL) < 0 ? UINT64_MAX : bytes;
}

static uint64_t rate_of(const char *text)
{
    uint64_t rate = 0;

    return units_parse_rate(text, &rate, NULL) < 0 ? UINT64_MAX : rate;
}

static int64_t time_of(const char *text)
{
    int64_t ms = 0;

    return units_parse_duration(text, &ms, NULL) < 0 ? -1 : ms;
}

TEST(sizes_are_read_as_people_type_them)
{
    static const char *const same[] = { "64MiB", "64mib", "64M", "64m", " 64 MiB\r", "65536K" };
    static const char *const bad[] = { "", "MiB", "-1", "1,5G", "0x10", "64MiBs", "9EiB", "inf" };

    for (size_t i = 0; i < ARRAY_COUNT(same); i++)
        assert_int_equal(size_of(same[i]), 64 * MIB);
    for (size_t i = 0; i < ARRAY_COUNT(bad); i++)
        assert_int_equal(size_of(bad[i]), UINT64_MAX);
    assert_int_equal(size_of("1.5TB"), 1500000000000);
    assert_int_equal(size_of("9007199254740993"), 9007199254740993);
}

TEST(a_rate_that_may_be_bits_or_bytes_is_refused)
{
    uint64_t rate;

    assert_int_equal(rate_of("13GiB/s"), 13 * GIB);
    assert_int_equal(rate_of("8Gbps"), 1000000000);
    assert_int_equal(rate_of("800 mbit/s"), 100000000);
    assert_int_equal(rate_of("104Gibit/s"), 13 * GIB);
    assert_int_equal(units_parse_paper_rate("104Gbps", &rate, NULL), 0);
    assert_int_equal(rate, 13 * GIB);
    assert_int_equal(rate_of("50mb/s"), 50000000);
    assert_int_equal(rate_of("50Mb/s"), UINT64_MAX);
    assert_int_equal(rate_of("50MBps"), UINT64_MAX);
}

TEST(times_need_a_unit_with_one_meaning)
{
    assert_int_equal(time_of("24H"), DAY_MS);
    assert_int_equal(time_of("15 minutes"), 15 * MINUTE_MS);
    assert_int_equal(time_of("0.25s"), 250);
    assert_int_equal(time_of("0"), 0);
    assert_int_equal(time_of("30"), -1);
    assert_int_equal(time_of("3M"), -1);
    assert_int_equal(time_of("1e7y"), -1);
}

static int64_t past_of(const char *text)
{
    int64_t wall_ms;

    return units_parse_past(text, INT64_C(1800000000000), &wall_ms, NULL) < 0 ? -1 : wall_ms;
}

TEST(an_instant_is_a_timestamp_or_an_age)
{
    static const char *const same[] = { "2026-12-24T18:00:00Z",      "2026-12-24 18:00 UTC",
                                        "2026-12-24T19:00:00+01:00", "2026-12-24 13:00:00 -0500",
                                        "2026-12-24 20:00",          "518h" };
    static const char *const bad[] = { "",
                                       "yesterday",
                                       "14",
                                       "2026-02-30",
                                       "2026-12-24T",
                                       "2026-12-24T25:00Z",
                                       "2026-12-24 18:00 CET",
                                       "2030-01-01",
                                       "100y" };

    setenv("TZ", "EET-2", 1);
    for (size_t i = 0; i < ARRAY_COUNT(same); i++)
        assert_int_equal(past_of(same[i]), INT64_C(1798135200000));
    for (size_t i = 0; i < ARRAY_COUNT(bad); i++)
        assert_int_equal(past_of(bad[i]), -1);
    assert_int_equal(past_of("2026-12-24T18:00:00.2509Z"), INT64_C(1798135200250));
}

TEST(figures_are_rounded_for_people)
{
    assert_string_equal(units_size(1023).text, "1023 B");
    assert_string_equal(units_size(MIB - 1).text, "1 MiB");
    assert_string_equal(units_rate(1.5 * GIB).text, "1.5 GiB/s");
    assert_string_equal(units_duration(DAY_MS).text, "24 h");
    assert_string_equal(units_years(1e7).text, "1.0e7 years");
    assert_string_equal(units_years(9.99e21).text, "1.0e22 years");
}

static void assert_escaped(const char *name, const char *expected)
{
    char *escaped = text_escape(name, strlen(name));

    assert_string_equal(escaped, expected);
    free(escaped);
}

TEST(names_cannot_command_a_terminal_or_pass_for_one_another)
{
    assert_escaped("caf\xc3\xa9 \xf0\x9f\x98\x80", "caf\xc3\xa9 \xf0\x9f\x98\x80");
    assert_escaped("a\n\x1b[2J", "a\\x0a\\x1b[2J");
    assert_escaped("a\\x0a", "a\\\\x0a");
    assert_escaped("\xe9.\xc0\xaf.\xed\xa0\x80.\xc2\x9b",
                   "\\xe9.\\xc0\\xaf.\\xed\\xa0\\x80.\\xc2\\x9b");
}

TEST(any_bytes_make_a_json_string)
{
    struct rng rng = { 1 };

    for (int round = 0; round < 2000; round++) {
        char text[9] = { 0 };
        json_t *string;

        rng_fill(&rng, text, sizeof(text) - 1);
        string = json_lines(text);
        assert_non_null(string);
        json_decref(string);
    }
}

TEST(a_misspelling_finds_its_word_and_nonsense_finds_none)
{
    static const char *const words[] = { "status", "sync", "set" };

    assert_string_equal(text_closest("stauts", words, 3), "status");
    assert_string_equal(text_closest("SYNK", words, 3), "sync");
    assert_null(text_closest("frobnicate", words, 3));
}

TEST(a_cursor_fails_for_good_at_the_end_of_its_bytes)
{
    struct buffer bytes = { 0 };
    struct cursor cursor;

    buffer_put_varint(&bytes, UINT64_MAX);
    buffer_put_u32(&bytes, 0x01020304);
    assert_int_equal(bytes.data[10], 4);
    cursor = cursor_over(bytes.data, bytes.size);
    assert_int_equal(cursor_varint(&cursor), UINT64_MAX);
    assert_false(cursor.failed);
    assert_int_equal(cursor_u64(&cursor), 0);
    assert_int_equal(cursor_u8(&cursor), 0);
    assert_true(cursor.failed);
    bytes.data[9] = 2;
    cursor = cursor_over(bytes.data, bytes.size);
    cursor_varint(&cursor);
    assert_true(cursor.failed);
    buffer_free(&bytes);
}

TEST(a_table_agrees_with_an_array)
{
    static char values[300];
    bool present[ARRAY_COUNT(values)] = { 0 };
    struct table table = { 0 };
    struct rng rng = { 2 };

    for (int round = 0; round < 50000; round++) {
        uint64_t key = rng_below(&rng, ARRAY_COUNT(values));

        assert_ptr_equal(table_get(&table, key), present[key] ? &values[key] : NULL);
        present[key] = rng_next(&rng) & 1;
        if (present[key])
            table_put(&table, key, &values[key]);
        else
            table_remove(&table, key);
    }
    table_free(&table);
}

/* Stored checksums must not depend on the CPU. */
TEST(the_hash_is_xxh3_whichever_kernel_runs)
{
    uint8_t data[5000], expected[HASH128_BYTES], got[HASH128_BYTES];

    rng_fill(&(struct rng){ 3 }, data, sizeof(data));
    assert_int_equal(hash64("", 0, 0), 0x2d06800538d394c2);
    for (size_t bytes = 0; bytes < sizeof(data); bytes += 97) {
        assert_int_equal(hash64(data + 1, bytes, 7), hash_baseline.hash64(data + 1, bytes, 7));
        hash128(data + 1, bytes, 7, got);
        hash_baseline.hash128(data + 1, bytes, 7, expected);
        assert_memory_equal(got, expected, sizeof(got));
    }
}

TEST(a_message_that_does_not_fit_ends_after_a_whole_word)
{
    char text[16];

    text_format(text, sizeof(text), "%s", "fifteen letters");
    assert_string_equal(text, "fifteen letters");
    text_format(text, sizeof(text), "%s", "bring the missing nodes back");
    assert_string_equal(text, "bring the ...");
    text_format(text, sizeof(text), "%s", "elevenbytes fit here");
    assert_string_equal(text, "elevenbytes ...");
    text_format(text, sizeof(text), "%s", "one-word-without-any-space");
    assert_string_equal(text, "one-word-wi ...");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_as_people_type_them),
        cmocka_unit_test(a_rate_that_may_be_bits_or_bytes_is_refused),
        cmocka_unit_test(times_need_a_unit_with_one_meaning),
        cmocka_unit_test(an_instant_is_a_timestamp_or_an_age),
        cmocka_unit_test(figures_are_rounded_for_people),
        cmocka_unit_test(names_cannot_command_a_terminal_or_pass_for_one_another),
        cmocka_unit_test(a_message_that_does_not_fit_ends_after_a_whole_word),
        cmocka_unit_test(any_bytes_make_a_json_string),
        cmocka_unit_test(a_misspelling_finds_its_word_and_nonsense_finds_none),
        cmocka_unit_test(a_cursor_fails_for_good_at_the_end_of_its_bytes),
        cmocka_unit_test(a_table_agrees_with_an_array),
        cmocka_unit_test(the_hash_is_xxh3_whichever_kernel_runs),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
