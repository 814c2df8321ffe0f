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

struct choice {
    struct chore chore;          /* WORK_NONE if nothing is due */
    struct group_backlog *payer; /* whose credit it spends, or NULL */
    bool urgent;
    bool passed_over; /* an object that would be due is deferred */
    int64_t wait_ms;  /* until something may be due */
};

/* What is due at each group's pace. */
int choose_repair(struct repairer *repairer, struct backlog *backlog,
                  const struct deferrals *deferrals, struct choice *out);

/* The first `limit` objects, due or not: the metadata's, the corrupt, then the thinnest margins.
 * The caller frees them, after a failure too. */
int choose_all(struct repairer *repairer, const struct backlog *backlog,
               const struct deferrals *deferrals, size_t limit, struct chore **out, size_t *count);

/* The object that was verified longest ago, if it is time. Sets only the object and `wait_ms`,
 * which is 0 if it is due. */
int choose_scrub(struct repairer *repairer, const struct deferrals *deferrals, int64_t now_ms,
                 struct choice *out);
