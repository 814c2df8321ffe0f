/* Allocation that does not fail. Memory use is bounded by settings and a crash loses nothing that
 * was promised, so running out ends the process. Check untrusted sizes before asking for them. */
#pragma once

#include <stdlib.h>

#include "util/base.h"

#define NEVER_NULL __attribute__((returns_nonnull))

void *xmalloc(size_t bytes) NEVER_NULL;
void *xcalloc(size_t count, size_t each_bytes) NEVER_NULL;
void *xreallocarray(void *old, size_t count, size_t each_bytes) NEVER_NULL;
void *xmemdup(const void *data, size_t bytes) NEVER_NULL;
char *xstrdup(const char *text) NEVER_NULL;
char *xasprintf(const char *format, ...) PRINTF_LIKE(1, 2) NEVER_NULL;

/* Returns `array`, moved if need be so that it has room for `count` elements. */
void *xgrow(void *array, size_t *capacity, size_t count, size_t each_bytes);
