#include "state/clock.h"

#include "util/clock.h"
#include "volume/internal.h"

#define NOTE_VOLUME_TIME "volume.time_ms"
#define NOTE_WALL_TIME "volume.wall_ms"
#define NOTE_UPTIME "volume.uptime_ms"
#define NOTE_CERTAIN_SINCE "volume.certain_since_ms"

#define SLACK_MS 250 /* between readings of two clocks that are meant to be of one instant */

int64_t volume_time_ms(const struct volume *volume)
{
    return volume->clock_base_ms + clock_ms();
}

int64_t volume_time_certain_ms(struct volume *volume)
{
    int64_t since_ms;

    if (meta_number_get(volume->meta, NOTE_CERTAIN_SINCE, &since_ms) < 0)
        return volume_time_ms(volume);
    return since_ms;
}

int volume_clock_save(struct volume *volume)
{
    int rc;

    meta_lock(volume->meta);
    rc = meta_number_put(volume->meta, NOTE_VOLUME_TIME, volume_time_ms(volume));
    if (rc == 0)
        rc = meta_number_put(volume->meta, NOTE_WALL_TIME, clock_wall_ms());
    if (rc == 0)
        rc = meta_number_put(volume->meta, NOTE_UPTIME, clock_ms());
    meta_unlock(volume->meta);
    return rc;
}

int volume_clock_load(struct volume *volume)
{
    int64_t saved_ms = 0, saved_wall_ms = 0, saved_uptime_ms = 0, away_ms;
    int rc = meta_number_get(volume->meta, NOTE_VOLUME_TIME, &saved_ms);

    if (rc == 0)
        rc = meta_number_get(volume->meta, NOTE_WALL_TIME, &saved_wall_ms);
    if (rc == 0)
        rc = meta_number_get(volume->meta, NOTE_UPTIME, &saved_uptime_ms);
    away_ms = clock_wall_ms() - saved_wall_ms;
    volume->clock_base_ms = saved_ms + MAX(away_ms, 0) - clock_ms();
    /* What the machine's uptime has gained has surely passed, even across a reboot. */
    if (rc == 0 && volume_is_writer(volume) &&
        (saved_uptime_ms == 0 || away_ms > clock_ms() - saved_uptime_ms + SLACK_MS))
        rc = meta_number_put(volume->meta, NOTE_CERTAIN_SINCE, volume_time_ms(volume));
    return rc;
}
