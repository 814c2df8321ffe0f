#include "policy/timer.h"

void timer_reset(struct node_timer *timer)
{
    *timer = (struct node_timer){ 0 };
}

void timer_note_silence(const struct timer_policy *policy, struct node_timer *timer,
                        uint32_t answering, int64_t elapsed_ms)
{
    int64_t seen_ms = MIN(MAX(elapsed_ms, 0), policy->max_gap_ms);

    timer->silent_ms += seen_ms;
    if (answering >= policy->quorum)
        timer->counted_ms += seen_ms;
}

enum timer_verdict timer_judge(const struct timer_policy *policy, const struct node_timer *timer)
{
    /* Some silence must have counted, or a lost_after of 0 would lose every node. */
    if (timer->counted_ms > 0 && timer->counted_ms >= policy->lost_after_ms)
        return TIMER_LOST;
    if (MAX(timer->silent_ms, timer->counted_ms) >= MAX(policy->suspect_after_ms, 1))
        return TIMER_SUSPECT;
    return TIMER_UP;
}

int64_t timer_remaining_ms(const struct timer_policy *policy, const struct node_timer *timer)
{
    return MAX(MAX(policy->lost_after_ms, 1) - timer->counted_ms, 0);
}
