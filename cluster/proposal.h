/* What a change to the wide group would lead to, before it is made.
 *
 * Call these between membership_begin() and membership_end(), or for a volume without nodes. */
#pragma once

#include "cluster/provision.h"
#include "policy/layout.h"
#include "util/table.h"

/* The next wide group has the present members less the leavers, in their order. Each candidate
 * takes the place that it `replaces`, or else a new one at the end. */
struct proposal {
    struct shape shape;
    struct code code;
    struct table leavers; /* peers, by number */
    uint32_t *slots;      /* how many each of those members holds; NULL for one each */
    struct buffer report; /* from proposal_weigh(): rows as weights_describe() gives them */
};

struct object_tally {
    uint64_t objects, bytes;
};

struct proposal_forecast {
    struct error shortage; /* its code is not 0 if too few of the nodes are up to take objects */
    struct space_forecast space;
    struct sharing sharing, counted; /* as in struct group_state */
    uint32_t node_count, nodes_down;
    bool weighted, unchanged;
    const char *crowded;      /* the location of a node on the disk that has most of them */
    uint32_t survived_before; /* the disks that the present group may lose */

    /* Of the objects that would be in old groups: those that move at once, and the rest. */
    struct object_tally moving, staying;
    uint64_t rebuilt_bytes; /* of the fragments that replaced nodes hold */
};

/* The shape, the code and the slots of today, and no leavers. */
struct proposal proposal_unchanged(struct cluster *cluster);
void proposal_free(struct proposal *proposal);

/* How many members are not among the leavers. */
size_t proposal_count_staying(const struct proposal *proposal, struct cluster *cluster);

/* Gives each of `count` members one slot, and the code of layout_code(). */
int proposal_set_code(struct proposal *proposal, size_t count, uint64_t k, struct error *err);

/* Finds the code and the slots for shape.survive, by the members' sizes. Today's stay if they are
 * about as good. After a failure the proposal is as it was. */
int proposal_weigh(struct proposal *proposal, const struct provision *provision, struct error *err);

void proposal_forecast(const struct proposal *proposal, const struct provision *provision,
                       struct proposal_forecast *out);

/* The rest is for cluster/ alone. Requires the mutex. The node of each slot, to be freed, given the
 * node for each candidate that takes a new place. */
struct node;
struct node **proposal_slot_nodes(const struct proposal *proposal, struct cluster *cluster,
                                  struct node *const *added, size_t added_count);
