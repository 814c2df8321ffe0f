/* How much room the nodes have.
 *
 * A node tells its free space at each probe. What it has been given since then, and what repairs
 * and moves will still bring it, follows from the records.
 *
 * The smallest node sets the capacity. But a disk that other files have filled is at fault, like
 * one that is down: writes go on without a few of those, and repair makes up for it later. */
#pragma once

#include "cluster/internal.h"

/* Requires `membership` alone. What each of cluster->nodes holds by the records; to be freed. */
uint64_t *space_held(struct cluster *cluster);

/* For a wide group of these nodes, which need not be in the cluster yet. */
struct space_forecast space_forecast(struct cluster *cluster, const struct code *code,
                                     struct node *const *nodes);
