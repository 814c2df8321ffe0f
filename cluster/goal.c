#include "cluster/goal.h"

#include <math.h>

#include "util/os.h"

const struct group_state *goal_main_group(const struct group_state *groups, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (groups[i].current && groups[i].class == CLASS_DATA)
            return &groups[i];
    return NULL;
}

struct plan_request goal_request(const struct settings *settings, const struct group_state *group)
{
    return (struct plan_request){
        .n = group->code.n,
        .k = group->code.k,
        .nodes = group->node_count,
        .extra_symbols = code_extra(&group->code),
        .largest_domain = group->largest_domain,
        .sharing = group->counted,
        .node_life_ms = settings->node_life_ms,
        .goal_years = settings->durability_years,
        .lost_after_ms = settings->lost_after_ms,
    };
}

double goal_fatal_disk_years(const struct settings *settings, const struct group_state *group)
{
    if (group->sharing.fatal == 0 || group->sharing.disks == 1)
        return INFINITY;
    return (double)settings->node_life_ms / YEAR_MS / group->sharing.fatal;
}

int64_t goal_lost_after_ms(const struct settings *settings, const struct group_state *group)
{
    struct plan_request request = goal_request(settings, group);

    request.lost_after_ms = PLAN_CHOOSE_LOST_AFTER;
    return plan_make(&request).lost_after_ms;
}
