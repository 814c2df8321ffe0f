/* liquidnode --undelete: makes a directory show what it showed at an earlier time.
 *
 * It is itself a change like a client's: what it takes away is kept. So it can be undone, and after
 * a crash it can be run again. A server may be running meanwhile. */
#pragma once

#include "util/error.h"

struct undelete_result {
    uint64_t restored, moved_aside; /* files */
};

/* Refuses a time from which files may be missing, unless `force`. */
int undelete(const char *directory, int64_t wall_ms, bool force, struct undelete_result *out,
             struct error *err);
