#include "util/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/clock.h"

#define UNIT_MAX 16
#define VALUE_LIMIT 0x1p63L

static const char prefixes[] = "KMGTPE";

/* A number that is not negative, and the unit after it. long double holds any size exactly. */
struct quantity {
    long double value;
    char unit[UNIT_MAX];
};

static bool split(const char *text, struct quantity *out)
{
    size_t length;
    char *end;

    text += strspn(text, " \t");
    if (!isdigit((uint8_t)text[text[0] == '.']) || strpbrk(text, "xX"))
        return false;
    out->value = strtold(text, &end);
    end += strspn(end, " \t");
    for (length = strlen(end); length > 0 && isspace((uint8_t)end[length - 1]);)
        length--;
    if (length >= UNIT_MAX || !isfinite((double)out->value))
        return false;
    memcpy(out->unit, end, length);
    out->unit[length] = '\0';
    return true;
}

static bool strip_suffix(char *unit, const char *suffix)
{
    size_t length = strlen(unit), suffix_length = strlen(suffix);

    if (length < suffix_length || strcasecmp(unit + length - suffix_length, suffix) != 0)
        return false;
    unit[length - suffix_length] = '\0';
    return true;
}

/* Bytes in a unit of size, or 0 if it is none. */
static long double size_factor(const char *unit)
{
    const char *prefix = strchr(prefixes, toupper((uint8_t)unit[0]));
    long double power;

    if (unit[0] == '\0' || strcasecmp(unit, "B") == 0)
        return 1;
    if (!prefix)
        return 0;
    power = (long double)(prefix - prefixes + 1);
    if (strcasecmp(unit + 1, "B") == 0)
        return powl(1000, power);
    if (unit[1] == '\0' || strcasecmp(unit + 1, "i") == 0 || strcasecmp(unit + 1, "iB") == 0)
        return powl(1024, power);
    return 0;
}

static int scale(const char *text, long double value, uint64_t *out, struct error *err)
{
    if (value >= VALUE_LIMIT)
        return error_set(err, -ERANGE, "'%s' is too large", text);
    if (value > 0 && value < 0.5L)
        return error_set(err, -ERANGE, "'%s' is too small; write 0 if you mean none", text);
    *out = (uint64_t)roundl(value);
    return 0;
}

int units_parse_count(const char *text, uint64_t min, uint64_t max, uint64_t *out,
                      struct error *err)
{
    struct quantity q;

    if (!split(text, &q) || q.unit[0] != '\0' || q.value != floorl(q.value) ||
        q.value < (long double)min || q.value > (long double)max)
        return error_set(err, -EINVAL, "'%s' is not a whole number from %" PRIu64 " to %" PRIu64,
                         text, min, max);
    *out = (uint64_t)q.value;
    return 0;
}

int units_parse_size(const char *text, uint64_t *bytes, struct error *err)
{
    struct quantity q;

    if (!split(text, &q) || size_factor(q.unit) == 0)
        return error_set(err, -EINVAL, "'%s' is not a size; write it like 4096, 64MiB or 1.5TB",
                         text);
    return scale(text, q.value * size_factor(q.unit), bytes, err);
}

/* Bytes per second in a unit of rate, or 0 if it is none. */
static long double rate_factor(char *unit, bool decimal_bits)
{
    if (strip_suffix(unit, "bps") || strip_suffix(unit, "bit/s")) {
        bool bare_prefix = unit[0] && !unit[1] && strchr(prefixes, toupper((uint8_t)unit[0]));

        return size_factor(decimal_bits && bare_prefix ? (char[]){ unit[0], 'B', '\0' } : unit) / 8;
    }
    strip_suffix(unit, "/s");
    return size_factor(unit);
}

/* By convention "Mb/s" means bits and "MBps" bytes, against what their spelling gives here. */
static bool may_be_bits_or_bytes(const char *unit)
{
    const char *small_b = strstr(unit, "b/s");

    return strstr(unit, "Bps") || (small_b && small_b == unit + 1 && isupper((uint8_t)unit[0]));
}

static int parse_rate(const char *text, bool decimal_bits, uint64_t *bytes_per_second,
                      struct error *err)
{
    long double factor = 0;
    struct quantity q;

    if (split(text, &q)) {
        if (may_be_bits_or_bytes(q.unit))
            return error_set(err, -EINVAL, "'%s' may mean bits or bytes; write MiB/s or Mbps",
                             text);
        factor = rate_factor(q.unit, decimal_bits);
    }
    if (factor == 0)
        return error_set(err, -EINVAL, "'%s' is not a rate; write it like 50MiB/s or 10Gbps", text);
    return scale(text, q.value * factor, bytes_per_second, err);
}

int units_parse_rate(const char *text, uint64_t *bytes_per_second, struct error *err)
{
    return parse_rate(text, true, bytes_per_second, err);
}

int units_parse_paper_rate(const char *text, uint64_t *bytes_per_second, struct error *err)
{
    return parse_rate(text, false, bytes_per_second, err);
}

static int parse_ms(const char *text, long double *ms, struct error *err)
{
    static const struct {
        const char *names;
        int64_t ms;
    } units[] = {
        { " ms ", 1 },
        { " s sec secs second seconds ", SECOND_MS },
        { " m min mins minute minutes ", MINUTE_MS },
        { " h hr hrs hour hours ", HOUR_MS },
        { " d day days ", DAY_MS },
        { " w week weeks ", 7 * DAY_MS },
        { " y yr yrs year years ", YEAR_MS },
    };
    char word[UNIT_MAX + 2];
    struct quantity q;

    if (split(text, &q) && !strchr(q.unit, ' ')) {
        if (strcmp(q.unit, "M") == 0)
            return error_set(err, -EINVAL, "'%s' may mean minutes or months; write min or d", text);
        snprintf(word, sizeof(word), " %s ", q.value == 0 && !q.unit[0] ? "s" : q.unit);
        for (size_t i = 0; i < ARRAY_COUNT(units); i++) {
            if (strcasestr(units[i].names, word)) {
                *ms = q.value * (long double)units[i].ms;
                return 0;
            }
        }
    }
    return error_set(err, -EINVAL, "'%s' is not a time; write it like 30s, 15m, 24h, 7d or 3y",
                     text);
}

int units_parse_duration(const char *text, int64_t *ms, struct error *err)
{
    long double exact = 0;
    uint64_t rounded = 0;
    int rc = parse_ms(text, &exact, err);

    /* Far enough from overflow that callers can add it to a clock. */
    if (rc == 0 && exact > 1e6L * YEAR_MS)
        rc = error_set(err, -ERANGE, "'%s' is too long; the limit is a million years", text);
    if (rc == 0)
        rc = scale(text, exact, &rounded, err);
    if (rc == 0)
        *ms = (int64_t)rounded;
    return rc;
}

/* Seconds and their fraction are optional, and so is the whole time of day. */
static const char *parse_date_and_time(const char *text, struct tm *out, int *ms)
{
    const char *at = strptime(text, "%Y-%m-%d", out);

    if (at && *at && strchr("Tt ", *at) && isdigit((uint8_t)at[1]))
        at = strptime(at + 1, "%H:%M", out);
    if (at && *at == ':')
        at = strptime(at + 1, "%S", out);
    if (at && (*at == '.' || *at == ','))
        for (int weight = 100; isdigit((uint8_t) * ++at); weight /= 10)
            *ms += weight * (*at - '0');
    return at ? at + strspn(at, " ") : NULL;
}

static bool parse_timestamp(const char *text, int64_t *wall_ms)
{
    struct tm given = { .tm_isdst = -1 }, utc, zone = { 0 };
    int ms = 0;
    const char *rest = parse_date_and_time(text, &given, &ms);
    time_t seconds;

    if (!rest)
        return false;
    utc = given;
    seconds = timegm(&utc);
    if (utc.tm_mday != given.tm_mday)
        return false;
    if (*rest == '\0')
        seconds = mktime(&given);
    else if (strcasecmp(rest, "UTC") != 0 && strcasecmp(rest, "Z") != 0 &&
             (!(rest = strptime(rest, "%z", &zone)) || *rest != '\0'))
        return false;
    *wall_ms = (seconds - zone.tm_gmtoff) * SECOND_MS + ms;
    return true;
}

int units_parse_past(const char *text, int64_t now_ms, int64_t *wall_ms, struct error *err)
{
    int64_t age_ms;

    if (units_parse_duration(text, &age_ms, NULL) == 0)
        *wall_ms = now_ms - age_ms;
    else if (!parse_timestamp(text, wall_ms))
        return error_set(
            err, -EINVAL,
            "'%s' is not a time; write it like 2026-12-24T18:00:00Z, or as an age like 2d or 90min",
            text);
    if (*wall_ms <= 0)
        return error_set(err, -ERANGE, "'%s' is before 1970", text);
    if (*wall_ms > now_ms)
        return error_set(err, -ERANGE, "'%s' is in the future: by this machine's clock it is %s",
                         text, units_timestamp(now_ms).text);
    return 0;
}

int units_parse_years(const char *text, double *years, struct error *err)
{
    long double ms = 0;
    int rc = parse_ms(text, &ms, err);

    if (rc == 0)
        *years = (double)(ms / YEAR_MS);
    return rc;
}

/* Three significant digits at most, and no exponent. */
static struct units_text with_unit(double value, const char *unit, const char *suffix)
{
    struct units_text out;

    snprintf(out.text, sizeof(out.text), value < 999.5 ? "%.3g %s%s" : "%.0f %s%s", value, unit,
             suffix);
    return out;
}

static struct units_text with_size_unit(double bytes, const char *suffix)
{
    static const char *const names[] = { "B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB" };
    size_t unit = 0;

    for (; bytes >= 1023.5 && unit + 1 < ARRAY_COUNT(names); unit++)
        bytes /= 1024;
    return with_unit(bytes, names[unit], suffix);
}

struct units_text units_size(uint64_t bytes)
{
    return with_size_unit((double)bytes, "");
}

struct units_text units_rate(double bytes_per_second)
{
    return with_size_unit(bytes_per_second, "/s");
}

struct units_text units_duration(int64_t ms)
{
    if (ms < SECOND_MS)
        return with_unit((double)ms, "ms", "");
    if (ms < 2 * MINUTE_MS)
        return with_unit((double)ms / SECOND_MS, "s", "");
    if (ms < 2 * HOUR_MS)
        return with_unit((double)ms / MINUTE_MS, "min", "");
    if (ms < 2 * DAY_MS)
        return with_unit((double)ms / HOUR_MS, "h", "");
    if (ms < 2 * YEAR_MS)
        return with_unit((double)ms / DAY_MS, "days", "");
    return with_unit((double)ms / YEAR_MS, "years", "");
}

struct units_text units_years(double years)
{
    struct units_text out;
    double exponent;

    if (years < 1e4)
        return years < 2 ? units_duration((int64_t)(years * YEAR_MS))
                         : with_unit(years, "years", "");
    exponent = floor(log10(fmin(years, 1e300) / 0.995));
    snprintf(out.text, sizeof(out.text), "%.1fe%.0f years", fmin(years, 1e300) / pow(10, exponent),
             exponent);
    return out;
}

struct units_text units_time_in_words(int64_t ms)
{
    static const struct {
        int64_t ms;
        const char *name;
    } units[] = { { YEAR_MS, "year" },
                  { DAY_MS, "day" },
                  { HOUR_MS, "hour" },
                  { MINUTE_MS, "minute" },
                  { SECOND_MS, "second" } };
    struct units_text out;
    size_t unit = 0;
    double count;

    while (unit + 1 < ARRAY_COUNT(units) && ms < units[unit].ms * 3 / 2)
        unit++;
    count = fmax(round((double)ms / (double)units[unit].ms), 1);
    snprintf(out.text, sizeof(out.text), "%.0f %s%s", count, units[unit].name,
             count > 1 ? "s" : "");
    return out;
}

struct units_text units_odds(double mttdl_years)
{
    double one_in = -1 / expm1(-10 / mttdl_years);
    double step = fmax(pow(10, floor(log10(one_in)) - 1), 1);
    double rounded = round(one_in / step) * step;
    struct units_text out;

    if (one_in < 1.5)
        snprintf(out.text, sizeof(out.text), "more than 1 in 2");
    else if (rounded < 1e3)
        snprintf(out.text, sizeof(out.text), "about 1 in %.0f", rounded);
    else if (rounded < 1e6)
        snprintf(out.text, sizeof(out.text), "about 1 in %d,%03d", (int)rounded / 1000,
                 (int)rounded % 1000);
    else if (rounded < 1e9)
        snprintf(out.text, sizeof(out.text), "about 1 in %.3g million", rounded / 1e6);
    else
        snprintf(out.text, sizeof(out.text), "less than 1 in a billion");
    return out;
}

struct units_text units_timestamp(int64_t wall_ms)
{
    time_t seconds = (time_t)(wall_ms / SECOND_MS);
    struct units_text out = { "" };
    struct tm parts;

    if (gmtime_r(&seconds, &parts))
        strftime(out.text, sizeof(out.text), "%Y-%m-%dT%H:%M:%SZ", &parts);
    return out;
}
