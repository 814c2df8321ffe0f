/* The whole is the longest that the queue has been. So another failure sets the rebuild back by
 * just what must be done again, and lazy repair that never ends does not creep towards 100%. */
#include "repair/progress.h"

#include "state/eventlog.h"

#define NOTE_TOTAL "repair.rebuild_bytes"

void rebuild_meter_init(struct rebuild_meter *meter, const struct repair_env *env)
{
    int64_t total_bytes = 0;

    meta_number_get(env->meta, NOTE_TOTAL, &total_bytes);
    *meter = (struct rebuild_meter){ .progress.total_bytes = (uint64_t)total_bytes };
    mutex_init(&meter->mutex, env->os, RANK_LEAF);
}

void rebuild_meter_destroy(struct rebuild_meter *meter)
{
    mutex_destroy(&meter->mutex);
}

void rebuild_meter_note(struct rebuild_meter *meter, const struct repair_env *env,
                        const struct backlog *backlog)
{
    struct rebuild_progress *progress = &meter->progress;
    int64_t now_ms = os_now_ms(env->os);
    uint64_t left_bytes = 0;

    for (size_t g = 0; g < backlog->count; g++)
        left_bytes += backlog->groups[g].queued_bytes;
    mutex_lock(&meter->mutex);
    if (progress->left_bytes == 0) {
        meter->began_ms = now_ms;
        meter->done_bytes = 0;
    } else if (left_bytes < progress->left_bytes) {
        meter->done_bytes += progress->left_bytes - left_bytes;
    }
    progress->left_bytes = left_bytes;
    progress->total_bytes = left_bytes > 0 ? MAX(progress->total_bytes, left_bytes) : 0;
    progress->bytes_per_second =
        (double)meter->done_bytes * SECOND_MS / (double)MAX(now_ms - meter->began_ms, 1);
    mutex_unlock(&meter->mutex);
}

void rebuild_meter_restart(struct rebuild_meter *meter)
{
    mutex_lock(&meter->mutex);
    meter->progress.left_bytes = 0;
    mutex_unlock(&meter->mutex);
}

struct rebuild_progress rebuild_meter_read(struct rebuild_meter *meter)
{
    struct rebuild_progress progress;

    mutex_lock(&meter->mutex);
    progress = meter->progress;
    mutex_unlock(&meter->mutex);
    return progress;
}

void rebuild_meter_save(struct rebuild_meter *meter, const struct repair_env *env)
{
    int64_t total_bytes = (int64_t)rebuild_meter_read(meter).total_bytes, saved_bytes;

    if (meta_number_get(env->meta, NOTE_TOTAL, &saved_bytes) == 0 && saved_bytes != total_bytes &&
        volume_takes_notes(env->shared))
        meta_number_put(env->meta, NOTE_TOTAL, total_bytes);
}
