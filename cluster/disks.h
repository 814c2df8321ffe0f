/* Which filesystem each node is on. When a disk is not mounted, its mount point is an empty
 * directory of another one, which must not pass for a new disk or for the node's failure domain. */
#pragma once

#include "cluster/internal.h"

/* Not locked. After a probe of every node: notes what the nodes that are up share their filesystems
 * with, and corrects the failure domains of directories whose disks were mounted late. */
void disks_review(struct cluster *cluster);

/* After loading. Judges the nodes whose records do not say by the facts that were stored. */
void disks_infer(struct cluster *cluster);

/* "the root filesystem" or "the filesystem of VOLUME", if the facts show that; otherwise NULL. */
const char *disk_system_name(const struct cluster *cluster, const struct node_facts *facts);

/* Locked. How the node was housed; or most nodes are, if it is NULL or has never been seen. */
struct housing disk_housing(const struct cluster *cluster, const struct node *node);
