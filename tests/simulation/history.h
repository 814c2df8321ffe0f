#pragma once

#include "util/base.h"

/* Makes a volume, uses it while things go wrong, mends it, and checks it. It then ends the process,
 * with a status of 0 if every invariant held. */
_Noreturn void history_run(uint64_t seed);
