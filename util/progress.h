/* A line of progress on standard error, drawn only if that is a terminal. One per process. A thread
 * keeps its clock going, so that a step which reports nothing does not look like a hang.
 *
 * Locking: any thread may call. */
#pragma once

#include "util/base.h"

/* Cheap enough to call often. A `total` of 0 means that it is not known. */
void progress_show(const char *label, uint64_t done, uint64_t total);

/* For work that is usually quick: it shows only once it has taken a second. */
void progress_expect(const char *label);

/* Ends it and erases the line; call it before printing anything else. */
void progress_clear(void);

/* Between these two the terminal is the caller's, who must not report progress meanwhile. */
void progress_suspend(void);
void progress_resume(void);
