/* How much room the nodes have.
 *
 * A node tells its free space at each probe. What it has been given since then, and what repairs
 * and moves will still bring it, follows from the records.
 *
 * The node with the least room for each of its slots sets the capacity. But a disk that other files
 * have filled is at fault, like one that is down: writes go on without a few of those, and repair
 * makes up for it later. */
#pragma once

#include "cluster/internal.h"

/* Requires `membership` alone. What each of cluster->nodes is sure to hold by the records, which
 * leaves out uploads that are under way; to be freed. */
uint64_t *space_held(struct cluster *cluster);

/* Requires the mutex. The `measured_bytes` that go with the facts that a probe has brought.
 * `held_bytes` and `deletions` are what space_held() and cluster->deletions said before it began.
 */
uint64_t space_measured(const struct cluster *cluster, const struct node *node,
                        const struct node_facts *facts, uint64_t held_bytes, uint64_t deletions);

/* Requires the mutex. What the volume has and may still get on each of these nodes, or 0 where that
 * is unknown. Nodes on one filesystem share it evenly, unless their size= tags say otherwise. */
void space_node_sizes(struct node *const *nodes, size_t count, uint64_t *sizes);

/* For a new wide group, which need not be in the cluster yet, nor its nodes. */
struct space_forecast space_forecast(struct cluster *cluster, const struct group *group);
