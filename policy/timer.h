/* Decides when a silent node is suspect, and when it is lost.
 *
 * Silence counts against a node only while enough others answer to read the volume. When most are
 * gone, the likelier cause is our own network or a power cut, and nothing could be rebuilt. */
#pragma once

#include "util/base.h"

enum timer_verdict {
    TIMER_UP,
    TIMER_SUSPECT,
    TIMER_LOST,
};

struct timer_policy {
    int64_t suspect_after_ms;
    int64_t lost_after_ms;
    uint32_t quorum; /* k */
    /* A longer gap between two probes means that we were not running. It counts as this much. */
    int64_t max_gap_ms;
};

/* One per node; all zeros for a node that answers. Only counted_ms need survive a restart. */
struct node_timer {
    int64_t silent_ms;
    int64_t counted_ms; /* the part of that during which `quorum` nodes answered */
};

/* The node has answered. */
void timer_reset(struct node_timer *timer);

/* The node has been silent for the last `elapsed_ms`, while `answering` nodes were not. */
void timer_note_silence(const struct timer_policy *policy, struct node_timer *timer,
                        uint32_t answering, int64_t elapsed_ms);

enum timer_verdict timer_judge(const struct timer_policy *policy, const struct node_timer *timer);

/* The counted silence that is still needed for the node to be lost. */
int64_t timer_remaining_ms(const struct timer_policy *policy, const struct node_timer *timer);
