/* The end of a staged copy whose object is on the nodes.
 *
 * Until a commit names an object, only this state directory knows it. A writer that takes the
 * volume over finds an orphan, and deletes it. A power cut can also take that commit from nodes
 * that have not synced it. So the copy stays until a commit that names it has settled. */
#pragma once

#include "staging/internal.h"

/* Retires the copies whose objects have settled and are in a commit that has settled. An object
 * that the nodes are known to have lost is uploaded again instead. */
void release_published(struct staging *staging);

/* Raises EVENT_STAGING_FULL, for a commit ahead of commit_interval, when too many copies wait. */
int64_t release_step(void *context, const struct cancel *stop);
