/* When a copy is safe enough to take the place of a stored object. */
#pragma once

#include "state/shared.h"
#include "util/slots.h"

struct cluster;

/* The fewest fragments that a copy under `code` needs. It must survive as many losses as the
 * original, or else, where that code cannot, lack no more fragments. The original's fragments on
 * nodes that are away count, since those nodes may return.
 *
 * Gives -ENOENT if the object is gone. Makes no request. */
int safety_min_fragments(struct cluster *cluster, uint64_t original, const struct code *code,
                         uint32_t *out);

/* The same rule in disks, for a copy in that group that lacks `missing`. It asks more than the
 * count of fragments does only where nodes share disks. An object that is gone passes. */
bool safety_holds_in_disks(struct cluster *cluster, uint64_t original, uint32_t group,
                           const struct slots *missing);
