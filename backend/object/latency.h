/* How long to wait for a node: what earlier requests have shown, and the rules that follow.
 *
 * Locking: any thread may use a tracker; a straggler timer belongs to one call. */
#pragma once

#include "util/id.h"

#define MILLISECOND_US INT64_C(1000)
#define SECOND_US INT64_C(1000000)

struct latency_tracker;

struct latency_tracker *latency_tracker_new(struct os *os);
void latency_tracker_free(struct latency_tracker *tracker);

/* Takes the time from a request to its first byte. */
void latency_observe(struct latency_tracker *tracker, int64_t latency_us);

/* How long a read that has most of its symbols waits for the rest before it asks elsewhere. */
int64_t latency_hedge_us(struct latency_tracker *tracker);

/* The same while most are outstanding, when the cause is more likely near us than at a node. */
int64_t latency_stall_us(struct latency_tracker *tracker);

/* A read went on without the node. One such event means little on a busy machine; this returns true
 * once the node has lagged for a while without ever keeping up. */
bool latency_left_behind(struct latency_tracker *tracker, const struct id *node, int64_t now_us);
void latency_kept_up(struct latency_tracker *tracker, const struct id *node);

/* A wait for many nodes, of which a few may never finish. It gives up on those after a silence that
 * is long compared with any that the others caused, so a busy disk is not taken for a dead one.
 * All zeros is a timer that has just started. */
struct straggler_timer {
    int64_t quiet_us, longest_us;
};

/* Time has passed, at whose end a node did or did not make progress. */
void straggler_timer_advance(struct straggler_timer *timer, int64_t waited_us, bool progress);
bool straggler_timer_expired(const struct straggler_timer *timer);
