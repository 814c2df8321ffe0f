/* Nodes that answer probes and list their fragments, but refuse to serve them.
 *
 * A refusal says nothing of the bytes, so the fragment does not go on record as missing. The node
 * remembers a few of the objects that it refused, and is asked for those again until it serves
 * them or they no longer matter. Nobody knows which other fragments it would refuse, so until then
 * margins count none of them. Reads and repairs still try them all. */
#pragma once

#include "cluster/internal.h"

/* Requires the mutex. The node answered a request for its fragment of that object with an error. */
void refusals_note(struct cluster *cluster, struct node *node, uint64_t object, enum refusal cause,
                   const char *reason);

/* Asks for those fragments again if that is due. Returns when to call next. */
int64_t refusals_step(struct cluster *cluster, const struct cancel *cancel);
