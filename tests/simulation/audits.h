/* Puts a claim of the product to the test at the instant when it is made. An audit runs in a fork
 * of the whole world, so it can destroy machines without a trace in the history. */
#pragma once

#include "tests/simulation/commands.h"
#include "tests/simulation/promises.h"

/* Runs `test` in a fork in which no event goes on, and fails the history if that fails. */
void audit(const char *question, thread_fn *test, void *argument);

/* After a sync that succeeded: would a recovery give its tree? */
void audit_sync(const struct sync_promise *promise, int64_t start_us);

/* After a command that told the health: if it is ok, does all read, and would a recovery work? */
void audit_health(struct site *site, const struct outcome *outcome);
