#include "sim/poisson.h"

#include <math.h>

#include "policy/bound.h"

#define TAIL 0.025

struct mean_search {
    uint64_t count;
    double chance;
};

/* Whether `count` events or fewer have at least this chance. */
static bool is_likely(double mean, const void *context)
{
    const struct mean_search *search = context;
    int sign;
    double count = (double)search->count, sum = 0;
    double term = exp(count * log(mean) - mean - lgamma_r(count + 1, &sign));

    for (uint64_t i = search->count; term > sum * 1e-12; i--) {
        sum += term;
        term *= (double)i / mean;
    }
    return sum >= search->chance;
}

static double mean_for(uint64_t count, double chance)
{
    const struct mean_search search = { count, chance };
    double spread = 5 * sqrt((double)count + 1);

    return bound_search(is_likely, &search, fmax((double)count - spread, 1e-3),
                        (double)count + spread, 1e-9);
}

struct sim_interval sim_poisson_interval(uint64_t count)
{
    return (struct sim_interval){
        .low = count > 0 ? mean_for(count - 1, 1 - TAIL) : 0,
        .high = mean_for(count, TAIL),
    };
}
