/* The repair queue at one instant: every cohort, what can be done for it, and each group's pace.
 * The repairer works from it and status reports it, so the two cannot disagree. */
#pragma once

#include "policy/regulator.h"
#include "repair/env.h"
#include "repair/margin.h"
#include "util/lock.h"
#include "util/number_set.h"

enum work {
    WORK_NONE,
    WORK_BLOCKED, /* it lacks fragments, but no live node can take them or it cannot be read */
    WORK_REPAIR,
    WORK_MOVE, /* its group is no longer current */
};

struct backlog_entry {
    uint64_t cohort;
    enum object_class class;
    uint64_t objects, bytes;
    /* On nodes that are up, lost or blank; a silent node's are not yet. In a weighted group, a
     * small disk's count as much as a large one's, since they cost as much of the margin. */
    uint32_t missing;
    struct margin margin;
    enum work work;
};

struct group_backlog {
    const struct group_state *state;
    bool emptying; /* it is not current, and its whole objects are queued to move too */
    struct repair_plan plan;
    struct backlog_entry *entries; /* the most missing first */
    size_t count, capacity;
    uint64_t total_bytes, queued_bytes;
    struct repair_pace pace;
    double credit_bytes;
};

struct backlog {
    struct group_state *states;
    struct group_backlog *groups;
    size_t count;
    struct estimator estimator;
    int64_t now_ms;
};

/* Plans take milliseconds and seldom change. Any thread may use these. */
struct backlog_plans {
    struct mutex mutex;
    struct repair_plan plans[16];
    size_t made;
};

/* Which of the objects that may stay in old groups are queued to move. */
enum move_scope {
    MOVE_WHAT_IS_DUE, /* those that need repair, and those whose space is needed */
    MOVE_ALL,
};

int backlog_take(const struct repair_env *env, struct backlog_plans *plans, enum move_scope scope,
                 struct backlog **out, struct error *err);
void backlog_free(struct backlog *backlog);

/* Adds the ids of the files' objects that have too few fragments, whichever nodes return. */
int backlog_lost_objects(const struct repair_env *env, struct number_set *out, struct error *err);

/* Stores each group's credit and pace, from which the next backlog goes on. */
int backlog_save(const struct repair_env *env, const struct backlog *backlog);

/* How long until the group has earned `bytes` of repair; INT64_MAX for never. */
int64_t backlog_wait_ms(const struct group_backlog *group, uint64_t bytes);

static inline bool backlog_is_queued(const struct backlog_entry *entry)
{
    return entry->work == WORK_REPAIR || entry->work == WORK_MOVE;
}
