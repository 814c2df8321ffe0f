#include "state/clock.h"

#define NOTE_VOLUME_TIME "volume.time_ms"
#define NOTE_WALL_TIME "volume.wall_ms"
#define NOTE_UPTIME "volume.uptime_ms"
#define NOTE_CERTAIN_SINCE "volume.certain_since_ms"

#define SLACK_MS 250 /* between readings of two clocks that are meant to be of one instant */

int64_t volume_time_ms(const struct shared_state *shared)
{
    return shared->clock_base_ms + os_now_ms(shared->os);
}

int64_t volume_time_certain_ms(struct shared_state *shared)
{
    int64_t since_ms;

    if (meta_number_get(shared->meta, NOTE_CERTAIN_SINCE, &since_ms) < 0)
        return volume_time_ms(shared);
    return since_ms;
}

int volume_clock_save(struct shared_state *shared)
{
    uint8_t times[3][sizeof(int64_t)];
    const struct meta_value notes[] = {
        { .key = NOTE_VOLUME_TIME, .data = times[0], .bytes = sizeof(times[0]) },
        { .key = NOTE_WALL_TIME, .data = times[1], .bytes = sizeof(times[1]) },
        { .key = NOTE_UPTIME, .data = times[2], .bytes = sizeof(times[2]) },
    };

    store_le64(times[0], (uint64_t)volume_time_ms(shared));
    store_le64(times[1], (uint64_t)os_wall_ms(shared->os));
    store_le64(times[2], (uint64_t)os_now_ms(shared->os));
    return meta_put_all(shared->meta, notes, ARRAY_COUNT(notes));
}

int volume_clock_load(struct shared_state *shared)
{
    int64_t saved_ms = 0, saved_wall_ms = 0, saved_uptime_ms = 0, away_ms;
    int rc = meta_number_get(shared->meta, NOTE_VOLUME_TIME, &saved_ms);

    if (rc == 0)
        rc = meta_number_get(shared->meta, NOTE_WALL_TIME, &saved_wall_ms);
    if (rc == 0)
        rc = meta_number_get(shared->meta, NOTE_UPTIME, &saved_uptime_ms);
    away_ms = os_wall_ms(shared->os) - saved_wall_ms;
    shared->clock_base_ms = saved_ms + MAX(away_ms, 0) - os_now_ms(shared->os);
    /* What the machine's uptime has gained has surely passed, even across a reboot. */
    if (rc == 0 && volume_is_writer(shared) &&
        (saved_uptime_ms == 0 || away_ms > os_now_ms(shared->os) - saved_uptime_ms + SLACK_MS))
        rc = meta_number_put(shared->meta, NOTE_CERTAIN_SINCE, volume_time_ms(shared));
    return rc;
}
