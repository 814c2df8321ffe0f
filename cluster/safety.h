/* When a copy is safe enough to take the place of a stored object.
 *
 * It must survive as many losses as the original, or else, where its code cannot, have lost no more
 * of its margin. The original's fragments on nodes that are away count, since those nodes may
 * return. The rule is kept in disks, and between groups with a slot to a node in fragments too. */
#pragma once

#include "state/shared.h"
#include "util/slots.h"

struct cluster;

struct safety {
    uint32_t min_fragments; /* that such a copy needs, whichever it lacks */
    bool holds;
};

/* For a copy in that group that lacks `missing`. Gives -ENOENT if the object is gone. Makes no
 * request. */
int safety_of_copy(struct cluster *cluster, uint64_t original, uint32_t group,
                   const struct slots *missing, struct safety *out);
