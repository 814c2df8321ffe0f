/* What a change to the wide group would lead to, before it is made. */
#pragma once

#include "cluster/provision.h"
#include "policy/layout.h"
#include "util/table.h"

/* The next wide group has the present members less the leavers. Each candidate takes the place that
 * it `replaces`, or else a new one. */
struct proposal {
    struct shape shape;
    struct code code;
    struct table leavers; /* peers, by number */
};

struct proposal_forecast {
    struct error shortage; /* its code is not 0 if too few of the nodes are up to take objects */
    struct space_forecast space;
    struct sharing sharing;
    const char *crowded;      /* the location of a node on the disk that has most of them */
    uint32_t survived_before; /* the disks that the present group may lose */
};

/* The shape and the code of today, and no leavers. */
struct proposal proposal_unchanged(struct cluster *cluster);

/* How many members are not among the leavers. */
size_t proposal_count_staying(const struct proposal *proposal, struct cluster *cluster);

/* Call it between membership_begin() and membership_end(). */
void proposal_forecast(const struct proposal *proposal, const struct provision *provision,
                       struct proposal_forecast *out);
