/* The cluster in the database: nodes with their health, groups, and the history of failures. */
#pragma once

#include "cluster/internal.h"

int records_load(struct cluster *cluster, struct error *err);

/* Take both locks; and release them, having written all that is dirty in one transaction. That
 * wakes those who care about what has changed. */
void change_begin(struct cluster *cluster);
int change_end(struct cluster *cluster);

/* The same for what has changed under the mutex alone. */
int records_save(struct cluster *cluster);

/* These require the mutex. A node's has no health yet. The caller frees a group's slots. */
struct meta_node node_record(const struct node *node);
struct meta_group group_record(const struct group *group);

/* These require `membership` alone. Dropping gives -EBUSY while the group is in use. */
int group_drop(struct cluster *cluster, struct group *group);
int node_forget(struct cluster *cluster, struct node *node);
