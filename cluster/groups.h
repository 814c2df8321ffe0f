/* Which node holds which slot: new groups, spares, and the end of what is no longer needed. */
#pragma once

#include "cluster/internal.h"

/* Requires change_begin(). Makes a group of these nodes the wide one, and gives every node its
 * role. */
void groups_set_wide(struct cluster *cluster, const struct code *code, struct node *const *nodes);

/* Requires either lock. Whether it has that code, and gives each node as many slots as `nodes`. */
bool group_matches(const struct group *group, const struct code *code, struct node *const *nodes);

/* Both require `commands`. As cluster_regroup() and cluster_tidy(). */
int groups_set_narrow(struct cluster *cluster, struct error *err);
int groups_tidy(struct cluster *cluster);

/* A mount's options may have turned size classes on or off. */
void groups_follow_setting(struct cluster *cluster);
