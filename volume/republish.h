/* Keeping a stale VOLUME's tree, where no other writer has published a newer one: the nodes have
 * gone back in time, or a takeover was cut short. */
#pragma once

#include "volume/parts.h"
#include "volume/volume.h"

/* Appends what that costs to `report`. Without `force`, or on a mount, it then fails and changes
 * nothing. On a VOLUME that is not stale it is a sync, so it can be run twice. */
int volume_republish(struct volume *volume, bool force, struct buffer *report, struct job *job,
                     struct error *err);
