#include "cluster/fence/fence.h"

#include <inttypes.h>

#include "cluster/counting.h"
#include "cluster/fence/internal.h"
#include "cluster/fence/quorum.h"
#include "util/log.h"
#include "util/mem.h"

#define NOTE_STALE "fence.stale" /* holds stale_cause */
#define NOTE_SETTLED "fence.settled"
#define WENT_BACK (-1)
#define QUICK_FAILURE_MS 400

bool fence_went_back(const struct fence *fence)
{
    return fence->stale_cause == WENT_BACK;
}

bool fence_is_superseded(const struct fence *fence)
{
    return fence->superseded;
}

bool fence_has_passed(const struct fence *fence)
{
    return fence->passed;
}

bool fence_is_claimed(const struct fence *fence)
{
    return fence->claimed;
}

bool fence_keeps_rollback(struct fence *fence)
{
    bool keeps;

    mutex_lock(&fence->mutex);
    keeps = fence->state.kept_generation > 0;
    mutex_unlock(&fence->mutex);
    return keeps;
}

struct commit_info fence_last_commit(struct fence *fence)
{
    struct commit_info commit;

    mutex_lock(&fence->mutex);
    commit = fence->state.commit;
    mutex_unlock(&fence->mutex);
    return commit;
}

struct head fence_copy_head(struct fence *fence)
{
    struct head head;

    mutex_lock(&fence->mutex);
    head = head_copy(&fence->state.head);
    mutex_unlock(&fence->mutex);
    return head;
}

int fence_known_stale(struct fence *fence, struct error *err)
{
    int64_t cause = fence->stale_cause;

    if (cause == WENT_BACK)
        return error_set(
            err, -ESTALE,
            "the nodes have gone back in time: most hold an older tree than this VOLUME. "
            "It counts as stale, so it is read-only, and publishes and deletes nothing. "
            "If the wrong disks are attached, attach the right ones. To take the nodes' "
            "tree, run 'liquidfsck --recover NEW-VOLUME NODE'. To keep this VOLUME's tree "
            "instead, run 'liquidctl republish TARGET', which first says what that costs");
    if (cause > 0)
        return error_set(
            err, -ESTALE,
            "this VOLUME is stale: it is an old copy, or was replaced (generation %" PRId64
            " on the nodes is not its own). It is read-only, and publishes and deletes "
            "nothing. Copy out what you need, then use the newer VOLUME or 'liquidfsck "
            "--recover NEW-VOLUME NODE'. If a recovery or a promotion was cut short, 'liquidctl "
            "republish "
            "TARGET' goes on with this one",
            cause);
    return 0;
}

/* The note lets a later mount be read-only even if no node answers then. */
static void set_stale(struct fence *fence, int64_t cause, bool superseded)
{
    struct error why;
    bool changed;

    mutex_lock(&fence->mutex);
    changed = !fence->superseded && fence->stale_cause != cause;
    if (changed)
        fence->stale_cause = cause;
    fence->superseded |= superseded;
    mutex_unlock(&fence->mutex);
    if (!changed)
        return;
    if (volume_is_writer(fence->shared))
        meta_number_put(fence->shared->meta, NOTE_STALE, cause);
    if (cause == 0)
        presence_doubt_all(fence->cluster);
    if (cause == 0 && fence->shared->started)
        log_info("the nodes hold this VOLUME's tree again");
    else if (fence->shared->started && fence_known_stale(fence, &why) < 0)
        log_error("%s", why.message);
}

static int save_settled(struct fence *fence, const struct stamp *stamp)
{
    struct buffer note = { 0 };
    int rc;

    mutex_lock(&fence->mutex);
    fence->settled_head = *stamp;
    mutex_unlock(&fence->mutex);
    stamp_encode(stamp, &note);
    rc = meta_note_put(fence->shared->meta, NOTE_SETTLED, note.data, note.size);
    buffer_free(&note);
    return rc;
}

int fence_note_settled(struct fence *fence, const struct stamp *head)
{
    int rc = 0;

    mutex_lock(&fence->settled_lock);
    if (stamp_compare(head, &fence->settled_head) > 0)
        rc = save_settled(fence, head);
    mutex_unlock(&fence->settled_lock);
    return rc;
}

static int load_verdict(struct fence *fence, struct error *err)
{
    const struct fence_state *state = &fence->state;
    struct meta *meta = fence->shared->meta;
    struct buffer note = { 0 };
    int64_t cause = 0;
    int rc = 0;

    if (state->commit.durable && !state->commit.inherited) {
        fence->settled_head = state->head.stamp;
    } else if ((rc = meta_note_get(meta, NOTE_SETTLED, &note)) == 0) {
        struct cursor cursor = cursor_over(note.data, note.size);

        fence->settled_head = stamp_decode(&cursor);
    }
    buffer_free(&note);
    if (rc == 0 || rc == -ENOENT)
        rc = meta_number_get(meta, NOTE_STALE, &cause);
    fence->stale_cause = cause;
    return meta_explain(meta, rc, err);
}

int fence_forget_verdict(struct fence *fence)
{
    int rc = save_settled(fence, &(struct stamp){ 0 });

    fence->superseded = false;
    set_stale(fence, 0, false);
    return rc;
}

enum stamp_kind {
    STAMP_PAST, /* older than ours, and so is all below it */
    STAMP_HARMLESS,
    STAMP_RIVAL,
};

/* A takeover without a majority has a floor that it never confirmed. Nodes that were away may show
 * commits below that, and only a rollback may pass over those. */
static enum stamp_kind classify(struct fence *fence, const struct stamp *stamp)
{
    const struct fence_state *state = &fence->state;
    enum stamp_kind kind = STAMP_PAST;

    mutex_lock(&fence->mutex);
    if (stamp_compare(stamp, &state->floor) > 0)
        kind = fence_state_has_sent(state, stamp) ? STAMP_HARMLESS : STAMP_RIVAL;
    else if (state->commit.inherited && !fence_state_has_sent(state, &state->floor) &&
             stamp_compare(stamp, &state->head.stamp) > 0 &&
             stamp->generation > state->kept_generation)
        kind = stamp->sequence > 0 ? STAMP_RIVAL : STAMP_HARMLESS;
    mutex_unlock(&fence->mutex);
    return kind;
}

bool fence_is_rival(struct fence *fence, const struct stamp *stamp)
{
    return classify(fence, stamp) == STAMP_RIVAL;
}

/* A copy of the state directory that has claimed but sent no head has no newer tree. Giving way to
 * it could leave no writer, since it may be giving way too. So the next commit claims above it, and
 * of all copies, the one that sends the highest head goes on. */
static void note_rival(struct fence *fence, const struct commit_file *file)
{
    uint64_t generation = file->stamp.generation;
    bool equal;

    mutex_lock(&fence->mutex);
    equal =
        file->kind == FILE_CLAIM && generation < fence->state.generation + TAKEOVER_GENERATIONS / 2;
    if (equal)
        fence->rival_generation = MAX(fence->rival_generation, generation);
    mutex_unlock(&fence->mutex);
    if (!equal)
        set_stale(fence, (int64_t)generation, true);
}

/* A name proves nothing: only a file that is whole and this volume's counts. */
static int find_rivals(struct fence *fence, struct quorum_view *view, struct error *err)
{
    int rc = 0;

    for (struct commit_file file = COMMIT_FILE_TOP; rc == 0 && quorum_next(view, true, &file);) {
        enum stamp_kind kind = classify(fence, &file.stamp);
        int got;

        if (kind == STAMP_PAST)
            break;
        got = kind == STAMP_RIVAL ? quorum_get(view, &file, NULL, err) : -EEXIST;
        if (got == 0)
            note_rival(fence, &file);
        else if (got == -EPROTONOSUPPORT && quorum_mostly_shows(view, &file))
            rc = got;
        if (fence->superseded)
            rc = fence_known_stale(fence, err);
    }
    return rc;
}

/* A node without any head is new, not old. */
static bool is_behind(const struct quorum_node *node, const void *settled)
{
    for (size_t i = 0; i < node->count; i++)
        if (node->files[i].kind == FILE_HEAD)
            return stamp_compare(&node->files[i].stamp, settled) < 0;
    return false;
}

static bool is_not_behind(const struct quorum_node *node, const void *settled)
{
    return !is_behind(node, settled);
}

static bool most_have_the_log(struct fence *fence, const struct quorum_view *view)
{
    struct presence_list log = { 0 };
    struct head head = fence_copy_head(fence);
    bool have = quorum_ask_for_log(view, &head, &log);
    size_t count;
    struct group_state *groups = cluster_groups(view->cluster, &count);

    for (size_t i = 0; i < log.count; i++) {
        const struct presence *each = &log.items[i];
        const struct group_state *group = cluster_find_group(groups, count, each->object.group);

        have &= group && 2 * group_count_nodes(group, &each->shown) > group->node_count;
    }
    cluster_groups_free(groups, count);
    free(log.items);
    head_free(&head);
    return have;
}

/* A majority took the settled head and had synced it, so no outage or power cut leaves a majority
 * with only older ones. If they still have the log, they have lost a head but not the tree. The
 * verdict is lifted only by a majority too, so that it does not hang on which nodes answer. */
static void check_went_back(struct fence *fence, const struct quorum_view *view,
                            const struct stamp *settled)
{
    if (fence_went_back(fence)) {
        if (quorum_majority(view, is_not_behind, settled))
            set_stale(fence, 0, false);
    } else if (!quorum_majority(view, is_behind, settled) || most_have_the_log(fence, view)) {
        set_stale(fence, 0, false);
    } else if (!cancelled(view->cancel)) {
        set_stale(fence, WENT_BACK, false);
    }
}

static void note_number(struct fence *fence, const struct quorum_view *view)
{
    mutex_lock(&fence->mutex);
    fence->numbered = fence->state.head.stamp;
    fence->number = commit_number(view, &fence->numbered);
    mutex_unlock(&fence->mutex);
}

uint64_t fence_commit_number(struct fence *fence, const struct stamp *head)
{
    uint64_t number;

    mutex_lock(&fence->mutex);
    number = stamp_compare(head, &fence->numbered) == 0 ? fence->number : head->sequence;
    mutex_unlock(&fence->mutex);
    return number;
}

static int list_and_compare(struct fence *fence, struct quorum_view *view, struct error *err)
{
    struct stamp settled;
    int rc;

    /* Before the listing, which would not show a commit that settles during it. */
    mutex_lock(&fence->mutex);
    settled = fence->settled_head;
    mutex_unlock(&fence->mutex);
    quorum_list(view);
    note_number(fence, view);
    rc = find_rivals(fence, view, err);
    if (rc == 0)
        rc = quorum_check(view, false, err);
    if (rc == 0)
        check_went_back(fence, view, &settled);
    return rc == 0 && cancelled(view->cancel) ? error_set(err, -EINTR, "interrupted") : rc;
}

/* Leaves -EHOSTUNREACH as it is, even if it was stale when the nodes last answered. */
static int check_view(struct fence *fence, struct quorum_view *view, struct error *err)
{
    int rc = fence->superseded ? 0 : list_and_compare(fence, view, err);

    if (rc == 0)
        rc = fence_known_stale(fence, err);
    if (rc == 0)
        fence->passed = true;
    return rc;
}

int fence_ask_again(struct fence *fence, struct quorum_view *view, struct error *err)
{
    int rc = check_view(fence, view, err);

    return rc == -EHOSTUNREACH && fence_known_stale(fence, err) < 0 ? -ESTALE : rc;
}

int fence_ask_briefly(struct fence *fence, struct quorum_view *view, bool silent_too,
                      const struct cancel *cancel, struct error *err)
{
    *view = quorum_open(fence->shared, fence->cluster, silent_too, cancel);
    view->brief = true;
    return fence_ask_again(fence, view, err);
}

int fence_ask(struct fence *fence, struct quorum_view *view, const struct cancel *cancel,
              struct error *err)
{
    int rc;

    *view = quorum_open(fence->shared, fence->cluster, false, cancel);
    rc = check_view(fence, view, err);
    if (rc != -EHOSTUNREACH)
        return rc;
    quorum_close(view);
    cluster_probe(fence->cluster, cancel);
    *view = quorum_open(fence->shared, fence->cluster, false, cancel);
    return fence_ask_again(fence, view, err);
}

int fence_check(struct fence *fence, const struct cancel *cancel, struct error *err)
{
    struct error why;
    struct quorum_view view;
    int rc;

    if (fence->shared->follower)
        return 0;
    rc = fence_ask(fence, &view, cancel, &why);
    quorum_close(&view);
    if (rc < 0 && err)
        *err = why;
    return rc;
}

int fence_check_briefly(struct fence *fence, struct error *err)
{
    int64_t began_ms = os_now_ms(fence->shared->os);
    struct quorum_view view;
    int rc;

    if (fence->shared->follower)
        return 0;
    rc = fence_ask_briefly(fence, &view, true, NULL, err);
    /* Nodes that fail at once may be disks that have changed places. */
    if (quorum_check(&view, false, NULL) < 0 && !fence->superseded &&
        os_now_ms(fence->shared->os) - began_ms < QUICK_FAILURE_MS) {
        quorum_close(&view);
        cluster_probe(fence->cluster, NULL);
        rc = fence_ask_briefly(fence, &view, false, NULL, err);
    }
    quorum_close(&view);
    return rc;
}

int fence_check_no_successor(struct fence *fence, const struct cancel *cancel, struct error *err)
{
    struct quorum_view view = quorum_open(fence->shared, fence->cluster, true, cancel);
    struct stamp newest;
    int rc;

    quorum_list(&view);
    newest = quorum_highest_valid(&view, false);
    rc = quorum_check(&view, false, err);
    quorum_close(&view);
    if (rc == 0 && fence_is_rival(fence, &newest))
        return error_set(err, -ESTALE,
                         "this VOLUME is stale for good: another has published commit %" PRIu64
                         " since. Copy out what you need, then use that one or 'liquidfsck "
                         "--recover NEW-VOLUME NODE'",
                         newest.sequence);
    return rc;
}

int fence_open(struct shared_state *shared, struct cluster *cluster, struct fence **out,
               struct error *err)
{
    struct fence *fence = xcalloc(1, sizeof(*fence));
    int rc;

    *out = fence;
    fence->shared = shared;
    fence->cluster = cluster;
    job_lock_init(&fence->commit_lock, shared->os, RANK_COMMIT);
    mutex_init(&fence->settled_lock, shared->os, RANK_FENCE_SETTLED);
    mutex_init(&fence->mutex, shared->os, RANK_FENCE);
    rc = fence_state_load(shared->meta, &fence->state, err);
    return rc < 0 ? rc : load_verdict(fence, err);
}

void fence_close(struct fence *fence)
{
    if (!fence)
        return;
    head_free(&fence->state.head);
    mutex_destroy(&fence->mutex);
    mutex_destroy(&fence->settled_lock);
    job_lock_destroy(&fence->commit_lock);
    free(fence);
}
