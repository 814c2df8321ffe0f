/* How far the rebuild is: all of repair's work since its queue was last empty.
 *
 * Locking: any thread may call. */
#pragma once

#include "repair/backlog.h"

struct rebuild_progress {
    uint64_t total_bytes, left_bytes; /* of objects; both are 0 if there is no rebuild */
    double bytes_per_second;          /* as measured; 0 until some of it is done */
};

struct rebuild_meter {
    struct mutex mutex;
    struct rebuild_progress progress;
    int64_t began_ms;    /* of the measurement */
    uint64_t done_bytes; /* since it began */
};

/* Goes on from what was saved. */
void rebuild_meter_init(struct rebuild_meter *meter, const struct repair_env *env);
void rebuild_meter_destroy(struct rebuild_meter *meter);
void rebuild_meter_note(struct rebuild_meter *meter, const struct repair_env *env,
                        const struct backlog *backlog);

/* The pace is about to change, so it is measured anew. */
void rebuild_meter_restart(struct rebuild_meter *meter);
struct rebuild_progress rebuild_meter_read(struct rebuild_meter *meter);
void rebuild_meter_save(struct rebuild_meter *meter, const struct repair_env *env);
