/* Decides how fast a placement group is repaired, and when the next object is due. plan.h explains
 * the terms.
 *
 * It works like a token bucket. While its queue is not empty, a group earns credit, in bytes, at
 * the repair rate. The first object in the queue is due once the credit covers its size, and its
 * repair spends that much. So the last object waits one cycle, whether it is the only one or one of
 * millions. A caller need store only the credit, and the time up to which it was earned:
 *
 *     pace = regulator_pace(&regulator, &queue, now_ms);
 *     queue.credit_bytes = regulator_earn(&queue, &pace, now_ms - earned_until_ms);
 *     if (regulator_wait_ms(&queue, &pace, first_bytes) == 0)
 *         repair the first object, and take first_bytes off the credit;
 *
 * Ask again when the queue changes, and at least a hundred times in a cycle. Sizes are the
 * objects' own, which is also about what their repair reads. */
#pragma once

#include "policy/estimator.h"
#include "policy/plan.h"

struct regulator {
    const struct repair_plan *plan;
    const struct estimator *estimator;
    bool fixed;        /* the fixed policy, not the regulated one */
    double fixed_rate; /* bytes a second; 0 for what the goal needs */
    /* The cap, in bytes a second. With 0, the rate is at most three times the nominal one for the
     * failures seen, until an object reaches the limit. */
    double max_rate;
};

/* Objects that lack the same number of fragments. */
struct backlog_cohort {
    uint32_t missing;
    double bytes;
};

struct repair_backlog {
    const struct backlog_cohort *cohorts; /* what a repair could improve, the most missing first */
    size_t count;
    double total_bytes; /* of all objects in the group, healthy ones too */
    double credit_bytes;
};

struct repair_pace {
    double bytes_per_second; /* 0 with nothing to do; INFINITY for as fast as it will go */
    bool urgent;             /* the margin is thin: do not yield to users */
};

struct repair_pace regulator_pace(const struct regulator *regulator,
                                  const struct repair_backlog *queue, int64_t now_ms);

/* The credit after `elapsed_ms` more, mounted or not. It never exceeds what is queued, so idle
 * time and a clock that jumps save up no burst for later. */
double regulator_earn(const struct repair_backlog *queue, const struct repair_pace *pace,
                      int64_t elapsed_ms);

/* How long until the credit covers `bytes`, or INT64_MAX for never. Give the first object's size
 * to learn when it is due, or all that is queued to learn when repair will be done. */
int64_t regulator_wait_ms(const struct repair_backlog *queue, const struct repair_pace *pace,
                          double bytes);
