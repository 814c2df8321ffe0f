/* How short a cycle one damaged object needs. The answer makes it as safe as an object that loses
 * fragments at the expected pace. The more it lacks, and the longer it must still wait, the shorter
 * the cycle. This is phi(F, x) of "Liquid Cloud Storage".
 *
 * Cycles are in units of a node's mean life. `ahead` is the part of a cycle that the object must
 * still wait: 1 at the back of the queue and 0 at its front (the paper's 1 - x). */
#pragma once

#include "util/base.h"

/* Unless a rate is given as the cap, repair speeds up by at most this factor. */
#define CURVE_DEFAULT_PEAK 3.0

struct curve {
    double per_fragment; /* 1 / n */
    double left_at_limit;
    double steepness;
    double nominal; /* the cycle in which an object loses `target` fragments */
};

/* Needs 0 < target < limit < n. */
struct curve curve_make(uint32_t n, uint32_t limit, double target);

/* At most the nominal cycle, and 0 from the limit on. */
double curve_cycle(const struct curve *curve, uint32_t missing, double ahead);

/* False only if curve_cycle() is at least `cycle`. This quick test needs no logarithm, root or
 * division, and rules out nearly every object. */
static inline bool curve_may_be_below(const struct curve *curve, uint32_t missing, double ahead,
                                      double cycle)
{
    double y = cycle * ahead, z = curve->nominal * ahead;
    /* Series that bound 1 - exp(-y) from above and 1 - exp(-z) from below. */
    double dying = y * (1 - y * (0.5 - y * (1.0 / 6)));
    double nominal_dying = z * (1 - z * (0.5 - z * (1.0 / 6 - z * (1.0 / 24))));
    double left = (1 - missing * curve->per_fragment) * (1 - dying);
    double room = left - curve->left_at_limit;

    return cycle > curve->nominal || room <= 0 ||
           dying * left > nominal_dying * curve->steepness * room * room;
}

/* The cycle in which an object of n fragments loses `fragments` on average, and the reverse. */
double curve_cycle_for_loss(uint32_t n, double fragments);
double curve_loss_in_cycle(uint32_t n, double cycle);
