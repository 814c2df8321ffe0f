/* How long to wait for a node: what earlier requests have shown, and the rules that follow.
 *
 * Locking: any thread may use a pace; a vigil belongs to one call. */
#pragma once

#include "util/id.h"

#define MILLISECOND_US INT64_C(1000)
#define SECOND_US INT64_C(1000000)

struct pace;

struct pace *pace_new(void);
void pace_free(struct pace *pace);

/* Takes the time from a request to its first byte. */
void pace_observe(struct pace *pace, int64_t latency_us);

/* How long a read that has most of its symbols waits for the rest before it asks elsewhere. */
int64_t pace_hedge_us(struct pace *pace);

/* The same while most are outstanding, when the cause is more likely near us than at a node. */
int64_t pace_stall_us(struct pace *pace);

/* A read went on without the node. One such event means little on a busy machine; this returns
 * true once they have gone on for a while with no request kept up in between. */
bool pace_left_behind(struct pace *pace, const struct id *node, int64_t now_us);
void pace_kept_up(struct pace *pace, const struct id *node);

/* A wait for many nodes, of which a few may never finish. It gives up on those after a silence that
 * is long compared with any that the others caused, so a busy disk is not taken for a dead one.
 * All zeros is a vigil that has just begun. */
struct vigil {
    int64_t quiet_us, longest_us;
};

/* Time has passed, at whose end a node did or did not get on. */
void vigil_pass(struct vigil *vigil, int64_t waited_us, bool progress);
bool vigil_is_over(const struct vigil *vigil);
