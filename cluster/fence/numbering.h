/* The numbers by which people know commits.
 *
 * A commit's number is its head's sequence number, and a new writer goes on above all that the
 * nodes show. Two heads can still share one: the first release repeated them after a rollback, and
 * a head on absent nodes cannot be seen. The newest of those keeps the plain number, and each
 * older one counts COMMIT_NUMBER_REPEAT more. Old heads are deleted first, so no number shifts. */
#pragma once

#include "cluster/fence/quorum.h"

#define COMMIT_NUMBER_REPEAT UINT64_C(1000000000)

/* Both take a view that is listed. */
uint64_t commit_number(const struct quorum_view *view, const struct stamp *head);

/* Returns false if no node shows a head with that number. */
bool commit_find(const struct quorum_view *view, uint64_t number, struct stamp *head);
