/* Asking the nodes whether they have the fragments that the records expect, without reading them.
 * It costs one small request for each fragment. */
#pragma once

#include "state/shared.h"

struct cluster;

struct presence {
    struct meta_object object;

    /* Set by presence_ask(): */
    struct code code;    /* all zeros if the object's group is gone */
    struct slots shown;  /* there, and of the right size */
    struct slots denied; /* the node answered, and does not have it so */
};

/* All zeros is an empty list. The owner frees `items`. */
struct presence_list {
    struct presence *items;
    size_t count, capacity;
};

void presence_add(struct presence_list *list, const struct meta_object *object);

/* Nodes in trouble are asked only about objects for which the others do not suffice. A node that
 * denies a fragment is listed soon, which corrects the records. */
void presence_ask(struct cluster *cluster, struct presence_list *list, int64_t timeout_ms,
                  const struct cancel *cancel);

/* Whether enough fragments were shown to decode the object. */
bool presence_suffices(const struct presence *presence);

/* Whether they were not, and a node that answers is to blame, not only those that are away. */
bool presence_is_lost(const struct presence *presence);

/* Has every node listed soon, since the records may be wrong about all of them. */
void presence_doubt_all(struct cluster *cluster);
