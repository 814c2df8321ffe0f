#include "util/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/clock.h"
#include "util/hash.h"
#include "util/text.h"

#define QUIET_MS (10 * MINUTE_MS)

struct recent {
    uint64_t hash;
    int64_t printed_ms;
};

static pthread_mutex_t recent_mutex = PTHREAD_MUTEX_INITIALIZER;
static struct recent recents[256];
static atomic_int threshold = LOG_INFO;
static atomic_bool use_syslog;

static bool is_repeat(const char *text)
{
    uint64_t hash = hash64(text, strlen(text), 0);
    struct recent *recent = &recents[hash % ARRAY_COUNT(recents)];
    int64_t now_ms = clock_ms();
    bool repeat;

    pthread_mutex_lock(&recent_mutex);
    repeat = recent->hash == hash && now_ms - recent->printed_ms < QUIET_MS;
    if (!repeat)
        *recent = (struct recent){ hash, now_ms };
    pthread_mutex_unlock(&recent_mutex);
    return repeat;
}

void log_message(int level, const char *format, ...)
{
    char text[2048], *printable;
    va_list args;

    if (level > threshold)
        return;
    va_start(args, format);
    text_vformat(text, sizeof(text), format, args);
    va_end(args);
    if (level <= LOG_WARNING && is_repeat(text))
        return;
    printable = text_printable(text, strlen(text));
    if (use_syslog)
        syslog(level, "%s", printable);
    else
        fprintf(stderr, "%s: %s%s\n", program_invocation_short_name,
                level == LOG_WARNING ? "warning: " : "", printable);
    free(printable);
}

void log_set_level(int level)
{
    threshold = level;
}

void log_to_syslog(void)
{
    openlog(program_invocation_short_name, LOG_PID, LOG_DAEMON);
    use_syslog = true;
}
