/* Placements: the routes to one object's fragments, and what is learnt on them. */
#pragma once

#include "cluster/internal.h"

/* Requires the mutex. Whether enough of its nodes can take a fragment; fails like
 * cluster_place_new(). */
int group_check_writable(const struct group *group, bool tries_full, struct error *err);
