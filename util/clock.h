/* The real clocks, for what runs outside a volume. The rest asks the `struct os` that it was given.
 */
#pragma once

#include "util/os.h"

static inline int64_t clock_us(void)
{
    return os_now_us(&system_os);
}

static inline int64_t clock_ms(void)
{
    return os_now_ms(&system_os);
}

static inline void clock_sleep_ms(int64_t ms)
{
    os_sleep_ms(&system_os, ms);
}
