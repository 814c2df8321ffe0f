/* Compaction: the live bytes of sparse or small objects are copied into a new object, which takes
 * over as repair/replacement.h says. The old objects are then dead, and the next commit turns them
 * into garbage.
 *
 * A lost object cannot be repaired, but the code is systematic, so all that files still use of it
 * may read. Only a compaction gives those bytes their redundancy back. */
#pragma once

#include "repair/replacement.h"
#include "util/number_set.h"

struct compaction {
    struct replacements *waiting;
    unsigned percent;        /* objects that are at most this live */
    uint64_t min_dead_bytes; /* if a batch of them frees this much */
    size_t min_small;        /* and small ones, if a batch has this many; 0 for none */
    struct number_set lost;  /* and then these, however full; the caller frees it */
    struct table unreadable; /* ids to leave alone; the caller frees it */

    uint64_t taken;   /* objects that were copied, wholly or in part, or found unreadable */
    uint64_t emptied; /* objects whose copies have taken over */
    size_t lost_done; /* of `lost`, from its start */
    bool postponed;   /* the last batch left objects alone because a copy would be less safe */
};

/* Copies at most one object's worth of live bytes. */
int compact_batch(const struct repair_env *env, struct compaction *compaction,
                  const struct cancel *cancel, struct error *err);

/* Lets the copies take over that have waited for settle_time. With `wait`, that is all of them. */
int compact_conclude(const struct repair_env *env, struct compaction *compaction, bool wait,
                     struct job *job, struct error *err);
