/* The read cache's figures. */
#pragma once

#include "util/base.h"

struct cache_status {
    uint64_t memory_bytes, disk_bytes; /* held now */
    uint64_t read_bytes, hit_bytes;    /* read since the volume was opened, and found in memory */
    uint64_t node_read_bytes, disk_read_bytes, read_ahead_bytes; /* fetched */
};
