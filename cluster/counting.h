/* What a group's slots amount to in nodes and disks. A node may hold several slots, and a disk
 * several nodes, so no count of slots says what may fail. Pure functions. */
#pragma once

#include "cluster/cluster.h"

/* Whether some node holds several slots. */
static inline bool group_is_weighted(const struct group_state *group)
{
    return group->node_count < group->code.n;
}

/* How many nodes have their first slot in the set. */
uint32_t group_count_nodes(const struct group_state *group, const struct slots *set);

/* How many more of the group's units an object that lacks these fragments is sure to survive. */
uint32_t group_margin(const struct group_state *group, const struct slots *missing);

/* Whether an upload that lacks these counts as stored, and the fewest fragments of one that may. */
bool group_is_stored(const struct group_state *group, const struct slots *missing);
uint32_t group_fewest_fragments(const struct group_state *group);

uint32_t group_most_nodes_in_a_domain(const struct group_state *group);

/* How many of the group's units may be down while most of its nodes answer, as a commit needs. */
uint32_t group_commit_margin(const struct group_state *group);

/* Whether uploads and commits go on while any one failure domain is down. */
bool group_writes_without_a_domain(const struct group_state *group);

/* Whether a whole object survives that, or there is nothing that it should. */
bool group_survives(const struct group_state *group, struct survive survive);

/* Whether objects may stay in an old group, until repair reads them or their space is needed. They
 * may if the volume has losses to survive, the group survives those, and no node of it leaves. */
bool group_may_stay(const struct group_state *old, const struct group_state *current,
                    struct survive survive);
