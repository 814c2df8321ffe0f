/* Finding and changing the nodes and groups in memory. */
#pragma once

#include "cluster/internal.h"

int node_address_new(struct cluster *cluster, const char *line, const struct node_address **out,
                     struct error *err);

/* These require either lock. A lookup gives NULL if there is none. */
struct node *node_by_number(const struct cluster *cluster, uint32_t number);
struct node *node_by_id(const struct cluster *cluster, const struct id *id);
struct group *group_by_number(const struct cluster *cluster, uint32_t number);
struct group *wide_group(const struct cluster *cluster);

/* The node of each slot; to be freed. */
struct node **group_nodes(const struct group *group);

/* From *slot = 0 on, gives the path of each fragment of that object that the node should have, and
 * then false. */
bool group_fragment_on(const struct group *group, const struct node *node, const struct id *name,
                       const struct slots *missing, uint32_t *slot, char path[FRAGMENT_PATH_MAX]);

/* The most slots that any node holds in one group. */
uint32_t most_slots_on_a_node(const struct cluster *cluster);

/* The nodes that hold a slot or that one needs, keyed by number. */
struct table nodes_needed(const struct cluster *cluster);

/* These require the mutex. */
void node_move(struct cluster *cluster, struct node *node, const struct node_address *address);
void roster_touch(struct cluster *cluster);

/* Fills in each slot's domain, and returns how many there are. */
uint32_t group_domains(const struct group *group, uint32_t *domains);

/* That many nodes were found to have failed since the last one did. */
void history_add(struct cluster *cluster, uint32_t failures);

/* These require change_begin(). */
struct node *node_add(struct cluster *cluster, uint32_t number, const struct id *id,
                      enum node_role role, const struct node_address *address);
struct group *group_add(struct cluster *cluster, uint32_t number, enum object_class class,
                        const struct code *code);
void node_set_role(struct cluster *cluster, struct node *node, enum node_role role);
void group_set_current(struct cluster *cluster, struct group *group, bool current);

static inline bool node_is_forgotten(const struct cluster *cluster, const struct node *node)
{
    return node_by_number(cluster, node->number) != node;
}

static inline bool node_holds_slots(const struct node *node)
{
    return node->role == ROLE_MEMBER || node->role == ROLE_LEAVING;
}

static inline bool node_lacks_only_label(const struct node *node)
{
    return node->remains == REMAINS_DIRECTORY &&
           (node->trouble == TROUBLE_BLANK || node->trouble == TROUBLE_FOREIGN);
}

static inline bool node_awaits_listing(const struct node *node)
{
    return node->listings_wanted != node->listings_done;
}
