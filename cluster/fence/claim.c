/* Claims: how a VOLUME becomes the one writer, and the stamps of its heads. */
#include "cluster/fence/internal.h"

#include <inttypes.h>

static void raise_floor(struct fence *fence, const struct stamp *stamp)
{
    mutex_lock(&fence->mutex);
    if (stamp_compare(stamp, &fence->ledger.floor) > 0)
        fence->ledger.floor = *stamp;
    mutex_unlock(&fence->mutex);
}

static bool is_contested(struct fence *fence)
{
    return fence->rival_generation > 0 && fence->rival_generation >= fence->last_sent.generation;
}

/* A retry sends the same claim again, so that failures do not leave a file each. */
static int send_claim(struct fence *fence, struct quorum_view *view, struct error *err)
{
    uint64_t generation = MAX(fence->ledger.generation, fence->rival_generation);
    struct commit_file claim = { FILE_CLAIM, { generation + 1, id_random(fence->os), 0 } };
    struct buffer body = { 0 };
    const struct stamp *last = &fence->last_sent;
    int rc;

    if (fence->takes_over)
        claim.stamp.generation += TAKEOVER_GENERATIONS;
    else if (last->generation > 0 && last->generation == generation && !is_contested(fence))
        claim.stamp = *last;
    fence->takes_over = false;
    rc = fence_record(fence, &claim.stamp, err);
    if (rc < 0)
        return rc;
    claim_encode(&claim.stamp, &body);
    quorum_put(view, &claim, &body);
    buffer_free(&body);
    return quorum_check(view, false, err);
}

/* The highest number of any commit that this VOLUME has sent or that the nodes show, those that
 * were abandoned or rolled back included. */
static uint64_t highest_sequence(const struct ledger *ledger, struct quorum_view *view)
{
    uint64_t highest = ledger->head.stamp.sequence;
    struct buffer body = { 0 };
    struct commit_file file;
    struct error ignored;

    for (size_t i = 0; i < ledger->sent_count; i++)
        highest = MAX(highest, ledger->sent[i].sequence);
    for (bool more = quorum_highest(view, false, NULL, &file); more;
         more = quorum_highest(view, false, &file.stamp, &file))
        if (file.stamp.sequence > highest && file.stamp.sequence < STAMP_NUMBER_MAX / 2 &&
            quorum_get(view, &file, &body, &ignored) == 0)
            highest = file.stamp.sequence;
    buffer_free(&body);
    return highest;
}

/* From here on, a lower head can only be one that its writer will find fenced. That writer may
 * still send it, so a commit number is skipped for each generation that the claim passes over. */
static void confirm_claim(struct fence *fence, struct quorum_view *view)
{
    const struct ledger *ledger = &fence->ledger;
    uint64_t skipped = fence->last_sent.generation - ledger->head.stamp.generation - 1;

    fence->sequence = highest_sequence(ledger, view) + skipped;
    raise_floor(fence, &fence->last_sent);
    fence->claimed = true;
}

int fence_check_claim(struct fence *fence, struct error *err)
{
    if (!is_contested(fence))
        return 0;
    return error_set(err, -EALREADY,
                     "a copy of this VOLUME is publishing at the same time; unmount one of them");
}

int fence_claim(struct fence *fence, const struct cancel *cancel, struct error *err)
{
    struct quorum_view view;
    int rc;

    if (fence->claimed && !is_contested(fence))
        return 0;
    fence->claimed = false;
    rc = fence_ask(fence, &view, cancel, err);
    if (rc == 0)
        rc = send_claim(fence, &view, err);
    if (rc == 0)
        rc = fence_look(fence, &view, err);
    if (rc == 0)
        rc = fence_check_claim(fence, err);
    if (rc == 0)
        confirm_claim(fence, &view);
    quorum_close(&view);
    return rc;
}

int fence_claim_again(struct fence *fence, bool wait, const struct cancel *cancel,
                      struct error *err)
{
    struct error why;
    int rc;

    if (!wait && !job_lock_try(&fence->commit_lock))
        return error_set(err, -EBUSY, "a commit is under way");
    if (wait && job_lock_acquire(&fence->commit_lock, cancel, err) < 0)
        return -EINTR;
    /* Unless this is a retry, and the claim that waits has skipped them already. */
    fence->takes_over =
        fence->last_sent.generation < fence->ledger.floor.generation + TAKEOVER_GENERATIONS;
    fence->claimed = false;
    rc = fence_claim(fence, cancel, &why);
    job_lock_release(&fence->commit_lock);
    if (rc < 0 && err)
        *err = why;
    return rc;
}

bool fence_is_claimed(const struct fence *fence)
{
    return fence->claimed;
}

struct stamp fence_next_stamp(struct fence *fence)
{
    struct stamp stamp = fence->last_sent;

    stamp.sequence = ++fence->sequence;
    return stamp;
}

static struct stamp highest_valid(struct quorum_view *view, bool claims)
{
    struct buffer body = { 0 };
    struct commit_file file;
    struct error ignored;
    bool found = quorum_highest(view, claims, NULL, &file);

    while (found && quorum_get(view, &file, &body, &ignored) < 0)
        found = quorum_highest(view, claims, &file.stamp, &file);
    buffer_free(&body);
    return found ? file.stamp : (struct stamp){ 0 };
}

int fence_take_over(struct fence *fence, struct takeover *out, const struct cancel *cancel,
                    struct error *err)
{
    struct quorum_view view = quorum_open(fence->cluster, true, cancel);
    struct stamp highest;
    int rc;

    quorum_list(&view);
    highest = highest_valid(&view, true);
    raise_floor(fence, &highest);
    raise_floor(fence, &fence->ledger.head.stamp);
    out->generation = fence->ledger.floor.generation;
    mutex_lock(&fence->mutex);
    fence->ledger.generation =
        MAX(fence->ledger.generation, out->generation) + TAKEOVER_GENERATIONS;
    mutex_unlock(&fence->mutex);
    rc = quorum_check(&view, false, err);
    if (rc == 0)
        rc = send_claim(fence, &view, err);
    if (rc == 0)
        quorum_list(&view);
    out->newest = highest_valid(&view, false);
    if (rc == 0)
        rc = quorum_check(&view, false, err);
    fence->claimed = false;
    if (rc == 0)
        confirm_claim(fence, &view);
    quorum_close(&view);
    return rc == -EHOSTUNREACH ? 0 : rc;
}

int fence_check_no_successor(struct fence *fence, const struct cancel *cancel, struct error *err)
{
    struct quorum_view view = quorum_open(fence->cluster, true, cancel);
    struct stamp newest;
    int rc;

    quorum_list(&view);
    newest = highest_valid(&view, false);
    rc = quorum_check(&view, false, err);
    quorum_close(&view);
    if (rc == 0 && stale_is_rival(fence, &newest))
        return error_set(err, -ESTALE,
                         "this VOLUME is stale for good: another has published commit %" PRIu64
                         " since. Copy out what you need, then use that one or 'liquidfsck "
                         "--recover'",
                         newest.sequence);
    return rc;
}
