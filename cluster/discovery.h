/* Disks of this volume that turn up where they were not expected.
 *
 * A disk that the cluster knows is followed to its new address. One that it does not know, because
 * it was forgotten or is not in the roster that a recovery took, is read at once, and the writer
 * makes it a retired node. A retired node that sits at the address of a node in service takes that
 * node's place. */
#pragma once

#include "cluster/internal.h"

/* Locked. The label at `site` is that of the node `id`, which is not the one expected there. A
 * node that has not been heard since `asked_ms` is not trusted to be at its own address. Returns
 * whether addresses have changed. */
bool returns_follow_label(struct cluster *cluster, const struct node_address *site,
                          const struct id *id, int64_t asked_ms);

/* Changing. The node whose label has just been read at `site`, which becomes its address. If the
 * cluster has none with that id, it gains a retired one. */
struct node *returns_take_back(struct cluster *cluster, const struct node_address *site,
                               const struct id *id);

/* Changing, and not on a follower. Makes nodes of the unknown disks, and gives retired nodes the
 * places of the nodes whose addresses they have taken. */
void returns_admit(struct cluster *cluster);

/* Locked. Whether some unknown disk is not a node yet. */
bool returns_has_unknown(const struct cluster *cluster);

/* Locked. Whether another node has the same address, and finds a foreign label there. */
bool node_hides_another(const struct cluster *cluster, const struct node *node);
