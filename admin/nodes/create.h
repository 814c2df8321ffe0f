/* The first nodes of a new volume. */
#pragma once

#include "cluster/cluster.h"
#include "policy/layout.h"
#include "volume/parts.h"
#include "volume/volume.h"

struct first_nodes {
    const struct address_list *addresses;
    struct shape shape;
    struct code code; /* unless the shape has losses to survive */

    /* Only the volume learns of the nodes, which stay untouched. It is left unfinished. */
    bool dry_run;

    /* If set, it receives rows on the space that the layout gives, or that a better one would. */
    struct buffer *report;

    /* If set, volumes on the nodes are erased, and this is told of each before. `volume` is NULL
     * for remains without a label. */
    void (*erasing)(const struct id *volume, size_t nodes);
};

/* Labels the nodes, publishes the first commit and finishes the volume. After a failure the nodes
 * are as they were, unless erasing had begun. */
int nodes_create(struct volume *volume, const struct first_nodes *first, struct job *job,
                 struct error *err);
