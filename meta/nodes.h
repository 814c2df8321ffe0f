/* Nodes and placement groups. meta/meta.h has the common rules. Numbers start at 1. */
#pragma once

#include "meta/objects.h"

struct meta_node {
    uint32_t number;
    struct id id;
    const char *address; /* with its tags */
    uint32_t role;
    const void *health; /* the caller's own record */
    size_t health_bytes;
};

struct meta_slot {
    uint32_t node;
    uint32_t former_node; /* which may still hold fragments; 0 for none */
};

struct meta_group {
    uint32_t number;
    enum object_class class; /* CLASS_DATA groups take log objects too */
    bool current;            /* new objects may go there */
    uint32_t codec, n, k;
    const struct meta_slot *slots;
};

/* Pointers in what a visitor is given last only for its call. */
typedef int meta_node_fn(void *context, const struct meta_node *node);
typedef int meta_group_fn(void *context, const struct meta_group *group);

int meta_node_put(struct meta *meta, const struct meta_node *node);
int meta_node_delete(struct meta *meta, uint32_t number);
int meta_nodes(struct meta *meta, meta_node_fn *visit, void *context);

int meta_group_put(struct meta *meta, const struct meta_group *group);

/* -EBUSY while an object or the garbage refers to it. */
int meta_group_delete(struct meta *meta, uint32_t number);

/* The packed bytes of the group's largest object. It reads all their rows. */
int meta_group_largest(struct meta *meta, uint32_t number, uint64_t *bytes);
int meta_groups(struct meta *meta, meta_group_fn *visit, void *context);

/* All that is on the nodes at one instant: the cohorts, and then the garbage. Each entry of that
 * has no name, and sums the bytes of all with the same group or node, and the same `uploading`. */
typedef int meta_garbage_fn(void *context, const struct garbage *sum);
int meta_stored_sums(struct meta *meta, meta_cohort_fn *cohort, meta_garbage_fn *garbage,
                     void *context);

struct meta_note {
    const char *key;
    struct buffer value;
};

struct meta_cluster_change {
    struct meta_node *nodes;
    struct meta_group *groups;
    struct slots *emptied; /* for each of those groups, as by meta_slot_emptied() */
    struct meta_note *notes;
    size_t node_count, group_count, note_count;
    struct features features; /* that it uses */
};

/* Puts all of it in one transaction. */
int meta_cluster_save(struct meta *meta, const struct meta_cluster_change *change);

/* After meta_listing_apply(), for a slot that the node does not hold: whether it has fragments of
 * that slot all the same. If so, gives the highest id among their objects, the log's left aside. */
bool meta_listing_shows_slot(const struct meta_listing *listing, uint32_t group, uint32_t slot,
                             uint64_t *newest_object);
