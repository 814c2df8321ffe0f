/* The weighted layout: one code, in which a node holds as many slots as its size earns. Pure.
 *
 * A *place* is what the user wants to survive the loss of: a disk, or a failure domain. To survive
 * any f places, no scheme can store more than the total less the f largest. That is the *bound*.
 *
 * For a slot of u bytes, a node gets floor(size / u) slots. A place is cut down to the slots of the
 * (f + 1)th largest, since more would only be parity. n - k covers the f largest places. */
#pragma once

#include "policy/layout.h"
#include "policy/sharing.h"

/* Disks and domains are numbers below the count of nodes. */
struct sized_node {
    const char *name; /* for messages */
    uint64_t bytes;
    uint32_t disk, domain;
};

struct weights {
    struct code code;
    uint32_t *slots; /* how many each node holds; at least one */
    uint64_t slot_bytes, usable_bytes, bound_bytes;
    uint64_t next_place_bytes; /* one more place raises the bound by its size, up to this */

    /* n - k has room for a disk besides a domain, which writes need while that domain is down. */
    bool keeps_write_margin;
};

/* The layout with the fewest slots among those within 2% of the most space. Equal disks get one
 * slot each. If none is possible, the error names the nearest one that is. */
int weights_choose(const struct sized_node *nodes, size_t count, const struct shape *shape,
                   struct weights *out, struct error *err);
void weights_free(struct weights *weights);

/* The node of each slot, to be freed. Nodes take turns, so that a read spreads over all of them.
 * The first slots therefore list the nodes in their order. */
uint32_t *weights_order(const struct weights *weights, size_t count);

/* Appends rows of "  label  text": the space, the bound, what stays unused, and what to buy. */
void weights_describe(const struct weights *weights, const struct sized_node *nodes, size_t count,
                      struct survive survive, struct buffer *out);

/* "disk" or "failure domain", and the option that asks for it. */
const char *survive_noun(struct survive survive);
const char *survive_option(struct survive survive);
