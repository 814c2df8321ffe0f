/* The regulator's curve, phi(F, x) of "Liquid Cloud Storage": the cycle that an object asks for,
 * so as to be as safe as one that loses fragments at the expected pace.
 *
 * Cycles are in node lives. `ahead` is the part of a cycle that the object must still wait: 1 at
 * the queue's tail and 0 at its head (the paper's 1 - x). */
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

/* False only if curve_cycle() is at least `cycle`. It takes no logarithm, root or quotient, and
 * so spares the regulator those for nearly every object. */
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
