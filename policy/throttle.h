/* Slows background work, such as repair, while users read or write. Each stretch of work must be
 * followed by a rest many times as long. The rest is cut short once the users are idle.
 *
 * Pure: all times are from the caller's monotonic clock. */
#pragma once

#include "util/base.h"

/* All zeros needs no rest. */
struct throttle {
    int64_t rest_until_us;
};

/* Background work ran from `from_us` until now. */
void throttle_note_work(struct throttle *throttle, int64_t from_us, int64_t now_us);

/* How much longer to rest, if a user last read or wrote at `user_io_ms`. A rest is kept so short
 * that no node gives up on a request that is open meanwhile. */
int64_t throttle_rest_ms(const struct throttle *throttle, int64_t user_io_ms, int64_t now_us);

/* Whether that rest is long enough to be worth a break in the middle of an object. */
bool throttle_wants_break(const struct throttle *throttle, int64_t user_io_ms, int64_t now_us);
