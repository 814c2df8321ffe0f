/* A slot's former nodes: those that do not hold it, but have some of its fragments.
 *
 * A node becomes one by being replaced, or by showing such fragments in a listing, and stops being
 * one when a listing shows none or it is forgotten. All of them are read. They are needed while the
 * slot's own node lacks something, and after that until the change has settled on the nodes.
 *
 * The lists change only under both meta_lock() and the cluster's mutex. */
#pragma once

#include "cluster/internal.h"

bool slot_has_former(const struct slot *slot, const struct node *node);

/* Locked. The most recent former node that is up, or NULL. */
struct node *slot_former_up(const struct slot *slot);

/* Changing. Each returns whether the list has changed. */
bool slot_add_former(struct slot *slot, struct node *node);
bool slot_remove_former(struct slot *slot, const struct node *node);

/* Changing, once the slot has the record's node. A record names a former node while one is needed.
 * Returns whether the slot's need has changed. */
bool slot_take_record(const struct cluster *cluster, struct slot *slot,
                      const struct meta_slot *record);

/* Changing. The node is no slot's former node any more. */
void formers_forget(struct cluster *cluster, const struct node *node);

void group_free(struct group *group);

/* Not locked. Makes the node a former one of exactly the slots that its listing showed. Slots that
 * have changed hands since the cluster's `version` lose none. */
int formers_learn(struct cluster *cluster, struct node *node, const struct meta_listing *listing,
                  uint64_t version);

/* Under meta_lock() alone. Decides which slots need their former nodes. */
int formers_review(struct cluster *cluster);

/* Changing. No slot may need the node any more, but the commit on the nodes still does. */
void node_keep_until_settled(struct cluster *cluster, struct node *node);

/* A group's record has room for one former node in a slot; a note in the database has them all.
 * Under meta_lock() alone. */
int formers_save(struct cluster *cluster);
int formers_load(struct cluster *cluster);
