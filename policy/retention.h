/* A schedule of snapshots, such as "48 hourly, 30 daily": when one is due, and how long it stays.
 * Periods are those of the calendar in UTC, and weeks start on Monday. Times are since 1970. */
#pragma once

#include "util/error.h"

#define RETENTION_EXAMPLE "48 hourly, 30 daily, 12 monthly"

enum period {
    PERIOD_HOUR,
    PERIOD_DAY,
    PERIOD_WEEK,
    PERIOD_MONTH,
    PERIOD_YEAR,
    PERIOD_COUNT,
};

/* For how many periods of each kind the first snapshot of such a period stays. */
struct retention {
    uint32_t periods[PERIOD_COUNT];
};

/* "off", or nothing, gives all zeros. */
int retention_parse(const char *text, struct retention *out, struct error *err);

/* The length of its shortest period; 0 if it is off. */
int64_t retention_interval_ms(const struct retention *retention);

/* Whether another of its periods has begun since `last_ms`, or the clock was set back into one. */
bool retention_is_due(const struct retention *retention, int64_t last_ms, int64_t now_ms);

/* Whether a snapshot stays that was last current at `last_ms`, which was `age_ms` ago.
 * `previous_ms` is that time for the one before it, and NULL for the oldest. */
bool retention_keeps(const struct retention *retention, const int64_t *previous_ms, int64_t last_ms,
                     int64_t age_ms);
