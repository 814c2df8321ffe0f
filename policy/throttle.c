#include "policy/throttle.h"

#include "util/clock.h"

#define REST_FACTOR 15 /* times as long as it worked */
#define USERS_IDLE_AFTER_MS SECOND_MS
#define SHORTEST_BREAK_MS 500
#define LONGEST_REST_MS (5 * SECOND_MS) /* S3 closes an upload that is idle for 20 s */

void throttle_note_work(struct throttle *throttle, int64_t from_us, int64_t now_us)
{
    int64_t owed_us = MAX(throttle->rest_until_us - from_us, 0) + REST_FACTOR * (now_us - from_us);

    throttle->rest_until_us = now_us + MIN(owed_us, LONGEST_REST_MS * 1000);
}

int64_t throttle_rest_ms(const struct throttle *throttle, int64_t user_io_ms, int64_t now_us)
{
    int64_t until_ms = MIN(throttle->rest_until_us / 1000, user_io_ms + USERS_IDLE_AFTER_MS);

    return MAX(until_ms - now_us / 1000, 0);
}

bool throttle_wants_break(const struct throttle *throttle, int64_t user_io_ms, int64_t now_us)
{
    return throttle_rest_ms(throttle, user_io_ms, now_us) >= SHORTEST_BREAK_MS;
}
