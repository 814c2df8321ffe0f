/* What the settings and the durability goal mean for one placement group. */
#pragma once

#include "cluster/cluster.h"
#include "policy/layout.h"
#include "policy/plan.h"

/* The group that has the code of new objects, or NULL. */
const struct group_state *goal_main_group(const struct group_state *groups, size_t count);

struct plan_request goal_request(const struct settings *settings, const struct group_state *group);

/* The mean time until a disk fails whose loss alone loses data; infinite if there is none. A plan
 * leaves such a loss out. So does this where all nodes are on one disk, as in a demonstration. */
double goal_fatal_disk_years(const struct settings *settings, const struct group_state *group);

/* The longest timer that the goal allows. */
int64_t goal_lost_after_ms(const struct settings *settings, const struct group_state *group);
