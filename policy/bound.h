/* Lower bounds on the mean time to data loss, from the appendix of "Liquid Cloud Storage".
 *
 * Nodes fail independently and are replaced. Data is lost when an object lacks more than `limit`
 * of its n fragments. All times, the results too, are in units of a node's mean life. plan.h
 * explains the terms. */
#pragma once

#include "util/base.h"

/* Results are cut off here, so that they stay finite in any unit. */
#define BOUND_MAX 1e280

/* The bound when no object waits longer than `cycle` for its repair, lost_after included. */
double bound_fixed(uint32_t n, uint32_t limit, double cycle);

/* The longest cycle whose bound_fixed() reaches `goal`, or 0 if none does. */
double bound_fixed_cycle(uint32_t n, uint32_t limit, double goal);

struct regulated_model {
    uint32_t n, limit;
    double target;
    double optimism;      /* the node life that the regulator assumes; 1 is the true one */
    double fastest_cycle; /* what the cap on the rate allows */
    double timer;         /* how long a failure goes unnoticed */
    uint32_t steps;       /* fewer are quicker, and give a lower result */
};

/* The bound for regulated repair, which the paper calls greedy. It follows one object through the
 * queue as if that alone set the rate; others could only raise it. Takes time in proportion to
 * limit * steps. */
double bound_regulated(const struct regulated_model *model);

/* The chance that more than `limit` of n nodes fail within `time`. */
double bound_loss_chance(uint32_t n, uint32_t limit, double time);

/* The chance that more than `limit` of a group's n nodes are among `gone` of all the `nodes`. */
double bound_burst_chance(uint32_t nodes, uint32_t gone, uint32_t n, uint32_t limit);

/* The largest x from `low` to `high` for which holds(x, context), within a factor of 1 +
 * `precision`. It must hold up to some point and not beyond; `low` is above 0 and is not tried. */
double bound_search(bool (*holds)(double x, const void *context), const void *context, double low,
                    double high, double precision);
