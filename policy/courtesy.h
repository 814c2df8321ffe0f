/* How much background work leaves the nodes to users: it runs up a debt of rest, which it pays
 * while they are at work. Pure; all times are from one monotonic clock. */
#pragma once

#include "util/base.h"

/* All zeros owes nothing. */
struct courtesy {
    int64_t rest_until_us;
};

void courtesy_note_work(struct courtesy *courtesy, int64_t from_us, int64_t now_us);

/* How much longer to rest, given when a user last read or wrote. Never so long that a node would
 * give up on a request that waits meanwhile. */
int64_t courtesy_rest_ms(const struct courtesy *courtesy, int64_t user_io_ms, int64_t now_us);

/* Whether that has grown to be worth a break in the middle of an object. */
bool courtesy_wants_break(const struct courtesy *courtesy, int64_t user_io_ms, int64_t now_us);
