/* The choices of a history. They come from the calling thread's own stream, so a seed keeps its
 * cluster and its events when the product changes. */
#pragma once

#include "tests/support/fake/scheduler.h"

#define SECOND_US INT64_C(1000000)

#define PICK(array) ((array)[below(ARRAY_COUNT(array))])

static inline size_t below(size_t limit)
{
    return rng_below(scheduler_thread_rng(), limit);
}

/* Both ends are included. */
static inline size_t between(size_t least, size_t most)
{
    return least + below(most - least + 1);
}

static inline bool one_in(size_t count)
{
    return below(count) == 0;
}

/* From 1 to `most`, with every order of magnitude about as likely. */
static inline size_t skewed(size_t most)
{
    size_t bits = (size_t)(64 - __builtin_clzll(most));

    return 1 + below(MAX(most >> below(bits), 1));
}

static inline int64_t up_to_seconds(size_t seconds)
{
    return (int64_t)below(seconds * SECOND_US);
}
