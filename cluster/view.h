/* Copies of the cluster's state, for those outside and for arithmetic on groups. */
#pragma once

#include "cluster/counting.h"
#include "cluster/internal.h"

/* Requires the mutex. The group need not be in the cluster. Free it with cluster_groups_free(). */
struct group_state *group_describe(const struct group *group);
