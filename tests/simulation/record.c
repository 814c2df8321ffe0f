#include "tests/simulation/record.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "tests/simulation/chance.h"

#define LINES_MAX 8192
#define DETAILS_SHOWN 8

struct line {
    int64_t time_us;
    bool is_detail;
    char text[500];
};

static struct record {
    struct tally tally;
    size_t count; /* the last LINES_MAX are kept */
    struct line lines[LINES_MAX];
} * record;

struct tally *tally;
enum verbosity verbosity;

static int64_t start_us = -1;

void __gcov_dump(void) __attribute__((weak)); /* in a build for coverage */

void record_open(void)
{
    record = mmap(NULL, sizeof(*record), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (record == MAP_FAILED)
        abort();
    tally = &record->tally;
}

void record_begin(void)
{
    record->count = 0;
}

static void print_line(const char *prefix, const struct line *line)
{
    printf("%s%9.3f  %s\n", prefix, (double)line->time_us / SECOND_US, line->text);
}

void record_print(const char *prefix)
{
    for (size_t i = record->count - MIN(record->count, LINES_MAX); i < record->count; i++)
        if (!record->lines[i % LINES_MAX].is_detail || i + DETAILS_SHOWN >= record->count)
            print_line(prefix, &record->lines[i % LINES_MAX]);
}

const char *record_verdict(void)
{
    return record->lines[(record->count + LINES_MAX - 1) % LINES_MAX].text;
}

struct record_mark record_mark(void)
{
    return (struct record_mark){ record->tally, record->count };
}

void record_rewind(const struct record_mark *mark)
{
    record->tally = mark->tally;
    record->count = mark->lines;
}

PRINTF_LIKE(2, 0) static void add_line(bool is_detail, const char *format, va_list args)
{
    struct line *line = &record->lines[record->count++ % LINES_MAX];

    if (start_us < 0)
        start_us = scheduler_now_us();
    line->time_us = scheduler_now_us() - start_us;
    line->is_detail = is_detail;
    vsnprintf(line->text, sizeof(line->text), format, args);
    for (char *at = line->text; (at = strchr(at, '\n'));)
        *at = ' ';
    if (verbosity > QUIET)
        print_line("", line);
}

void tell(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    add_line(false, format, args);
    va_end(args);
}

void tell_detail(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    add_line(true, format, args);
    va_end(args);
}

void violate(const char *invariant, const char *format, ...)
{
    char text[sizeof(record->lines[0].text)];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof(text), format, args);
    va_end(args);
    tell("VIOLATED \"%s\": %s", invariant, text);
    history_exit(EXIT_FAILURE);
}

/* A killed process of the simulation frees nothing, so there is no use in looking for leaks. */
void history_exit(int status)
{
    if (__gcov_dump)
        __gcov_dump();
    _exit(status);
}
