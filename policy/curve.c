#include "policy/curve.h"

#include <assert.h>
#include <math.h>

/* The formula is 0 / 0 at the very front of the queue. */
#define MIN_AHEAD 1e-6

double curve_cycle_for_loss(uint32_t n, double fragments)
{
    return -log1p(-fragments / n);
}

double curve_loss_in_cycle(uint32_t n, double cycle)
{
    return -expm1(-cycle) * n;
}

struct curve curve_make(uint32_t n, uint32_t limit, double target)
{
    double room = (limit - target) / n;

    assert(target > 0 && target < limit && limit < n);
    return (struct curve){
        .per_fragment = 1.0 / n,
        .left_at_limit = 1 - limit * (1.0 / n),
        .steepness = (1 - target / n) / (room * room),
        .nominal = curve_cycle_for_loss(n, target),
    };
}

/* With a and c the shares of fragments left now and at the limit, the share d that may die on the
 * way to the front solves d (1 - d) a = w (a (1 - d) - c)^2. The smaller root is taken in the form
 * that does not cancel. */
double curve_cycle(const struct curve *curve, uint32_t missing, double ahead)
{
    double a = 1 - missing * curve->per_fragment, c = curve->left_at_limit, room = a - c;
    double wait = MAX(ahead, MIN_AHEAD), w, dying;

    if (room < curve->per_fragment / 2)
        return 0;
    w = -expm1(-wait * curve->nominal) * curve->steepness;
    dying = 2 * w * room * room / (a * (1 + 2 * w * room + sqrt(1 + 4 * w * room * c / a)));
    return fmin(curve->nominal, -log1p(-dying) / wait);
}
