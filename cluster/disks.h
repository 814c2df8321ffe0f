/* Which filesystem each node is on. When a disk is not mounted, its mount point is an empty
 * directory of another one, which must not pass for a new disk or for the node's failure domain. */
#pragma once

#include "cluster/internal.h"

/* After a probe of every node: notes what the nodes that are up share their filesystems
 * with, and corrects the failure domains of directories whose disks were mounted late. */
void disks_review(struct cluster *cluster);

/* After loading. Judges the nodes whose records do not say by the facts that were stored. */
void disks_infer(struct cluster *cluster);

/* Requires the mutex. The disk of each slot; to be freed. Nodes are on one disk if they share a
 * filesystem or a device, and it has the number of the first of their slots. */
uint32_t *group_disks(const struct group *group);
