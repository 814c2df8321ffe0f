/* A slot's old holders: those that do not hold it, but have some of its fragments.
 *
 * A node becomes one by being replaced, or by showing such fragments in a listing, and stops being
 * one when a listing shows none or it is forgotten. All of them are read. They are needed while the
 * slot's own node lacks something, and after that until the change has settled on the nodes.
 *
 * The lists change only under both locks. */
#pragma once

#include "cluster/internal.h"

bool slot_has_old_holder(const struct slot *slot, const struct node *node);

/* Requires the mutex. The most recent old holder that is up, or NULL. */
struct node *slot_old_holder_up(const struct slot *slot);

/* Requires change_begin(). Each returns whether the list has changed. */
bool slot_add_old_holder(struct slot *slot, struct node *node);
bool slot_remove_old_holder(struct slot *slot, const struct node *node);

/* Requires change_begin(), and that the slot has the record's node. A record names an old holder
 * while one is needed. Returns whether the slot's need has changed. */
bool slot_take_record(const struct cluster *cluster, struct slot *slot,
                      const struct meta_slot *record);

/* Requires change_begin(). The node is no slot's old holder any more. */
void holders_forget(struct cluster *cluster, const struct node *node);

/* Requires change_begin(). `successor` takes the slots and the role of `node`, which retires.
 * Unless it is `readable`, it does not become an old holder. */
void slots_hand_over(struct cluster *cluster, struct node *node, struct node *successor,
                     bool readable);

void group_free(struct group *group);

/* Makes the node an old holder of exactly the slots that its listing showed. Slots that
 * have changed hands since the cluster's `version` lose none. */
int holders_learn(struct cluster *cluster, struct node *node, const struct meta_listing *listing,
                  uint64_t version);

/* Requires `membership` alone. Decides which slots need their old holders. */
int holders_review(struct cluster *cluster);

/* Requires change_begin(). No slot may need the node any more, but the commit on the nodes still
 * does. */
void node_keep_until_settled(struct cluster *cluster, struct node *node);

/* Requires the mutex. The present roster has settled, with all that was uploaded before then. */
void holders_release_settled(struct cluster *cluster, int64_t settled_until_ms);

/* A group's record has room for one old holder in a slot; a note in the database has them all.
 * Encoding requires either lock. */
#define HOLDERS_NOTE "cluster.formers"
void holders_encode(const struct cluster *cluster, struct buffer *note);
int holders_load(struct cluster *cluster);
