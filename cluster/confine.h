/* Keeping a recovery that runs on a copy of the nodes away from the originals.
 *
 * A copy's roster still has the originals' addresses. A given node is *displaced* if it lies at an
 * address that the roster does not have: it has moved, has a second name, or is a copy. Unless the
 * first two can be told from the last, the recovery is confined to the nodes that were given. */
#pragma once

#include "state/shared.h"

struct cluster;

struct given_nodes {
    const struct address_list *addresses;
    const struct id *ids; /* by address; none where no label of the volume was found */
};

/* If the given nodes may be a copy, changes the encoded roster so that every other node has an
 * address at which nothing can exist, and counts those in *left_out. The new writer publishes
 * that address, so later mounts and recoveries stay confined too.
 *
 * With `may_write` it may put a small file on the displaced nodes, and deletes it again. */
int cluster_confine(struct cluster *cluster, struct buffer *roster, const struct given_nodes *given,
                    bool may_write, size_t *left_out, struct error *err);

/* Whether the location is such an address. A node there looks blank, but has no disk to replace. */
bool location_is_left_out(const char *location);

/* For a follower that is to become the writer. It has only read so far, so it may have mixed copies
 * with original nodes. Gives -EXDEV if so. It writes as above. */
int cluster_check_unmixed(struct cluster *cluster, const struct buffer *roster, struct error *err);
