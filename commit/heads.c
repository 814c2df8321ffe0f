#include "commit/heads.h"

#include <inttypes.h>

#include "cluster/cluster.h"
#include "commit/log.h"
#include "util/log.h"
#include "util/mem.h"

#define SAMPLE_BYTES MIB

/* A recovery stops at a newer head that most nodes show and none can produce. */
static bool is_hidden_by_newer(struct quorum_view *view, const struct head *head)
{
    struct commit_file file = COMMIT_FILE_TOP;

    while (quorum_next(view, false, &file) && stamp_compare(&file.stamp, &head->stamp) > 0)
        if (quorum_mostly_shows(view, &file))
            return quorum_get(view, &file, NULL, &(struct error){ 0 }) < 0;
    return false;
}

static bool has_head(struct quorum_view *view, const struct head *head)
{
    struct error ignored;

    return quorum_get(view, &(struct commit_file){ FILE_HEAD, head->stamp }, NULL, &ignored) == 0 &&
           quorum_get(view, &(struct commit_file){ FILE_ROSTER, head->roster }, NULL, &ignored) ==
               0 &&
           !is_hidden_by_newer(view, head);
}

/* A disk that has just been unmounted denies its fragments too, but it fails the listing. */
static void excuse_absent(const struct quorum_view *view, struct presence_list *log)
{
    size_t count;
    struct group_state *groups = cluster_groups(view->cluster, &count);

    for (struct presence *item = log->items; item < log->items + log->count; item++) {
        const struct group_state *group = cluster_find_group(groups, count, item->object.group);
        struct slots absent = group ? quorum_absent_slots(view, group) : (struct slots){ 0 };

        slots_remove_all(&item->denied, &absent);
    }
    cluster_groups_free(groups, count);
}

static bool has_log(const struct quorum_view *view, const struct head *head, bool *lost)
{
    struct presence_list log = { 0 };
    bool has = quorum_ask_for_log(view, head, &log);

    excuse_absent(view, &log);
    *lost = false;
    for (const struct presence *item = log.items; item < log.items + log.count; item++) {
        has &= presence_suffices(item);
        *lost |= presence_is_lost(item);
    }
    free(log.items);
    return has;
}

/* What was found of a head that a commit has replaced meanwhile no longer matters. */
static void note_lost(struct publisher *publisher, const struct head *head, atomic_bool *part)
{
    struct stamp last;
    bool news;

    mutex_lock(&publisher->mutex);
    last = fence_last_commit(publisher->fence).head;
    news = stamp_compare(&head->stamp, &last) == 0 && !atomic_exchange(part, true);
    mutex_unlock(&publisher->mutex);
    if (news && publisher->shared->started) {
        log_warning("the nodes have lost commit %" PRIu64 "; publishing it again",
                    head->stamp.sequence);
        event_post(&publisher->shared->events, EVENT_HEAD_MISSING);
    }
}

int verify_commit(struct publisher *publisher, const struct head *head, struct quorum_view *view,
                  struct error *err)
{
    bool head_shown, log_shown, log_lost;
    int rc;

    if (head->count == 0)
        return 0;
    head_shown = has_head(view, head);
    log_shown = has_log(view, head, &log_lost);
    if (head_shown && log_shown)
        return 0;
    rc = quorum_check(view, false, err);
    if (rc < 0)
        return rc;
    if (head_shown && !log_lost)
        return error_set(err, -ENODATA,
                         "the nodes that answer cannot give commit %" PRIu64
                         "; 'liquidctl node list TARGET' shows which to bring back",
                         head->stamp.sequence);
    if (!head_shown)
        note_lost(publisher, head, &publisher->head_lost);
    if (log_lost)
        note_lost(publisher, head, &publisher->log_lost);
    return error_set(
        err, -ENOLINK,
        "the nodes have lost commit %" PRIu64
        ", so keep this VOLUME; 'liquidctl node list TARGET' shows which nodes lose files",
        head->stamp.sequence);
}

void verify_if_in_doubt(struct publisher *publisher, const struct head *head,
                        struct quorum_view *view)
{
    const struct commit_file file = { FILE_HEAD, head->stamp };
    bool in_doubt = false;

    for (size_t i = 0; i < view->count; i++)
        in_doubt |= !view->nodes[i].failed && !quorum_node_shows(&view->nodes[i], &file);
    if (in_doubt)
        verify_commit(publisher, head, view, &(struct error){ 0 });
}

int verify_log_reads(struct publisher *publisher, const struct head *head,
                     const struct cancel *cancel, struct error *err)
{
    size_t step = MAX(head->count, 2) - 1;
    enum failure_cause cause;
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < head->count; i += step)
        rc = log_read(publisher->shared, publisher->cluster, &head->entries[i], SAMPLE_BYTES, NULL,
                      &cause, cancel, err);
    if (rc == 0 || rc == -EINTR)
        return rc;
    note_lost(publisher, head, &publisher->log_lost);
    err->code = -ENOLINK;
    return error_prefix(err, "the nodes do not give commit %" PRIu64 " back, so keep this VOLUME",
                        head->stamp.sequence);
}

/* How many of each kind a node keeps, from the settled commit down. A rollback may go back to any
 * of these heads, and each may have a roster of its own. */
static const size_t kept_files[] = { [FILE_ROSTER] = 8, [FILE_CLAIM] = 1, [FILE_HEAD] = 8 };

struct pruning {
    struct commit_info settled;
    uint64_t kept_generation;
    size_t seen[FILE_KINDS];
};

bool roster_is_published(struct publisher *publisher, struct buffer *roster)
{
    struct commit_info last = fence_last_commit(publisher->fence);
    uint8_t hash[HASH128_BYTES];
    struct buffer own = { 0 };

    roster = roster ? roster : &own;
    cluster_roster(publisher->cluster, roster);
    hash128(roster->data, roster->size, 0, hash);
    buffer_free(&own);
    return memcmp(hash, last.roster_hash, sizeof(hash)) == 0;
}

void heads_scrub(struct publisher *publisher, struct quorum_view *view)
{
    const struct head *head = fence_head(publisher->fence);

    quorum_scrub(view, &(struct commit_file){ FILE_ROSTER, head->roster });
    quorum_scrub(view, &(struct commit_file){ FILE_HEAD, head->stamp });
}

void heads_spread(struct publisher *publisher, struct quorum_view *view)
{
    const struct head *head = fence_head(publisher->fence);
    struct buffer body = { 0 };

    if (fence_last_commit(publisher->fence).inherited || head->count == 0)
        return;
    fence_resend_claim(publisher->fence, view);
    /* Otherwise a commit is due, and brings both. */
    if (roster_is_published(publisher, &body)) {
        quorum_put(view, &(struct commit_file){ FILE_ROSTER, head->roster }, &body);
        body.size = 0;
        head_encode(head, &body);
        quorum_put(view, &(struct commit_file){ FILE_HEAD, head->stamp }, &body);
    }
    buffer_free(&body);
}

/* Only files below a settled head of ours go, so a late DELETE harms no later writer. */
static bool is_outdated(void *context, const struct quorum_node *node, size_t index)
{
    struct pruning *pruning = context;
    const struct commit_file *file = &node->files[index];
    const struct stamp *limit =
        file->kind == FILE_ROSTER ? &pruning->settled.roster : &pruning->settled.head;

    if (index == 0)
        memset(pruning->seen, 0, sizeof(pruning->seen));
    return stamp_compare(&file->stamp, limit) <= 0 &&
           ++pruning->seen[file->kind] > kept_files[file->kind] &&
           file->stamp.generation > pruning->kept_generation;
}

void heads_prune(struct publisher *publisher, struct quorum_view *view, size_t slack)
{
    struct pruning pruning = { .kept_generation = fence_kept_generation(publisher->fence) };
    size_t most = 0;

    mutex_lock(&publisher->mutex);
    pruning.settled = publisher->settled;
    mutex_unlock(&publisher->mutex);
    for (const struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++) {
        size_t outdated = 0;

        for (size_t i = 0; i < node->count; i++)
            outdated += is_outdated(&pruning, node, i);
        most = MAX(most, outdated);
    }
    if (most > slack)
        quorum_delete(view, is_outdated, &pruning);
}
