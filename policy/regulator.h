/* How fast a placement group is repaired, and when an object's turn has come.
 *
 * While its queue is not empty a group earns credit at the regulated rate. The object at the head
 * is due once the credit covers its size, and its repair spends that much. So the last object
 * waits one cycle, whether it is the only one or one of millions. The credit, and the time up to
 * which it was earned, are all that a caller need store:
 *
 *     pace = regulator_pace(&regulator, &queue, now_ms);
 *     queue.credit_bytes = regulator_earn(&queue, &pace, now_ms - earned_until_ms);
 *     if (regulator_wait_ms(&queue, &pace, head_bytes) == 0)
 *         repair the head, and take head_bytes off the credit;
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
    /* Bytes a second. With 0, an object below the limit asks for at most three times the rate that
     * is nominal for the failures seen. */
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

/* How long until the credit covers `bytes`: the head's size for its turn, or all that is queued
 * for the backlog's end. INT64_MAX for never. */
int64_t regulator_wait_ms(const struct repair_backlog *queue, const struct repair_pace *pace,
                          double bytes);
