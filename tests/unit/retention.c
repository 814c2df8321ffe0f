/* Reading a schedule of snapshots, and its calendar. tests/unit/volume.c runs one. */
#include "tests/support/unit.h"

#include "policy/retention.h"
#include "util/clock.h"

#define NEW_YEAR_MS (1798761600 * SECOND_MS) /* 2027, a Friday */

static struct retention parse(const char *text)
{
    struct retention retention;
    struct error err;

    assert_ok(retention_parse(text, &retention, &err), &err);
    return retention;
}

TEST(a_schedule_may_be_typed_in_several_ways)
{
    const char *const ways[] = { RETENTION_EXAMPLE, "12 Monthly 48hourly\t30 daily,",
                                 "48 hourly,30 daily,0 weekly,12 monthly" };
    const struct retention expected = { { 48, 30, 0, 12, 0 } };

    for (size_t i = 0; i < ARRAY_COUNT(ways); i++) {
        struct retention found = parse(ways[i]);

        assert_memory_equal(&found, &expected, sizeof(found));
    }
}

TEST(periods_start_by_the_calendar)
{
    const struct {
        const char *text;
        int64_t start_ms, length_ms;
    } periods[] = {
        { "1 hourly", NEW_YEAR_MS, HOUR_MS },
        { "1 daily", NEW_YEAR_MS, DAY_MS },
        { "1 weekly", NEW_YEAR_MS + 3 * DAY_MS, 7 * DAY_MS },
        { "1 monthly", NEW_YEAR_MS + 31 * DAY_MS, 28 * DAY_MS },
        { "1 yearly", NEW_YEAR_MS, 365 * DAY_MS },
    };

    for (size_t i = 0; i < ARRAY_COUNT(periods); i++) {
        struct retention retention = parse(periods[i].text);
        int64_t start_ms = periods[i].start_ms, end_ms = start_ms + periods[i].length_ms;

        assert_true(retention_is_due(&retention, start_ms - 1, start_ms));
        assert_false(retention_is_due(&retention, start_ms, end_ms - 1));
        assert_true(retention_is_due(&retention, start_ms, end_ms));
        assert_true(retention_is_due(&retention, end_ms, start_ms));
    }
}

TEST(two_years_of_hours_leave_what_the_schedule_says)
{
    const struct retention retention = parse(RETENTION_EXAMPLE);
    int64_t kept[100], now_ms = NEW_YEAR_MS;
    size_t count = 0;

    for (; now_ms <= NEW_YEAR_MS + (731 + 14) * DAY_MS; now_ms += HOUR_MS) {
        int64_t previous_ms = 0;
        size_t left = 0;

        for (size_t i = 0; i < count; i++) {
            int64_t taken_ms = kept[i];

            if (retention_keeps(&retention, i ? &previous_ms : NULL, taken_ms, now_ms - taken_ms))
                kept[left++] = taken_ms;
            previous_ms = taken_ms;
        }
        assert_in_range(left, 0, ARRAY_COUNT(kept) - 1);
        kept[left] = now_ms;
        count = left + 1;
    }
    /* Two of the days are among the hours, and one of the months among the days. */
    assert_int_equal(count, 48 + (30 - 2) + (12 - 1));
    assert_int_equal(kept[0], NEW_YEAR_MS + (365 + 31) * DAY_MS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_schedule_may_be_typed_in_several_ways),
        cmocka_unit_test(periods_start_by_the_calendar),
        cmocka_unit_test(two_years_of_hours_leave_what_the_schedule_says),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
