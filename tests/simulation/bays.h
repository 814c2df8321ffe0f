/* The places for the nodes' disks, and sets of them. */
#pragma once

#include "tests/support/fake/network.h"

#define BAYS_MAX 400
#define NODE_BYTES (256 * MIB)

/* A place for a disk on a host, with an address. */
struct bay {
    struct fake_node *node;
    size_t host;
    uint64_t bytes;              /* of any disk that it gets */
    struct node_disk *disk;      /* its own; the node shows another during some faults */
    struct node_disk *uncovered; /* the mount point, on the root filesystem */
    bool troubled;               /* by a fault, which no other may disturb */
    bool shows_clone;
    bool dead; /* it is down for good */
};

struct bays {
    struct bay *items[BAYS_MAX];
    size_t count;
};

void bays_add(struct bays *bays, struct bay *bay);
struct bay *bays_take_any(struct bays *bays);

struct bays bays_untroubled(void);

/* Of those: one, a few, a host's, or all. */
struct bays bays_draw(void);

/* Brackets a passing fault. The first drops those that another fault has taken meanwhile, and does
 * nothing but return false if none is left. */
bool bays_begin_trouble(struct bays *bays, const char *words);
void bays_end_trouble(const struct bays *bays);

/* As in a list of nodes, with its tags. */
const char *bay_line(const struct bay *bay);
