/* What repair has done. */
#pragma once

#include "util/error.h"

/* In one run. */
struct repair_tally {
    uint64_t repaired, moved, failed; /* objects */
    uint64_t read_bytes, written_bytes;
    struct error failure; /* the last one */
};

/* Over the volume's life. */
struct repair_totals {
    uint64_t objects, read_bytes, written_bytes, scrubbed_bytes;
};
