/* How many disks a change of the nodes leaves the volume able to lose. Where nodes share disks,
 * more nodes can mean fewer: six new ones in empty mount points are all on the root's. */
#pragma once

#include "admin/nodes/command.h"

/* What the code survives on these nodes, one for each slot. They need not be in the cluster yet. */
struct sharing survival_of(struct cluster *cluster, const struct code *code,
                           struct node *const *nodes);

/* Unless it is forced, refuses a wide group that survives fewer disks than the present one because
 * its nodes share them. If the user `asks_for_less`, it refuses only one that survives none. */
int survival_check(struct command *command, const struct code *code, struct node *const *nodes,
                   bool asks_for_less, struct error *err);
