/* A node's way from up to suspect to lost, and back.
 *
 * Hard evidence, such as a refused connection, makes a node suspect at once. What load alone could
 * explain only makes reads avoid it until a probe or an I/O test has decided.
 *
 * All of these require the mutex. */
#pragma once

#include "cluster/map.h"

enum node_condition node_condition(const struct node *node);
bool node_is_gone(const struct node *node);

/* What is most wrong with it, in words; empty if nothing. */
const char *node_reason(const struct node *node);

/* With TROUBLE_NONE, the node has shown that it is there. */
void health_set(struct cluster *cluster, struct node *node, enum node_trouble trouble,
                const char *reason);

/* Has the node probed at once, label and all. */
void health_want_probe(struct cluster *cluster, struct node *node);
void health_want_listing(struct cluster *cluster, struct node *node);
void health_note_latency(struct node *node, int64_t latency_us);

/* It was left behind: in reading that fragment, or with a NULL `path` in writing. */
void health_lagged(struct cluster *cluster, struct node *node, const char *path, uint64_t bytes);
void health_cannot_write(struct cluster *cluster, struct node *node, enum refusal cause,
                         const char *reason);

/* Why it takes no writes, by what its disk says or else by what a write has met. */
enum refusal node_write_refusal(const struct node *node);

bool health_transfers_under_way(const struct cluster *cluster);

/* After a probe of every node. */
void health_run_timers(struct cluster *cluster, int64_t now_ms);

/* The silence, from that probe on, after which the next node would be lost. */
int64_t health_next_loss_ms(const struct cluster *cluster);

static inline void node_raise_doubt(struct node *node)
{
    if (node->doubt == DOUBT_NONE)
        node->doubt = DOUBT_RAISED;
}
