/* A progress bar on standard error, drawn only if that is a terminal. One per process. */
#pragma once

#include "util/base.h"

/* Cheap enough to call often. A `total` of 0 means that it is not known. */
void progress_show(const char *label, uint64_t done, uint64_t total);

/* Erases the bar; call it before printing anything else. */
void progress_clear(void);
