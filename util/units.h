/* Sizes, rates and times as people type and read them.
 *
 * K, KiB, M, MiB and so on are powers of 1024; kB, MB and so on are powers of 1000. Case is
 * ignored where that leaves one meaning. The parsers' messages quote the text; callers add the
 * name of the option. */
#pragma once

#include "util/error.h"

int units_parse_count(const char *text, uint64_t min, uint64_t max, uint64_t *out,
                      struct error *err);
int units_parse_size(const char *text, uint64_t *bytes, struct error *err);

/* "13GiB/s", or "8Gbps" as networks count it: 10^9 bytes a second. */
int units_parse_rate(const char *text, uint64_t *bytes_per_second, struct error *err);

/* The same, but "8Gbps" is 1 GiB/s, as in the paper. */
int units_parse_paper_rate(const char *text, uint64_t *bytes_per_second, struct error *err);

/* "250ms", "30s", "15m", "24h", "7d", "2w", "3y". Only zero may lack a unit. */
int units_parse_duration(const char *text, int64_t *ms, struct error *err);

/* A duration that may be far too long for milliseconds, such as "1e7y". */
int units_parse_years(const char *text, double *years, struct error *err);

/* Rounded for people, and for use within one expression: printf("%s", units_size(n).text). */
struct units_text {
    char text[32];
};

struct units_text units_size(uint64_t bytes);
struct units_text units_rate(double bytes_per_second);
struct units_text units_duration(int64_t ms);
struct units_text units_years(double years);

/* Whole units, spelt out: "2 minutes". */
struct units_text units_time_in_words(int64_t ms);

/* The chance of a loss within ten years, from the mean time to one: "about 1 in 5,900". */
struct units_text units_odds(double mttdl_years);

/* "2026-12-24T18:00:00Z". */
struct units_text units_timestamp(int64_t wall_ms);

/* An instant that is not after `now_ms`: such a timestamp, one without a zone, which is local time,
 * or an age such as "2d". */
int units_parse_past(const char *text, int64_t now_ms, int64_t *wall_ms, struct error *err);
