/* Compaction: the live bytes of sparse or small objects go back through the staging area. The old
 * objects are then dead, and the next commit turns them into garbage. */
#pragma once

#include "util/table.h"
#include "volume/volume.h"

struct compaction {
    unsigned percent;        /* objects that are at most this live */
    uint64_t min_dead_bytes; /* if a batch of them frees this much */
    size_t min_small;        /* and small ones, if a batch has this many; 0 for none */
    struct table unreadable; /* ids to leave alone; the caller frees it */
};

/* Compacts at most one object's worth of live bytes, and adds to `count` the objects emptied. */
int compact_batch(struct volume *volume, struct compaction *compaction, uint64_t *count,
                  const struct cancel *cancel, struct error *err);
