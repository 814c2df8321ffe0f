/* The roster as bytes; liquidfs-format(5) describes them. */
#pragma once

#include "cluster/cluster.h"
#include "meta/nodes.h"
#include "policy/layout.h"

#define ROSTER_MAX_NODES (4 * SLOTS_MAX)
#define ROSTER_MAX_NUMBER (UINT32_MAX - 1)

/* What each new code follows from, and the last numbers that were given out. */
struct roster_header {
    struct shape shape;
    uint32_t last_node, last_group; /* numbers are never reused */
};

/* Nodes and groups are in the order of their numbers. Nodes have no health, and their addresses
 * lack the tags that name files. It owns all that it points to. */
struct roster {
    struct roster_header header;
    struct meta_node *nodes;
    struct meta_group *groups;
    size_t node_count, group_count;
};

/* The header alone. What is to be survived comes last, and only if the volume has been told. */
void roster_header_encode(const struct roster_header *header, struct buffer *out);
struct roster_header roster_header_decode(struct cursor *cursor);

void roster_encode(const struct roster *roster, struct buffer *out);

/* The bytes are untrusted. On success every code is usable, every slot names a node,
 * and exactly one group of CLASS_DATA is current. Otherwise gives -EBADMSG, or -EPROTONOSUPPORT
 * for a newer format, and leaves nothing to free. */
int roster_decode(const struct buffer *bytes, struct roster *out, struct error *err);
void roster_free(struct roster *roster);
