/* Debug messages that bracket a piece of work, so that a log shows what was under way at any
 * instant. `id` is the object's, or 0. */
#pragma once

#include <inttypes.h>

#include "util/log.h"

static inline void trace_begin(const char *work, uint64_t id)
{
    log_debug("%s %" PRIu64 " begins", work, id);
}

/* Returns `rc`. */
static inline int trace_end(const char *work, uint64_t id, int rc)
{
    log_debug("%s %" PRIu64 " %s", work, id, rc < 0 ? "fails" : "ends");
    return rc;
}
