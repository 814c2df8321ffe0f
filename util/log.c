#include "util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/clock.h"
#include "util/hash.h"
#include "util/mem.h"
#include "util/progress.h"
#include "util/suggest.h"
#include "util/text.h"
#include "util/units.h"

#define QUIET_MS (10 * MINUTE_MS)

struct recent {
    uint64_t hash;
    int64_t printed_ms;
};

static pthread_mutex_t recent_mutex = PTHREAD_MUTEX_INITIALIZER;
static struct recent recents[256];
static atomic_int threshold = LOG_INFO;
static atomic_bool use_syslog, show_times;

static pthread_mutex_t file_mutex = PTHREAD_MUTEX_INITIALIZER;
static char file_path[PATH_MAX];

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

/* It is opened for each line, so it can be rotated without a signal. */
static int open_file(const char *path)
{
    return open(path, O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, 0640);
}

static void append_to_file(const char *time, int level, const char *text)
{
    char path[sizeof(file_path)], *line;
    int fd;

    pthread_mutex_lock(&file_mutex);
    snprintf(path, sizeof(path), "%s", file_path);
    pthread_mutex_unlock(&file_mutex);
    if (!path[0] || (fd = open_file(path)) < 0)
        return;
    line = xasprintf("%s %s: %s\n", time, log_level_name(level), text);
    (void)!write(fd, line, strlen(line));
    free(line);
    close(fd);
}

static void print(int level, const char *text)
{
    struct units_text time = units_timestamp(os_wall_ms(&system_os));

    progress_suspend();
    if (use_syslog)
        syslog(level, "%s", text);
    else
        fprintf(stderr, "%s%s%s: %s%s\n", show_times ? time.text : "", show_times ? " " : "",
                program_invocation_short_name, level == LOG_WARNING ? "warning: " : "", text);
    progress_resume();
    append_to_file(time.text, level, text);
}

void log_message(int level, const char *format, ...)
{
    char text[2048], *completed, *printable;
    va_list args;

    if (level > threshold)
        return;
    va_start(args, format);
    text_vformat(text, sizeof(text), format, args);
    va_end(args);
    if (level <= LOG_WARNING && is_repeat(text))
        return;
    completed = suggest_complete(text);
    printable = text_printable(completed, strlen(completed));
    print(level, printable);
    free(printable);
    free(completed);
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

void log_show_times(void)
{
    show_times = true;
}

int log_to_file(const char *path)
{
    int fd = path ? open_file(path) : -1, rc = path && fd < 0 ? -errno : 0;

    if (fd >= 0)
        close(fd);
    pthread_mutex_lock(&file_mutex);
    snprintf(file_path, sizeof(file_path), "%s", path ? path : "");
    pthread_mutex_unlock(&file_mutex);
    return rc;
}

const char *log_level_name(int level)
{
    return level <= LOG_ERR       ? "error"
           : level == LOG_WARNING ? "warning"
           : level == LOG_DEBUG   ? "debug"
                                  : "info";
}
