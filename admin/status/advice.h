/* What status says of the nodes that are in trouble. Each call appends whole sentences, or nothing.
 *
 * Trouble is often temporary, and advice is followed to the letter. So the harmless remedy comes
 * first, and one that gives up a disk names the condition for it. */
#pragma once

#include "admin/status/status.h"

/* How many nodes are missing, and which refuse. Each sentence begins with a space. */
void advice_describe_nodes(const struct volume_status *status, struct buffer *text);

/* What to do about the nodes with these numbers. Each sentence ends with a space. */
void advice_mend_nodes(const struct volume_status *status, const struct number_set *nodes,
                       struct buffer *text);
