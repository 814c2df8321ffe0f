/* After a commit: nodes that missed it, files that it has outdated, and its settling. */
#include "cluster/cluster.h"
#include "commit/internal.h"
#include "staging/staging.h"
#include "state/clock.h"
#include "util/log.h"

/* How many of each kind a node keeps, from the settled commit down. A rollback may go back to any
 * of these heads, and each may have a roster of its own. */
static const size_t kept_notices[] = { [NOTICE_ROSTER] = 8, [NOTICE_CLAIM] = 1, [NOTICE_HEAD] = 8 };

struct tidying {
    struct milestone settled;
    uint64_t kept_generation;
    size_t seen[NOTICE_KINDS];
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

void upkeep_spread(struct publisher *publisher, struct board *board)
{
    const struct ledger *ledger = fence_ledger(publisher->fence);
    struct notice claim = { NOTICE_CLAIM, stamp_of_claim(&ledger->floor) };
    struct buffer body = { 0 };

    if (ledger->inherited || ledger->head.count == 0)
        return;
    claim_encode(&claim.stamp, &body);
    board_put(board, &claim, &body);
    body.size = 0;
    /* Otherwise a commit is due, and brings both. */
    if (upkeep_roster_is_published(publisher, &body)) {
        board_put(board, &(struct notice){ NOTICE_ROSTER, ledger->head.roster }, &body);
        body.size = 0;
        head_encode(&ledger->head, &body);
        board_put(board, &(struct notice){ NOTICE_HEAD, ledger->head.stamp }, &body);
    }
    buffer_free(&body);
}

/* Only files below a settled head of ours go, so a late DELETE harms no later writer. */
static bool is_outdated(void *context, const struct site *site, size_t index)
{
    struct tidying *tidying = context;
    const struct notice *notice = &site->notices[index];
    const struct stamp *limit =
        notice->kind == NOTICE_ROSTER ? &tidying->settled.roster : &tidying->settled.head;

    if (index == 0)
        memset(tidying->seen, 0, sizeof(tidying->seen));
    return stamp_compare(&notice->stamp, limit) <= 0 &&
           ++tidying->seen[notice->kind] > kept_notices[notice->kind] &&
           notice->stamp.generation > tidying->kept_generation;
}

void upkeep_tidy(struct publisher *publisher, struct board *board, size_t slack)
{
    struct tidying tidying = { .kept_generation = fence_ledger(publisher->fence)->kept_generation };
    size_t most = 0;

    mutex_lock(&publisher->mutex);
    tidying.settled = publisher->settled;
    mutex_unlock(&publisher->mutex);
    for (const struct site *site = board->sites; site < board->sites + board->count; site++) {
        size_t outdated = 0;

        for (size_t i = 0; i < site->count; i++)
            outdated += is_outdated(&tidying, site, i);
        most = MAX(most, outdated);
    }
    if (most > slack)
        board_delete(board, is_outdated, &tidying);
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
    struct board board;
    struct error err;
    int rc = fence_ask(publisher->fence, &board, cancel, &err);

    if (rc == 0) {
        board_verify(&board, &(struct notice){ NOTICE_HEAD, milestone->head });
        board_verify(&board, &(struct notice){ NOTICE_ROSTER, milestone->roster });
        rc = board_quorum(&board, false, &err);
        if (rc == -EHOSTUNREACH) {
            log_warning("nodes have lost a commit before syncing it; publishing it again");
            publisher->distrusts_head = true;
            publisher_wake(publisher);
        }
    }
    board_close(&board);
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
    return !publisher->distrusts_head &&
           volume_time_ms(publisher->shared) - since_ms >= settle_ms &&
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

bool publisher_safe_era(struct publisher *publisher, const struct cancel *cancel, uint64_t *era,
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
    if (publisher->distrusts_head)
        publisher->settling = (struct milestone){ 0 };
    if (all_settled &&
        (fence_ledger(publisher->fence)->durable || publisher->shared->settings.settle_ms == 0))
        publisher->settled = latest_milestone(publisher->fence);
    mutex_unlock(&publisher->mutex);
    publisher->distrusts_head = false;
    report_settled(publisher);
}
