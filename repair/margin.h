/* How safe an object is right now, counting only the fragments that can be reached. */
#pragma once

#include "cluster/cluster.h"

struct margin {
    uint32_t available; /* fragments on nodes that are up and refuse none */
    uint32_t nodes;     /* further losses that it is sure to survive; see sharing_counts_disks() */
    uint32_t domains;   /* the same in whole failure domains */
    bool readable;
    bool reachable; /* readable, or likely to be with what replaced nodes still hold */
    bool withheld;  /* reachable only with nodes that refuse to serve some fragments */
    bool lost;      /* not reachable even if every silent node returns */
};

struct margin margin_of(const struct group_state *group, const struct slots *missing);

/* Former nodes have nothing that was stored after their time. Returns the highest object id for
 * which they leave the margin reachable, and gives the margin of the objects above that. */
uint64_t margin_reach(const struct group_state *group, const struct slots *missing,
                      struct margin *beyond);
