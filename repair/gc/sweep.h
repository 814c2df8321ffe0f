/* Deleting from the nodes the garbage that a settled commit has left behind. */
#pragma once

#include "repair/env.h"

struct collection {
    uint64_t compacted_objects, deleted_objects, freed_bytes;
};

struct sweep {
    struct collection *tally; /* added to */
    uint64_t era;             /* the latest that has settled, or 0 */
    bool settling;            /* more garbage may go after settle_time */
    bool left_orphans;        /* a node that was down or refused keeps some fragments */
};

int sweep_garbage(const struct repair_env *env, struct sweep *sweep, struct job *job,
                  struct error *err);
