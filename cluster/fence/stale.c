/* Finding out from the nodes that this VOLUME is stale, and remembering it. */
#include "cluster/fence/internal.h"
#include "cluster/fence/numbering.h"

#include <inttypes.h>

#include "cluster/cluster.h"
#include "util/log.h"
#include "util/mem.h"

#define NOTE_STALE "fence.stale" /* the generation that superseded it, or WENT_BACK */
#define NOTE_SETTLED "fence.settled"
#define WENT_BACK (-1)
#define QUICK_FAILURE_MS 400

int fence_known_stale(struct fence *fence, struct error *err)
{
    int rc;

    mutex_lock(&fence->mutex);
    rc = fence->stale.code;
    if (rc < 0 && err)
        *err = fence->stale;
    mutex_unlock(&fence->mutex);
    return rc;
}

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

static void explain(int64_t cause, struct error *out)
{
    if (cause == WENT_BACK)
        error_format(out, -ESTALE,
                     "the nodes have gone back in time: most hold an older tree than this VOLUME. "
                     "It counts as stale, so it is read-only, and publishes and deletes nothing. "
                     "If the wrong disks are attached, attach the right ones. To take the nodes' "
                     "tree, run 'liquidfsck --recover NEW-VOLUME NODE'. To keep this VOLUME's tree "
                     "instead, run 'liquidctl republish VOLUME', which first says what that costs");
    else if (cause > 0)
        error_format(out, -ESTALE,
                     "this VOLUME is stale: it is an old copy, or was replaced (generation %" PRId64
                     " on the nodes is not its own). It is read-only, and publishes and deletes "
                     "nothing. Copy out what you need, then use the newer VOLUME or 'liquidfsck "
                     "--recover'. If a recovery or a promotion was cut short, 'liquidctl republish "
                     "VOLUME' goes on with this one",
                     cause);
    else
        *out = (struct error){ 0 };
}

/* The note lets a later mount be read-only even if no node answers then. */
static void set_stale(struct fence *fence, int64_t cause, bool superseded)
{
    struct error why;
    bool changed;

    explain(cause, &why);
    mutex_lock(&fence->mutex);
    changed = !fence->superseded && fence->stale_cause != cause;
    if (changed) {
        fence->stale_cause = cause;
        fence->stale = why;
    }
    fence->superseded |= superseded;
    mutex_unlock(&fence->mutex);
    if (!changed)
        return;
    if (volume_is_writer(fence->shared))
        meta_number_put(fence->meta, NOTE_STALE, cause);
    if (cause == 0)
        presence_doubt_all(fence->cluster);
    if (cause == 0 && fence->shared->started)
        log_info("the nodes hold this VOLUME's tree again");
    else if (fence->shared->started)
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
    rc = meta_note_put(fence->meta, NOTE_SETTLED, note.data, note.size);
    buffer_free(&note);
    return rc;
}

int fence_note_settled(struct fence *fence, const struct stamp *stamp)
{
    int rc = 0;

    meta_lock(fence->meta);
    if (stamp_compare(stamp, &fence->settled_head) > 0)
        rc = save_settled(fence, stamp);
    meta_unlock(fence->meta);
    return rc;
}

int stale_load(struct fence *fence, struct error *err)
{
    const struct ledger *ledger = &fence->ledger;
    struct meta *meta = fence->meta;
    struct buffer note = { 0 };
    int64_t cause = 0;
    int rc = 0;

    if (ledger->durable && !ledger->inherited) {
        fence->settled_head = ledger->head.stamp;
    } else if ((rc = meta_note_get(meta, NOTE_SETTLED, &note)) == 0) {
        struct cursor cursor = cursor_over(note.data, note.size);

        fence->settled_head = stamp_decode(&cursor);
    }
    buffer_free(&note);
    if (rc == 0 || rc == -ENOENT)
        rc = meta_number_get(meta, NOTE_STALE, &cause);
    fence->stale_cause = cause;
    explain(cause, &fence->stale);
    return meta_explain(meta, rc, err);
}

int stale_forget(struct fence *fence)
{
    fence->superseded = false;
    set_stale(fence, 0, false);
    return save_settled(fence, &(struct stamp){ 0 });
}

enum standing {
    STANDING_PAST, /* and so is all below it */
    STANDING_HARMLESS,
    STANDING_RIVAL,
};

/* A takeover without a majority has a floor that it never confirmed. Nodes that were away may show
 * commits below that, and only a rollback may pass over those. */
static enum standing standing_of(struct fence *fence, const struct stamp *stamp)
{
    const struct ledger *ledger = &fence->ledger;
    enum standing standing = STANDING_PAST;

    mutex_lock(&fence->mutex);
    if (stamp_compare(stamp, &ledger->floor) > 0)
        standing = ledger_has_sent(ledger, stamp) ? STANDING_HARMLESS : STANDING_RIVAL;
    else if (ledger->inherited && !ledger_has_sent(ledger, &ledger->floor) &&
             stamp_compare(stamp, &ledger->head.stamp) > 0 &&
             stamp->generation > ledger->kept_generation)
        standing = stamp->sequence > 0 ? STANDING_RIVAL : STANDING_HARMLESS;
    mutex_unlock(&fence->mutex);
    return standing;
}

bool stale_is_rival(struct fence *fence, const struct stamp *stamp)
{
    return standing_of(fence, stamp) == STANDING_RIVAL;
}

/* A copy of VOLUME that has claimed but sent no head has no newer tree. Giving way to it could
 * leave no writer, since it may be giving way too. So the next commit claims above it, and of all
 * copies, the one that sends the highest head goes on. */
static void meet_rival(struct fence *fence, const struct commit_file *file)
{
    uint64_t generation = file->stamp.generation;
    bool equal;

    mutex_lock(&fence->mutex);
    equal = file->kind == FILE_CLAIM &&
            generation < fence->ledger.generation + TAKEOVER_GENERATIONS / 2;
    if (equal)
        fence->rival_generation = MAX(fence->rival_generation, generation);
    mutex_unlock(&fence->mutex);
    if (!equal)
        set_stale(fence, (int64_t)generation, true);
}

/* A name proves nothing: only a file that is whole and this volume's counts. */
static int meet_rivals(struct fence *fence, struct quorum_view *view, struct error *err)
{
    struct buffer body = { 0 };
    struct commit_file file;
    enum standing standing;
    int rc = 0;

    for (bool more = quorum_highest(view, true, NULL, &file);
         rc == 0 && more && (standing = standing_of(fence, &file.stamp)) != STANDING_PAST;
         more = quorum_highest(view, true, &file.stamp, &file)) {
        int got = standing == STANDING_RIVAL ? quorum_get(view, &file, &body, err) : -EEXIST;

        if (got == 0)
            meet_rival(fence, &file);
        else if (got == -EPROTONOSUPPORT && quorum_mostly_shows(view, &file))
            rc = got;
        if (fence->superseded)
            rc = fence_known_stale(fence, err);
    }
    buffer_free(&body);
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
    struct head head = fence_copy_ledger(fence).head;
    bool have = quorum_ask_for_log(view, &head, &log);

    for (size_t i = 0; i < log.count; i++)
        have &= 2 * slots_count(&log.items[i].shown) > log.items[i].code.n;
    free(log.items);
    head_free(&head);
    return have;
}

/* A majority took the settled head and had synced it, so no outage or power cut leaves a majority
 * with only older ones. If they still have the log, they have lost a head but not the tree. The
 * verdict is lifted only by a majority too, so that it does not hang on which nodes answer. */
static void judge_age(struct fence *fence, const struct quorum_view *view,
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
    fence->numbered = fence->ledger.head.stamp;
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

static int judge(struct fence *fence, struct quorum_view *view, struct error *err)
{
    struct stamp settled;
    int rc;

    /* Before the listing, which would not show a commit that settles during it. */
    mutex_lock(&fence->mutex);
    settled = fence->settled_head;
    mutex_unlock(&fence->mutex);
    quorum_list(view);
    note_number(fence, view);
    rc = meet_rivals(fence, view, err);
    if (rc == 0)
        rc = quorum_check(view, false, err);
    if (rc == 0)
        judge_age(fence, view, &settled);
    return rc == 0 && cancelled(view->cancel) ? error_set(err, -EINTR, "interrupted") : rc;
}

/* Leaves -EHOSTUNREACH as it is, even if VOLUME was stale when the nodes last answered. */
static int look(struct fence *fence, struct quorum_view *view, struct error *err)
{
    int rc = fence->superseded ? 0 : judge(fence, view, err);

    if (rc == 0)
        rc = fence_known_stale(fence, err);
    if (rc == 0)
        fence->passed = true;
    return rc;
}

int fence_look(struct fence *fence, struct quorum_view *view, struct error *err)
{
    int rc = look(fence, view, err);

    return rc == -EHOSTUNREACH && fence_known_stale(fence, err) < 0 ? -ESTALE : rc;
}

int fence_ask_briefly(struct fence *fence, struct quorum_view *view, bool silent_too,
                      const struct cancel *cancel, struct error *err)
{
    *view = quorum_open(fence->cluster, silent_too, cancel);
    view->brief = true;
    return fence_look(fence, view, err);
}

int fence_ask(struct fence *fence, struct quorum_view *view, const struct cancel *cancel,
              struct error *err)
{
    int rc;

    *view = quorum_open(fence->cluster, false, cancel);
    rc = look(fence, view, err);
    if (rc != -EHOSTUNREACH)
        return rc;
    quorum_close(view);
    cluster_probe(fence->cluster, cancel);
    *view = quorum_open(fence->cluster, false, cancel);
    return fence_look(fence, view, err);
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
    int64_t began_ms = os_now_ms(fence->os);
    struct quorum_view view;
    int rc;

    if (fence->shared->follower)
        return 0;
    rc = fence_ask_briefly(fence, &view, true, NULL, err);
    /* Nodes that fail at once may be disks that have changed places. */
    if (quorum_check(&view, false, NULL) < 0 && !fence->superseded &&
        os_now_ms(fence->os) - began_ms < QUICK_FAILURE_MS) {
        quorum_close(&view);
        cluster_probe(fence->cluster, NULL);
        rc = fence_ask_briefly(fence, &view, false, NULL, err);
    }
    quorum_close(&view);
    return rc;
}
