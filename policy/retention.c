#include "policy/retention.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "util/clock.h"

#define PERIODS_MAX 10000
#define SEPARATORS " \t,"
#define DAYS_SINCE_MONDAY 3 /* on the first day of 1970 */

static const struct {
    const char *name;
    int64_t longest_ms;
} kinds[PERIOD_COUNT] = {
    [PERIOD_HOUR] = { "hourly", HOUR_MS },      [PERIOD_DAY] = { "daily", DAY_MS },
    [PERIOD_WEEK] = { "weekly", 7 * DAY_MS },   [PERIOD_MONTH] = { "monthly", 31 * DAY_MS },
    [PERIOD_YEAR] = { "yearly", 366 * DAY_MS },
};

static enum period period_named(const char *word, size_t length)
{
    enum period kind = 0;

    while (kind < PERIOD_COUNT &&
           (strlen(kinds[kind].name) != length || strncasecmp(word, kinds[kind].name, length) != 0))
        kind++;
    return kind;
}

/* Takes one count and its period off the text. */
static int parse_item(const char **text, struct retention *out, bool *given, struct error *err)
{
    size_t digits = strspn(*text, "0123456789");
    const char *word = *text + digits + strspn(*text + digits, " \t");
    size_t length = strcspn(word, SEPARATORS);
    enum period kind = period_named(word, length);
    unsigned long count = strtoul(*text, NULL, 10);

    if (digits == 0 || kind == PERIOD_COUNT)
        return error_set(err, -EINVAL,
                         "'%.*s' is not a count and one of hourly, daily, weekly, monthly and "
                         "yearly; write it like '" RETENTION_EXAMPLE "', or 'off'",
                         (int)strcspn(*text, ","), *text);
    if (given[kind])
        return error_set(err, -EINVAL, "'%s' is there twice; give it one count", kinds[kind].name);
    if (count > PERIODS_MAX)
        return error_set(err, -ERANGE, "'%.*s' is out of range; it must be at most %d", (int)digits,
                         *text, PERIODS_MAX);
    given[kind] = true;
    out->periods[kind] = (uint32_t)count;
    *text = word + length;
    return 0;
}

int retention_parse(const char *text, struct retention *out, struct error *err)
{
    bool given[PERIOD_COUNT] = { false };
    int rc = 0;

    *out = (struct retention){ 0 };
    if (strcasecmp(text, "off") == 0 || strcasecmp(text, "none") == 0)
        return 0;
    while (rc == 0 && *(text += strspn(text, SEPARATORS)))
        rc = parse_item(&text, out, given, err);
    return rc;
}

int64_t retention_interval_ms(const struct retention *retention)
{
    for (enum period kind = 0; kind < PERIOD_COUNT; kind++)
        if (retention->periods[kind] > 0)
            return kinds[kind].longest_ms;
    return 0;
}

/* A number that is the same throughout one period. */
static int64_t period_at(enum period kind, int64_t ms)
{
    time_t seconds = ms / SECOND_MS;
    struct tm date = { 0 };

    if (kind == PERIOD_WEEK)
        return (ms / DAY_MS + DAYS_SINCE_MONDAY) / 7;
    if (kind < PERIOD_WEEK)
        return ms / kinds[kind].longest_ms;
    gmtime_r(&seconds, &date);
    return kind == PERIOD_YEAR ? date.tm_year : (int64_t)date.tm_year * 12 + date.tm_mon;
}

bool retention_is_due(const struct retention *retention, int64_t last_ms, int64_t now_ms)
{
    for (enum period kind = 0; kind < PERIOD_COUNT; kind++)
        if (retention->periods[kind] > 0 && period_at(kind, last_ms) != period_at(kind, now_ms))
            return true;
    return false;
}

bool retention_keeps(const struct retention *retention, const int64_t *previous_ms, int64_t last_ms,
                     int64_t age_ms)
{
    for (enum period kind = 0; kind < PERIOD_COUNT; kind++) {
        bool is_first = !previous_ms || period_at(kind, *previous_ms) != period_at(kind, last_ms);

        if (is_first && age_ms < retention->periods[kind] * kinds[kind].longest_ms)
            return true;
    }
    return false;
}
