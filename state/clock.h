/* Waits that must really have lasted, such as settle_time. */
#pragma once

#include "state/shared.h"

/* Between two openings, volume time follows the wall clock, which may have been set forward. Since
 * the time that this returns, it has gained only what has surely passed. */
int64_t volume_time_certain_ms(struct shared_state *shared);
