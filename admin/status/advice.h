/* What status says of the nodes that are in trouble. Each call appends whole sentences, or nothing.
 *
 * Trouble is often temporary, and advice is followed to the letter. So the harmless remedy comes
 * first, and one that gives up a disk names the condition for it. */
#pragma once

#include "admin/status/status.h"

/* Which nodes are missing or refuse, and why. Each sentence begins with a space. */
void advice_describe_nodes(const struct volume_status *status, struct buffer *text);

/* What to do about them. Each sentence ends with a space. `target` names the volume to a shell. */
void advice_mend_nodes(const struct volume_status *status, const char *target, struct buffer *text);
