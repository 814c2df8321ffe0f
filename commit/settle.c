/* After a commit: nodes that missed it, files that it has outdated, and its settling. */
#include "cluster/cluster.h"
#include "commit/internal.h"
#include "staging/staging.h"
#include "state/clock.h"
#include "util/log.h"

/* How many of each kind a node keeps, from the settled commit down. A rollback may go back to any
 * of these heads, and each may have a roster of its own. */
static const size_t kept_files[] = { [FILE_ROSTER] = 8, [FILE_CLAIM] = 1, [FILE_HEAD] = 8 };

struct tidying {
    struct milestone settled;
    uint64_t kept_generation;
    size_t seen[FILE_KINDS];
};

bool upkeep_roster_is_published(struct publisher *publisher, struct buffer *roster)
{
    uint8_t hash[HASH128_BYTES];
    struct buffer own = { 0 };
    struct ledger ledger;
    bool same;

    roster = roster ? roster : &own;
    cluster_roster(publisher->cluster, roster);
    hash128(roster->data, roster->size, 0, hash);
    ledger = fence_copy_ledger(publisher->fence);
    same = memcmp(hash, ledger.roster_hash, sizeof(hash)) == 0;
    head_free(&ledger.head);
    buffer_free(&own);
    return same;
}

void upkeep_spread(struct publisher *publisher, struct quorum_view *view)
{
    const struct ledger *ledger = fence_ledger(publisher->fence);
    struct commit_file claim = { FILE_CLAIM, stamp_of_claim(&ledger->floor) };
    struct buffer body = { 0 };

    if (ledger->inherited || ledger->head.count == 0)
        return;
    claim_encode(&claim.stamp, &body);
    quorum_put(view, &claim, &body);
    body.size = 0;
    /* Otherwise a commit is due, and brings both. */
    if (upkeep_roster_is_published(publisher, &body)) {
        quorum_put(view, &(struct commit_file){ FILE_ROSTER, ledger->head.roster }, &body);
        body.size = 0;
        head_encode(&ledger->head, &body);
        quorum_put(view, &(struct commit_file){ FILE_HEAD, ledger->head.stamp }, &body);
    }
    buffer_free(&body);
}

/* Only files below a settled head of ours go, so a late DELETE harms no later writer. */
static bool is_outdated(void *context, const struct quorum_node *node, size_t index)
{
    struct tidying *tidying = context;
    const struct commit_file *file = &node->files[index];
    const struct stamp *limit =
        file->kind == FILE_ROSTER ? &tidying->settled.roster : &tidying->settled.head;

    if (index == 0)
        memset(tidying->seen, 0, sizeof(tidying->seen));
    return stamp_compare(&file->stamp, limit) <= 0 &&
           ++tidying->seen[file->kind] > kept_files[file->kind] &&
           file->stamp.generation > tidying->kept_generation;
}

void upkeep_tidy(struct publisher *publisher, struct quorum_view *view, size_t slack)
{
    struct tidying tidying = { .kept_generation = fence_ledger(publisher->fence)->kept_generation };
    size_t most = 0;

    mutex_lock(&publisher->mutex);
    tidying.settled = publisher->settled;
    mutex_unlock(&publisher->mutex);
    for (const struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++) {
        size_t outdated = 0;

        for (size_t i = 0; i < node->count; i++)
            outdated += is_outdated(&tidying, node, i);
        most = MAX(most, outdated);
    }
    if (most > slack)
        quorum_delete(view, is_outdated, &tidying);
}

static struct milestone latest_milestone(struct fence *fence)
{
    struct ledger ledger = fence_copy_ledger(fence);
    struct milestone latest = { ledger.era, ledger.head.stamp, ledger.head.roster,
                                ledger.published_ms, ledger.durable };

    head_free(&ledger.head);
    return ledger.inherited ? (struct milestone){ 0 } : latest;
}

/* Whether a majority still has the head and its roster whole. If they answer and have not, the
 * next commit sends both again. */
static bool is_still_there(struct publisher *publisher, const struct milestone *milestone,
                           const struct cancel *cancel)
{
    struct quorum_view view;
    struct error err;
    int rc = fence_ask(publisher->fence, &view, cancel, &err);

    if (rc == 0) {
        quorum_read_back(&view, &(struct commit_file){ FILE_HEAD, milestone->head });
        quorum_read_back(&view, &(struct commit_file){ FILE_ROSTER, milestone->roster });
        rc = quorum_check(&view, false, &err);
        if (rc == -EHOSTUNREACH) {
            log_warning("nodes have lost a commit before syncing it; publishing it again");
            publisher->head_lost = true;
            publisher_wake(publisher);
        }
    }
    quorum_close(&view);
    return rc == 0;
}

static bool has_settled(struct publisher *publisher, const struct milestone *milestone,
                        const struct cancel *cancel)
{
    int64_t settle_ms = publisher->shared->settings.settle_ms;
    int64_t since_ms = MAX(milestone->published_ms, volume_time_certain_ms(publisher->shared));

    if (staging_settled_until(publisher->staging) <= milestone->published_ms)
        return false;
    if (milestone->durable || settle_ms == 0)
        return true;
    return !publisher->head_lost && volume_time_ms(publisher->shared) - since_ms >= settle_ms &&
           is_still_there(publisher, milestone, cancel);
}

/* The oldest commit that waits is followed to its end, or steady commits would never settle. */
static bool advance(struct publisher *publisher, const struct cancel *cancel, bool *waiting)
{
    struct milestone next;

    mutex_lock(&publisher->mutex);
    if (stamp_compare(&publisher->settling.head, &publisher->settled.head) <= 0)
        publisher->settling = latest_milestone(publisher->fence);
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

bool publisher_settled_era(struct publisher *publisher, const struct cancel *cancel, uint64_t *era,
                           bool *settling)
{
    bool any;

    while (advance(publisher, cancel, settling))
        continue;
    mutex_lock(&publisher->mutex);
    *era = publisher->settled.era;
    any = publisher->settled.head.generation > 0;
    mutex_unlock(&publisher->mutex);
    return any;
}

static void report_settled(struct publisher *publisher)
{
    struct ledger ledger;
    bool settled;

    if (!cluster_awaits_settling(publisher->cluster))
        return;
    mutex_lock(&publisher->mutex);
    ledger = fence_copy_ledger(publisher->fence);
    settled = publisher->settled.head.generation > 0 &&
              stamp_compare(&publisher->settled.roster, &ledger.head.roster) == 0;
    mutex_unlock(&publisher->mutex);
    if (settled)
        cluster_note_settled(publisher->cluster, ledger.roster_hash,
                             staging_settled_until(publisher->staging));
    head_free(&ledger.head);
}

void upkeep_settle_roster(struct publisher *publisher, const struct cancel *cancel)
{
    bool waiting;

    while (cluster_awaits_settling(publisher->cluster) && advance(publisher, cancel, &waiting))
        continue;
    report_settled(publisher);
}

void upkeep_note_commit(struct publisher *publisher)
{
    bool all_settled = staging_settled_until(publisher->staging) == INT64_MAX;

    mutex_lock(&publisher->mutex);
    if (publisher->head_lost)
        publisher->settling = (struct milestone){ 0 };
    if (all_settled &&
        (fence_ledger(publisher->fence)->durable || publisher->shared->settings.settle_ms == 0))
        publisher->settled = latest_milestone(publisher->fence);
    mutex_unlock(&publisher->mutex);
    publisher->head_lost = false;
    report_settled(publisher);
}
