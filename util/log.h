/* Messages for the operator, on standard error or in syslog. Any thread may log.
 * Control characters are escaped, and a message that keeps coming is printed once in ten minutes.
 */
#pragma once

#include <syslog.h>

#include "util/base.h"

#define log_error(...) log_message(LOG_ERR, __VA_ARGS__)
#define log_warning(...) log_message(LOG_WARNING, __VA_ARGS__)
#define log_info(...) log_message(LOG_INFO, __VA_ARGS__)
#define log_debug(...) log_message(LOG_DEBUG, __VA_ARGS__)

void log_message(int level, const char *format, ...) PRINTF_LIKE(2, 3);

/* The least severe level that is printed; LOG_INFO to begin with. */
void log_set_level(int level);
void log_to_syslog(void);

/* Begins each line on standard error with the time. */
void log_show_times(void);

/* Appends every message to this file as well; NULL ends that. Fails if it cannot be opened now. */
int log_to_file(const char *path);

const char *log_level_name(int level);
