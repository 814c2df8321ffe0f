/* Time. Deadlines and intervals use the monotonic clock; only timestamps use the wall's. */
#pragma once

#include <pthread.h>
#include <time.h>

#include "util/base.h"

#define SECOND_MS INT64_C(1000)
#define MINUTE_MS (60 * SECOND_MS)
#define HOUR_MS (60 * MINUTE_MS)
#define DAY_MS (24 * HOUR_MS)
#define YEAR_MS (365 * DAY_MS + 6 * HOUR_MS)
#define NO_DEADLINE INT64_MAX

int64_t clock_us(void);
int64_t clock_ms(void);
struct timespec clock_wall(void);
int64_t clock_wall_ms(void);

/* A signal may end it early. */
void clock_sleep_ms(int64_t ms);

/* Makes a condition variable that cond_wait_until() can use. */
void cond_init(pthread_cond_t *cond);

/* Returns false once clock_ms() has reached the deadline. */
bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, int64_t deadline_ms);
