/* A published commit has settled once the nodes have surely synced it and all that it refers to.
 * Only then may what it replaces be deleted. */
#pragma once

#include "commit/internal.h"

/* A commit was just published. Needs the commit lock. */
void settle_note_commit(struct publisher *publisher);

/* Reads back the commits whose settle_time is over. Returns 0 if all have settled and 1 if one
 * still waits, or fails if too few nodes answer. */
int settle_commits(struct publisher *publisher, const struct cancel *cancel, struct error *err);

/* Tells the cluster once its roster has settled, if a node waits for that to be unplugged. */
void settle_roster(struct publisher *publisher, const struct cancel *cancel);
