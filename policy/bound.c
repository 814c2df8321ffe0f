#include "policy/bound.h"

#include <math.h>

#include "policy/curve.h"
#include "util/mem.h"

#define NEGLIGIBLE 1e-12
#define SHORTEST_CYCLE 1e-15

static double log_factorial(uint32_t n)
{
    int sign;

    return lgamma_r(n + 1.0, &sign);
}

static double log_choose(uint32_t n, uint32_t m)
{
    return log_factorial(n) - log_factorial(m) - log_factorial(n - m);
}

/* The chance that exactly m of n nodes fail within `time`. */
static double binomial(uint32_t n, uint32_t m, double time)
{
    if (time <= 0)
        return m == 0;
    return exp(log_choose(n, m) - (n - m) * time + m * log(-expm1(-time)));
}

static double from_loss_rate(double rate)
{
    return rate > 1 / BOUND_MAX ? 1 / rate : BOUND_MAX;
}

double bound_fixed(uint32_t n, uint32_t limit, double cycle)
{
    /* The formula counts how often an object goes from `limit` missing fragments to one more. With
     * a very long cycle that gets rarer again, because objects are already past the limit. So a
     * longer cycle counts as the one at which it happens most often. */
    double worst = curve_cycle_for_loss(n, limit);

    return from_loss_rate((n - limit) * binomial(n, limit, fmin(cycle, worst)));
}

double bound_search(bool (*holds)(double x, const void *context), const void *context, double low,
                    double high, double precision)
{
    if (holds(high, context))
        return high;
    while (high > low * (1 + precision)) {
        double middle = sqrt(low * high);

        if (holds(middle, context))
            low = middle;
        else
            high = middle;
    }
    return low;
}

struct fixed_cycle_search {
    uint32_t n, limit;
    double goal;
};

static bool fixed_meets_goal(double cycle, const void *context)
{
    const struct fixed_cycle_search *search = context;

    return bound_fixed(search->n, search->limit, cycle) >= search->goal;
}

double bound_fixed_cycle(uint32_t n, uint32_t limit, double goal)
{
    const struct fixed_cycle_search search = { n, limit, goal };

    if (!fixed_meets_goal(SHORTEST_CYCLE, &search))
        return 0;
    /* With a limit of 0 the cycle makes no difference, but the search needs an upper end. */
    return bound_search(fixed_meets_goal, &search, SHORTEST_CYCLE,
                        curve_cycle_for_loss(n, limit > 0 ? limit : 0.5), 1e-9);
}

double bound_loss_chance(uint32_t n, uint32_t limit, double time)
{
    double expected = curve_loss_in_cycle(n, time), sum = 0;

    for (uint32_t m = limit + 1; m <= n; m++) {
        double term = binomial(n, m, time);

        sum += term;
        if (m > expected && term <= sum * NEGLIGIBLE)
            break;
    }
    return fmin(sum, 1);
}

double bound_burst_chance(uint32_t nodes, uint32_t gone, uint32_t n, uint32_t limit)
{
    double sum = 0;

    for (uint32_t m = limit + 1; m <= MIN(n, gone); m++) {
        if (n - m <= nodes - gone)
            sum +=
                exp(log_choose(gone, m) + log_choose(nodes - gone, n - m) - log_choose(nodes, n));
    }
    return fmin(sum, 1);
}

/* chance[m] is the probability that the object lacks m fragments. Lets `time` pass for
 * chance[missing], which moves some of it to higher m. Returns the part that passes the limit. */
static double age(const struct regulated_model *model, double *chance, uint32_t missing,
                  double time)
{
    uint32_t alive = model->n - missing;
    double odds = expm1(time), start = chance[missing], lost = 0;
    double term = start * exp(-time * alive);

    chance[missing] = term;
    if (term == 0 && time * alive > 1)
        return start;
    for (uint32_t more = 1; more <= alive; more++) {
        double ratio = odds * (alive - more + 1) / more;

        term *= ratio;
        if (missing + more > model->limit)
            lost += term;
        else
            chance[missing + more] += term;
        if (more >= 4 && ratio < 1 && term <= start * NEGLIGIBLE)
            break;
    }
    return lost;
}

double bound_regulated(const struct regulated_model *model)
{
    const struct curve curve = curve_make(model->n, model->limit, model->target);
    double *chance = xcalloc(model->limit + 1, sizeof(*chance));
    double step = 1.0 / model->steps, lost = 0;

    chance[1] = 1;
    for (uint32_t done = 0; done < model->steps; done++) {
        /* Downwards, so that what a state receives is not aged twice. */
        for (uint32_t missing = model->limit; missing > 0; missing--) {
            double cycle;

            if (chance[missing] < NEGLIGIBLE / BOUND_MAX)
                continue;
            cycle = curve_cycle(&curve, missing, 1 - done * step) * model->optimism;
            lost += age(model, chance, missing, fmax(cycle, model->fastest_cycle) * step);
        }
    }
    /* The regulator learns of a failure only after the timer. Add those that it has not seen. */
    for (uint32_t missing = 1; missing <= model->limit; missing++)
        lost += chance[missing] *
                bound_loss_chance(model->n - missing, model->limit - missing, model->timer);
    free(chance);
    return from_loss_rate(model->n * lost);
}
