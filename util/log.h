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
