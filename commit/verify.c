/* Whether the nodes really hold the last commit, whatever the records say. */
#include <inttypes.h>

#include "cluster/cluster.h"
#include "commit/internal.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/table.h"

#define SAMPLE_BYTES MIB

/* A recovery stops at a newer head that most nodes show and none can produce. */
static bool is_covered(struct quorum_view *view, const struct head *head, struct buffer *body)
{
    struct commit_file file;
    struct error ignored;

    for (bool more = quorum_highest(view, false, NULL, &file);
         more && stamp_compare(&file.stamp, &head->stamp) > 0;
         more = quorum_highest(view, false, &file.stamp, &file))
        if (quorum_mostly_shows(view, &file))
            return quorum_get(view, &file, body, &ignored) < 0;
    return false;
}

static bool has_head(struct quorum_view *view, const struct head *head)
{
    struct buffer body = { 0 };
    struct error ignored;
    bool has =
        quorum_get(view, &(struct commit_file){ FILE_HEAD, head->stamp }, &body, &ignored) == 0 &&
        quorum_get(view, &(struct commit_file){ FILE_ROSTER, head->roster }, &body, &ignored) ==
            0 &&
        !is_covered(view, head, &body);

    buffer_free(&body);
    return has;
}

/* A disk that has just been unmounted denies its fragments too, but it fails the listing. */
static void excuse_absent(const struct quorum_view *view, struct presence_list *log)
{
    struct table present = { 0 };
    size_t count;
    struct group_state *groups = cluster_groups(view->cluster, &count);

    for (struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++)
        if (!node->failed)
            table_put(&present, node->number, node);
    for (struct presence *item = log->items; item < log->items + log->count; item++) {
        const struct group_state *group = cluster_find_group(groups, count, item->object.group);

        for (uint32_t slot = 0; group && slot < group->code.n; slot++)
            if (!table_get(&present, group->nodes[slot]))
                slots_remove(&item->denied, slot);
    }
    cluster_groups_free(groups, count);
    table_free(&present);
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
    struct head last;
    bool news;

    mutex_lock(&publisher->mutex);
    last = fence_copy_ledger(publisher->fence).head;
    news = stamp_compare(&head->stamp, &last.stamp) == 0 && !atomic_exchange(part, true);
    mutex_unlock(&publisher->mutex);
    head_free(&last);
    if (news && publisher->shared->started) {
        log_warning("the nodes have lost commit %" PRIu64 "; publishing it again",
                    head->stamp.sequence);
        publisher_wake(publisher);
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
                         "; 'liquidctl node list' shows which to bring back",
                         head->stamp.sequence);
    if (!head_shown)
        note_lost(publisher, head, &publisher->head_lost);
    if (log_lost)
        note_lost(publisher, head, &publisher->log_lost);
    return error_set(err, -ENOLINK,
                     "the nodes have lost commit %" PRIu64 ", so keep this VOLUME; 'liquidctl node "
                     "list' shows which nodes lose files",
                     head->stamp.sequence);
}

int verify_if_in_doubt(struct publisher *publisher, const struct head *head,
                       struct quorum_view *view, struct error *err)
{
    for (const struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++)
        if (!node->failed &&
            !quorum_node_shows(node, &(struct commit_file){ FILE_HEAD, head->stamp }))
            return verify_commit(publisher, head, view, err);
    return 0;
}

static int discard(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    (void)context, (void)offset, (void)data, (void)bytes;
    return 0;
}

static int read_sample(struct publisher *publisher, const struct log_entry *entry,
                       const struct cancel *cancel, struct error *err)
{
    struct meta_object record = { .class = CLASS_LOG,
                                  .state = OBJECT_STORED,
                                  .name = entry->object.name,
                                  .group = entry->group };
    struct object_io io = volume_io(publisher->shared, cancel);
    struct placement *placement;
    int rc = cluster_place(publisher->cluster, &record, &placement, err);

    if (rc < 0)
        return rc;
    rc = object_read(publisher->shared->store, placement, &entry->object, 0,
                     MIN(entry->object.size, SAMPLE_BYTES), discard, NULL, &io, err);
    cluster_unplace(placement);
    return rc;
}

int verify_log_reads(struct publisher *publisher, const struct head *head,
                     const struct cancel *cancel, struct error *err)
{
    int rc = head->count > 0 ? read_sample(publisher, head->entries, cancel, err) : 0;

    if (rc == 0 && head->count > 1)
        rc = read_sample(publisher, &head->entries[head->count - 1], cancel, err);
    if (rc == 0 || rc == -EINTR)
        return rc;
    note_lost(publisher, head, &publisher->log_lost);
    err->code = -ENOLINK;
    return error_prefix(err, "the nodes do not give commit %" PRIu64 " back, so keep this VOLUME",
                        head->stamp.sequence);
}
