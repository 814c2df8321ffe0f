/* A background thread that takes one step at a time and sleeps in between. */
#pragma once

#include "util/cancel.h"
#include "util/os.h"

#define WORKER_IDLE INT64_MAX

struct worker;

/* Returns the milliseconds until the next step, or WORKER_IDLE to sleep until woken. */
typedef int64_t worker_step_fn(void *context, const struct cancel *stop);

/* The first step is taken at once. The thread receives no signals. */
struct worker *worker_start(struct os *os, const char *name, worker_step_fn *step, void *context);

/* Ends the sleep, or the next one if a step is under way. Takes no lock that a step holds. */
void worker_wake(struct worker *worker);

/* Raises `stop` and waits for the thread. Waking stays harmless until worker_free(). */
void worker_stop(struct worker *worker);

/* Stops it if need be. Like the two above, does nothing with NULL. */
void worker_free(struct worker *worker);
