/* Disks of this volume that turn up where they were not expected.
 *
 * A disk that the cluster knows is followed to its new address. One that it does not know, because
 * it was forgotten or is not in the roster that a recovery took, is read at once, and the writer
 * makes it a retired node. A retired node that sits at the address of a node in service takes that
 * node's place. */
#pragma once

#include "cluster/internal.h"

/* Requires the mutex. The label at `address` is that of the node `id`, which is not the one
 * expected there. A node that has not been heard since `asked_ms` is not trusted to be at its own
 * address. Returns whether addresses have changed. */
bool discovery_follow_label(struct cluster *cluster, const struct node_address *address,
                            const struct id *id, int64_t asked_ms);

/* Requires change_begin(). The node whose label has just been read at `address`, which becomes its
 * address. If the cluster has none with that id, it gains a retired one. */
struct node *discovery_take_back(struct cluster *cluster, const struct node_address *address,
                                 const struct id *id);

/* Requires change_begin(), and is not for a follower. Makes nodes of the unknown disks, and gives
 * retired nodes the places of the nodes whose addresses they have taken. */
void discovery_admit(struct cluster *cluster);

/* Requires the mutex. Whether some unknown disk is not a node yet. */
bool discovery_has_unknown(const struct cluster *cluster);

/* Requires the mutex. Whether another node has the same address, and finds a foreign label there.
 */
bool node_hides_another(const struct cluster *cluster, const struct node *node);
