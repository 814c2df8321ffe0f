/* Which object the repairer takes next. */
#pragma once

#include "repair/task.h"
#include "util/table.h"

/* Objects that failed, and wait ever longer for another try, so that they hold up no others.
 * All zeros is an empty set. */
struct deferrals {
    struct table objects;
    bool forever;               /* no second try */
    struct replacements *moves; /* objects whose copies wait here are passed over too */
};

void deferrals_add(struct deferrals *deferrals, uint64_t object, int64_t now_ms);
void deferrals_remove(struct deferrals *deferrals, uint64_t object);
void deferrals_clear(struct deferrals *deferrals);

/* The nodes have changed, so every object gets another try soon. */
void deferrals_shorten(struct deferrals *deferrals, int64_t now_ms);

struct next_task {
    struct repair_task task;     /* WORK_NONE if nothing is due */
    struct group_backlog *group; /* whose credit it spends, or NULL */
    bool urgent;
    bool passed_over; /* an object that would be due is deferred */
    int64_t wait_ms;  /* until something may be due */
};

/* What is due at each group's pace. */
int schedule_repair(const struct repair_env *env, struct backlog *backlog,
                    const struct deferrals *deferrals, struct next_task *out);

/* The first `limit` objects, due or not: the metadata's, the corrupt, then the thinnest margins.
 * The caller frees them, after a failure too. */
int schedule_all(const struct repair_env *env, const struct backlog *backlog,
                 const struct deferrals *deferrals, size_t limit, struct repair_task **out,
                 size_t *count);

/* The object that was verified longest ago, if it is time. Sets only the object and `wait_ms`,
 * which is 0 if it is due. */
int schedule_scrub(const struct repair_env *env, const struct deferrals *deferrals, int64_t now_ms,
                   struct next_task *out);
