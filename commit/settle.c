#include "commit/settle.h"

#include "cluster/cluster.h"
#include "staging/staging.h"
#include "state/clock.h"
#include "util/log.h"

static struct commit_info last_own_commit(struct fence *fence)
{
    struct commit_info last = fence_last_commit(fence);

    return last.inherited ? (struct commit_info){ 0 } : last;
}

/* Whether a majority still has the head and its roster whole. If they answer and have not, the
 * next commit sends both again. */
static bool is_still_there(struct publisher *publisher, const struct commit_info *commit,
                           const struct cancel *cancel)
{
    struct quorum_view view;
    struct error err;
    int rc = fence_ask(publisher->fence, &view, cancel, &err);

    if (rc == 0) {
        quorum_read_back(&view, &(struct commit_file){ FILE_HEAD, commit->head });
        quorum_read_back(&view, &(struct commit_file){ FILE_ROSTER, commit->roster });
        rc = quorum_check(&view, false, &err);
        if (rc == -EHOSTUNREACH) {
            log_warning("nodes have lost a commit before syncing it; publishing it again");
            publisher->head_lost = true;
            event_post(&publisher->shared->events, EVENT_HEAD_MISSING);
        }
    }
    quorum_close(&view);
    return rc == 0;
}

static bool has_settled(struct publisher *publisher, const struct commit_info *commit,
                        const struct cancel *cancel)
{
    int64_t settle_ms = publisher->shared->settings.settle_ms;
    int64_t since_ms = MAX(commit->published_ms, volume_time_certain_ms(publisher->shared));

    if (staging_settled_until(publisher->staging) <= commit->published_ms)
        return false;
    if (commit->durable || settle_ms == 0)
        return true;
    return !publisher->head_lost && volume_time_ms(publisher->shared) - since_ms >= settle_ms &&
           is_still_there(publisher, commit, cancel);
}

/* The oldest commit that waits is followed to its end, or steady commits would never settle. */
static bool advance(struct publisher *publisher, const struct cancel *cancel, bool *waiting)
{
    struct commit_info next;

    mutex_lock(&publisher->mutex);
    if (stamp_compare(&publisher->settling.head, &publisher->settled.head) <= 0)
        publisher->settling = last_own_commit(publisher->fence);
    next = publisher->settling;
    *waiting = stamp_compare(&next.head, &publisher->settled.head) > 0;
    mutex_unlock(&publisher->mutex);
    if (!*waiting || !has_settled(publisher, &next, cancel))
        return false;
    mutex_lock(&publisher->mutex);
    if (stamp_compare(&next.head, &publisher->settled.head) > 0)
        publisher->settled = next;
    mutex_unlock(&publisher->mutex);
    fence_note_settled(publisher->fence, &next.head);
    return true;
}

bool settle_commits(struct publisher *publisher, const struct cancel *cancel)
{
    bool waiting;

    while (advance(publisher, cancel, &waiting))
        continue;
    return waiting;
}

static void report_settled(struct publisher *publisher)
{
    struct commit_info last;
    bool settled;

    if (!cluster_awaits_settling(publisher->cluster))
        return;
    mutex_lock(&publisher->mutex);
    last = fence_last_commit(publisher->fence);
    settled = publisher->settled.head.generation > 0 &&
              stamp_compare(&publisher->settled.roster, &last.roster) == 0;
    mutex_unlock(&publisher->mutex);
    if (settled)
        cluster_note_settled(publisher->cluster, last.roster_hash,
                             staging_settled_until(publisher->staging));
}

void settle_roster(struct publisher *publisher, const struct cancel *cancel)
{
    if (cluster_awaits_settling(publisher->cluster))
        settle_commits(publisher, cancel);
    report_settled(publisher);
}

void settle_note_commit(struct publisher *publisher)
{
    struct commit_info last = fence_last_commit(publisher->fence);
    bool all_settled = staging_settled_until(publisher->staging) == INT64_MAX;

    mutex_lock(&publisher->mutex);
    if (publisher->head_lost)
        publisher->settling = (struct commit_info){ 0 };
    if (all_settled && (last.durable || publisher->shared->settings.settle_ms == 0))
        publisher->settled = last;
    mutex_unlock(&publisher->mutex);
    publisher->head_lost = false;
    report_settled(publisher);
}
