#include "commit/settle.h"

#include "cluster/cluster.h"
#include "staging/staging.h"
#include "state/clock.h"
#include "util/log.h"

#define READ_BACKS_PER_SETTLE_TIME 4

/* Under steady commits the last one never settles, so some earlier ones are followed to their end.
 * Needs the mutex. */
static void add_settling(struct publisher *publisher, const struct commit_info *commit)
{
    int64_t gap_ms = publisher->shared->settings.settle_ms / READ_BACKS_PER_SETTLE_TIME;
    size_t count = publisher->settling_count;

    if (commit->inherited || stamp_compare(&commit->head, &publisher->settled.head) <= 0)
        return;
    if (count == 0 || (count < SETTLING_MAX &&
                       commit->published_ms - publisher->settling[count - 1].published_ms > gap_ms))
        publisher->settling[publisher->settling_count++] = *commit;
}

/* Needs the mutex. */
static void set_settled(struct publisher *publisher, const struct commit_info *commit)
{
    size_t kept = 0;

    if (stamp_compare(&commit->head, &publisher->settled.head) <= 0)
        return;
    publisher->settled = *commit;
    for (size_t i = 0; i < publisher->settling_count; i++)
        if (stamp_compare(&publisher->settling[i].head, &commit->head) > 0)
            publisher->settling[kept++] = publisher->settling[i];
    publisher->settling_count = kept;
    staging_note_settled(publisher->staging, commit->era);
}

static bool oldest_settling(struct publisher *publisher, struct commit_info *out)
{
    bool any;

    mutex_lock(&publisher->mutex);
    *out = fence_last_commit(publisher->fence);
    add_settling(publisher, out);
    any = publisher->settling_count > 0;
    *out = publisher->settling[0];
    mutex_unlock(&publisher->mutex);
    return any;
}

/* 0 if a majority still has the head and its roster whole. If they answer and have not, it returns
 * 1, and the next commit sends both again. */
static int read_back(struct publisher *publisher, const struct commit_info *commit,
                     const struct cancel *cancel, struct error *err)
{
    struct quorum_view view;
    int rc = fence_ask(publisher->fence, &view, cancel, err);

    if (rc == 0) {
        quorum_read_back(&view, &(struct commit_file){ FILE_HEAD, commit->head });
        quorum_read_back(&view, &(struct commit_file){ FILE_ROSTER, commit->roster });
        rc = quorum_check(&view, false, err);
        if (rc == -EHOSTUNREACH) {
            log_warning("nodes have lost a commit before syncing it; publishing it again");
            publisher->head_lost = true;
            event_post(&publisher->shared->events, EVENT_HEAD_MISSING);
            rc = 1;
        }
    }
    quorum_close(&view);
    return rc < 0 ? error_prefix(err, "cannot read a commit back after settle_time") : rc;
}

/* Returns as settle_commits() does. */
static int check_settled(struct publisher *publisher, const struct commit_info *commit,
                         const struct cancel *cancel, struct error *err)
{
    int64_t settle_ms = publisher->shared->settings.settle_ms;
    int64_t since_ms = MAX(commit->published_ms, volume_time_certain_ms(publisher->shared));

    if (staging_settled_until(publisher->staging) <= commit->published_ms)
        return 1;
    if (commit->durable || settle_ms == 0)
        return 0;
    if (publisher->head_lost || volume_time_ms(publisher->shared) - since_ms < settle_ms)
        return 1;
    return read_back(publisher, commit, cancel, err);
}

int settle_commits(struct publisher *publisher, const struct cancel *cancel, struct error *err)
{
    for (struct commit_info commit; oldest_settling(publisher, &commit);) {
        int rc = check_settled(publisher, &commit, cancel, err);

        if (rc != 0)
            return rc;
        mutex_lock(&publisher->mutex);
        set_settled(publisher, &commit);
        mutex_unlock(&publisher->mutex);
        fence_note_settled(publisher->fence, &commit.head);
    }
    return 0;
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
        settle_commits(publisher, cancel, &(struct error){ 0 });
    report_settled(publisher);
}

void settle_note_commit(struct publisher *publisher)
{
    struct commit_info last = fence_last_commit(publisher->fence);
    bool all_settled = staging_settled_until(publisher->staging) == INT64_MAX;

    mutex_lock(&publisher->mutex);
    if (publisher->head_lost)
        publisher->settling_count = 0;
    if (all_settled && (last.durable || publisher->shared->settings.settle_ms == 0))
        set_settled(publisher, &last);
    add_settling(publisher, &last);
    mutex_unlock(&publisher->mutex);
    publisher->head_lost = false;
    report_settled(publisher);
}
