#include "cluster/fence/writer.h"

#include "cluster/fence/internal.h"

int fence_lock_commits(struct fence *fence, const struct cancel *cancel, struct error *err)
{
    return job_lock_acquire(&fence->commit_lock, cancel, err);
}

void fence_unlock_commits(struct fence *fence)
{
    job_lock_release(&fence->commit_lock);
}

const struct head *fence_head(const struct fence *fence)
{
    return &fence->state.head;
}

uint64_t fence_kept_generation(const struct fence *fence)
{
    return fence->state.kept_generation;
}

int fence_record(struct fence *fence, const struct stamp *stamp, struct error *err)
{
    int rc;

    mutex_lock(&fence->mutex);
    fence_state_record(&fence->state, stamp);
    mutex_unlock(&fence->mutex);
    fence->last_sent = *stamp;
    rc = fence_state_save(fence->shared->meta, &fence->state, err);
    return rc < 0 ? rc : event_wait(&fence->shared->events, EVENT_FLUSH_NEEDED, NULL, err);
}

static void put_claim(struct quorum_view *view, const struct stamp *stamp)
{
    struct buffer body = { 0 };

    claim_encode(stamp, &body);
    quorum_put(view, &(struct commit_file){ FILE_CLAIM, stamp_of_claim(stamp) }, &body);
    buffer_free(&body);
}

void fence_resend_claim(struct fence *fence, struct quorum_view *view)
{
    put_claim(view, &fence->state.floor);
}

static void raise_floor(struct fence *fence, const struct stamp *stamp)
{
    mutex_lock(&fence->mutex);
    if (stamp_compare(stamp, &fence->state.floor) > 0)
        fence->state.floor = *stamp;
    mutex_unlock(&fence->mutex);
}

static bool is_contested(struct fence *fence)
{
    return fence->rival_generation > 0 && fence->rival_generation >= fence->last_sent.generation;
}

/* A retry sends the same claim again, so that failures do not leave a file each. */
static int send_claim(struct fence *fence, struct quorum_view *view, struct error *err)
{
    uint64_t generation = MAX(fence->state.generation, fence->rival_generation);
    struct stamp claim = { generation + 1, id_random(fence->shared->os), 0 };
    const struct stamp *last = &fence->last_sent;
    int rc;

    if (fence->takes_over)
        claim.generation += TAKEOVER_GENERATIONS;
    else if (last->generation > 0 && last->generation == generation && !is_contested(fence))
        claim = *last;
    fence->takes_over = false;
    rc = fence_record(fence, &claim, err);
    if (rc < 0)
        return rc;
    put_claim(view, &claim);
    return quorum_check(view, false, err);
}

/* The highest number of any commit that was sent from here or that the nodes show, those that were
 * abandoned or rolled back included. */
static uint64_t highest_sequence(const struct fence_state *state, struct quorum_view *view)
{
    uint64_t highest = state->head.stamp.sequence;

    for (size_t i = 0; i < state->sent_count; i++)
        highest = MAX(highest, state->sent[i].sequence);
    for (struct commit_file file = COMMIT_FILE_TOP; quorum_next(view, false, &file);)
        if (file.stamp.sequence > highest && file.stamp.sequence < STAMP_NUMBER_MAX / 2 &&
            quorum_get(view, &file, NULL, &(struct error){ 0 }) == 0)
            highest = file.stamp.sequence;
    return highest;
}

/* From here on, a lower head can only be one that its writer will find fenced. That writer may
 * still send it, so a commit number is skipped for each generation that the claim passes over. */
static void confirm_claim(struct fence *fence, struct quorum_view *view)
{
    const struct fence_state *state = &fence->state;
    uint64_t skipped = fence->last_sent.generation - state->head.stamp.generation - 1;

    fence->sequence = highest_sequence(state, view) + skipped;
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
        rc = fence_ask_again(fence, &view, err);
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
        fence->last_sent.generation < fence->state.floor.generation + TAKEOVER_GENERATIONS;
    fence->claimed = false;
    rc = fence_claim(fence, cancel, &why);
    job_lock_release(&fence->commit_lock);
    if (rc < 0 && err)
        *err = why;
    return rc;
}

struct stamp fence_next_stamp(struct fence *fence)
{
    struct stamp stamp = fence->last_sent;

    stamp.sequence = ++fence->sequence;
    return stamp;
}

int fence_take_over(struct fence *fence, struct takeover *out, const struct cancel *cancel,
                    struct error *err)
{
    struct quorum_view view = quorum_open(fence->shared, fence->cluster, true, cancel);
    struct stamp highest;
    int rc;

    quorum_list(&view);
    highest = quorum_highest_valid(&view, true);
    raise_floor(fence, &highest);
    raise_floor(fence, &fence->state.head.stamp);
    out->former_generation = fence->state.floor.generation;
    mutex_lock(&fence->mutex);
    fence->state.generation =
        MAX(fence->state.generation, out->former_generation) + TAKEOVER_GENERATIONS;
    mutex_unlock(&fence->mutex);
    rc = quorum_check(&view, false, err);
    if (rc == 0)
        rc = send_claim(fence, &view, err);
    if (rc == 0)
        quorum_list(&view);
    out->newest = quorum_highest_valid(&view, false);
    if (rc == 0)
        rc = quorum_check(&view, false, err);
    out->generation = fence->state.generation;
    out->denied = rc == -EHOSTUNREACH && view.denials > 0 && 2 * view.denials >= view.count;
    fence->claimed = false;
    if (rc == 0)
        confirm_claim(fence, &view);
    quorum_close(&view);
    return rc == -EHOSTUNREACH ? 0 : rc;
}

/* A copy of the state that has another head, which it only borrows. */
static struct fence_state state_with_head(const struct fence *fence, const struct head *head)
{
    struct fence_state next = fence->state;

    next.head = *head;
    next.commit.head = head->stamp;
    next.commit.roster = head->roster;
    return next;
}

static void replace_state(struct fence *fence, const struct fence_state *next)
{
    mutex_lock(&fence->mutex);
    head_free(&fence->state.head);
    fence->state = *next;
    fence->state.head = head_copy(&next->head);
    mutex_unlock(&fence->mutex);
}

int fence_note_published(struct fence *fence, struct meta_dump *dump, const struct head *head,
                         const struct buffer *roster, bool durable, struct error *err)
{
    struct fence_state next = state_with_head(fence, head);
    struct buffer note = { 0 };
    int rc;

    next.floor = head->stamp;
    hash128(roster->data, roster->size, 0, next.commit.roster_hash);
    next.commit.inherited = false;
    next.commit.era = meta_dump_era(dump);
    next.commit.published_ms = volume_time_ms(fence->shared);
    next.commit.durable = durable;
    replace_state(fence, &next);
    fence_state_encode(&next, &note);
    rc = meta_dump_published_with_note(dump, FENCE_STATE_NOTE, &note);
    buffer_free(&note);
    if (rc == 0 && durable)
        rc = fence_note_settled(fence, &head->stamp);
    return meta_explain(fence->shared->meta, rc, err);
}

int fence_note_replayed(struct fence *fence, struct meta_replay *records, const struct head *head,
                        struct error *err)
{
    struct fence_state next = state_with_head(fence, head);
    int rc;

    next.commit.inherited = true;
    next.kept_generation = head->kept_generation;
    rc = fence_state_save(fence->shared->meta, &next, err);
    if (records && rc == 0)
        rc = meta_replay_end(records, true, err);
    else if (records)
        meta_replay_end(records, false, &(struct error){ 0 });
    if (rc == 0)
        replace_state(fence, &next);
    return rc;
}

int fence_inherit(struct fence *fence, const struct buffer *roster, uint64_t kept_generation,
                  struct error *err)
{
    struct fence_state *state = &fence->state;

    mutex_lock(&fence->mutex);
    hash128(roster->data, roster->size, 0, state->commit.roster_hash);
    state->kept_generation = MAX(state->kept_generation, kept_generation);
    if (stamp_compare(&state->head.stamp, &state->floor) > 0)
        state->floor = state->head.stamp;
    mutex_unlock(&fence->mutex);
    return fence_state_save(fence->shared->meta, state, err);
}

/* The verdict goes last, so that a crash in between leaves the state directory stale. */
int fence_overrule(struct fence *fence, uint64_t kept_generation, struct error *err)
{
    struct meta *meta = fence->shared->meta;
    int rc;

    mutex_lock(&fence->mutex);
    fence->state.kept_generation = MAX(fence->state.kept_generation, kept_generation);
    fence->state.commit.durable = false;
    mutex_unlock(&fence->mutex);
    rc = fence_state_save(meta, &fence->state, err);
    return rc < 0 ? rc : meta_explain(meta, fence_forget_verdict(fence), err);
}

int fence_release_rollback(struct fence *fence, struct error *err)
{
    mutex_lock(&fence->mutex);
    fence->state.kept_generation = 0;
    mutex_unlock(&fence->mutex);
    return fence_state_save(fence->shared->meta, &fence->state, err);
}
