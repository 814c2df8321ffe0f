#include "commit/replay.h"

#include <inttypes.h>

#include "cluster/cluster.h"

#include "util/log.h"
#include "util/mem.h"
#include "util/table.h"
#include "util/units.h"

#define ROSTERS_FOLLOWED 32 /* from a node that left long ago to the present ones */
#define ATTEMPTS 5          /* while the writer replaces the log that is being read */
#define FEED_BYTES MIB

struct head_search {
    struct commit_replay *replay;
    struct quorum_view view;
    struct head head;
    uint64_t number;           /* of that commit */
    struct stamp roster_stamp; /* of the roster that the cluster has */
    struct buffer roster;      /* if this search fetched it */
    uint64_t shortages;        /* of the transport, before this search */
    struct error *err;
};

/* A replay fails with -EBADMSG for the records, and with anything else for the database. */
static int blame_records(struct commit_replay *replay, int rc)
{
    if (rc == -EBADMSG)
        replay->cause = CAUSE_DAMAGE;
    return rc;
}

static int feed(struct meta_replay *records, struct spool *spool, struct commit_replay *replay,
                struct error *err)
{
    struct job *job = replay->job;
    uint64_t size = spool_mark(spool).size;
    uint8_t *chunk = xmalloc(FEED_BYTES);
    int rc = 0;

    for (uint64_t at = 0; rc == 0 && at < size; at += FEED_BYTES) {
        size_t bytes = MIN(FEED_BYTES, size - at);

        job_progress(job, "rebuilding the tree", at, size);
        rc = cancelled(job_cancel(job)) ? error_set(err, -EINTR, "interrupted")
                                        : spool_read(spool, at, chunk, bytes, err);
        if (rc == 0)
            rc = blame_records(replay, meta_replay_feed(records, chunk, bytes, err));
    }
    free(chunk);
    return rc;
}

/* The records and their head go into the database in one transaction. */
static int apply(struct head_search *search, struct spool *spool, bool whole)
{
    struct commit_replay *replay = search->replay;
    struct meta_replay *records = NULL;
    int rc = 0;

    if (spool_mark(spool).size > 0)
        rc = meta_replay_begin(replay->shared->meta, whole, whole ? NULL : replay->changed,
                               replay->context, &records, search->err);
    if (rc < 0)
        return rc;
    rc = records ? feed(records, spool, replay, search->err) : 0;
    if (rc < 0) {
        meta_replay_end(records, false, &(struct error){ 0 });
        return rc;
    }
    return blame_records(replay,
                         fence_note_replayed(replay->fence, records, &search->head, search->err));
}

static void note_replayed(struct head_search *search, bool whole)
{
    struct commit_replay *replay = search->replay;
    struct commit_file top = COMMIT_FILE_TOP;

    replay->replayed = true;
    replay->whole |= whole;
    replay->number = search->number;
    replay->passed_over = quorum_next(&search->view, false, &top) &&
                          stamp_compare(&top.stamp, &search->head.stamp) > 0;
}

static int adopt(struct head_search *search, const struct buffer *roster)
{
    return cluster_adopt(search->replay->cluster, roster, search->replay->given.addresses,
                         search->err);
}

/* All is fetched first: the database is locked only while it changes, and never waits for a node.
 * A log that goes on from the last commit's is replayed from there, and any other from its
 * checkpoint.
 */
static int replay_head(struct head_search *search)
{
    struct commit_replay *replay = search->replay;
    const struct head *head = &search->head, *base = fence_head(replay->fence);
    struct spool *spool = NULL;
    size_t last =
        base->count ? head_find(head, &base->entries[base->count - 1].object.name) : head->count;
    bool whole = last == head->count;
    int rc = spool_create_temporary(replay->shared->os, replay->shared->dir, &spool, search->err);

    replay->cause = CAUSE_LOCAL;
    for (size_t i = whole ? 0 : last + 1; rc == 0 && i < head->count; i++) {
        job_progress(replay->job, "reading the metadata", i, head->count);
        rc = log_read(replay->shared, replay->cluster, &head->entries[i], UINT64_MAX, spool,
                      &replay->cause, job_cancel(replay->job), search->err);
    }
    if (rc == 0)
        rc = apply(search, spool, whole);
    if (rc == 0)
        note_replayed(search, whole);
    spool_close(spool);
    if (rc < 0 && rc != -EINTR)
        return error_prefix(search->err, "cannot %s commit %" PRIu64,
                            replay->cause == CAUSE_LOCAL ? "take" : "read", search->number);
    /* Again, now that nothing refers to the groups that it no longer has. */
    if (rc == 0 && search->roster.size > 0)
        rc = adopt(search, &search->roster);
    return rc < 0 ? rc
                  : event_wait(&replay->shared->events, EVENT_SETTINGS_OUTDATED, NULL, search->err);
}

/* Appends a head or a roster. Any node that has not answered may have it whole. */
static int get_file(struct head_search *search, struct quorum_view *view,
                    const struct commit_file *file, struct buffer *body)
{
    enum failure_cause *cause = &search->replay->cause;
    int rc = quorum_get(view, file, body, search->err);

    *cause = CAUSE_LOCAL;
    if (rc == 0 || rc == -EINTR || rc == -EPROTONOSUPPORT)
        return rc;
    *cause = CAUSE_DAMAGE;
    for (size_t i = 0; i < view->count; i++)
        if (view->nodes[i].failed)
            *cause = CAUSE_ABSENT;
    return rc;
}

static int get_head(struct head_search *search, struct quorum_view *view, const struct stamp *stamp)
{
    uint64_t number = commit_number(view, stamp);
    struct buffer body = { 0 };
    int rc = get_file(search, view, &(struct commit_file){ FILE_HEAD, *stamp }, &body);

    if (rc == 0) {
        head_free(&search->head);
        head_decode(body.data, body.size, &search->head);
        search->number = number;
        /* Already now, since this head's roster may be adopted even if its tree is not. After a
         * failure here, the database takes neither. */
        meta_features_add(search->replay->shared->meta, &search->head.features);
    }
    buffer_free(&body);
    return rc;
}

/* Puts the highest valid head between the two bounds in search->head, and returns whether there is
 * one. A name that most nodes show is a commit even if none can produce it. One of a newer format
 * is never passed over, `strict` or not. */
static int fetch_head(struct head_search *search, struct quorum_view *view,
                      const struct stamp *floor, const struct stamp *ceiling, bool strict)
{
    struct commit_file file =
        ceiling ? (struct commit_file){ FILE_HEAD, *ceiling } : COMMIT_FILE_TOP;
    int rc = 0;

    while (rc == 0 && quorum_next(view, false, &file) && stamp_compare(&file.stamp, floor) > 0) {
        int got = get_head(search, view, &file.stamp);

        if (got == 0)
            rc = 1;
        else if (got == -EINTR)
            rc = got;
        else if ((strict || got == -EPROTONOSUPPORT) && quorum_mostly_shows(view, &file))
            rc = error_prefix(search->err, "cannot read the newest head");
        else
            search->replay->cause = CAUSE_LOCAL;
    }
    return rc;
}

static void list_all(struct head_search *search)
{
    const struct commit_replay *replay = search->replay;
    const struct address_list *given = replay->given.addresses;
    struct quorum_view *view = &search->view;
    struct table known = { 0 };

    quorum_close(view);
    *view = quorum_open(replay->shared, replay->cluster, true, job_cancel(replay->job));
    for (size_t i = 0; i < view->count; i++)
        table_put(&known, load_le64(&view->nodes[i].id), view);
    for (size_t i = 0; given && i < given->count; i++) {
        const struct id *id = &replay->given.ids[i];
        struct endpoint *endpoint;

        if (id_is_none(id) || table_get(&known, load_le64(id)))
            continue;
        cluster_offer_disk(replay->cluster, id, &given->items[i]);
        if (transport_endpoint(replay->shared->transport, &given->items[i], &endpoint, NULL) == 0)
            quorum_add(view, endpoint, id, 0);
    }
    table_free(&known);
    quorum_list(view);
}

/* The roster of search->head, as this state directory may use it. */
static int get_roster(struct head_search *search, struct buffer *roster, size_t *left_out)
{
    struct commit_replay *replay = search->replay;
    struct commit_file file = { FILE_ROSTER, search->head.roster };
    int rc = get_file(search, &search->view, &file, roster);

    if (rc == 0 && replay->given.addresses)
        rc = blame_records(replay, cluster_confine(replay->cluster, roster, &replay->given,
                                                   replay->may_write, left_out, search->err));
    return rc;
}

static int adopt_roster(struct head_search *search)
{
    struct buffer roster = { 0 };
    int rc = get_roster(search, &roster, &search->replay->left_out);

    if (rc == 0)
        rc = adopt(search, &roster);
    if (rc < 0) {
        buffer_free(&roster);
        return error_prefix(search->err, "cannot read the list of the volume's nodes");
    }
    buffer_free(&search->roster);
    search->roster = roster;
    search->roster_stamp = search->head.roster;
    cluster_probe(search->replay->cluster, search->view.cancel);
    return 0;
}

/* Each roster may name nodes that show a higher head, with a roster of its own. A first look at a
 * few given nodes is not strict, since one damaged head there says little. */
static int discover(struct head_search *search, bool strict)
{
    struct stamp ceiling;
    bool below = false;
    int rc = 0;

    for (int i = 0; i < ROSTERS_FOLLOWED; i++) {
        struct stamp floor = below ? (struct stamp){ 0 } : search->head.stamp;

        list_all(search);
        rc = fetch_head(search, &search->view, &floor, below ? &ceiling : NULL,
                        strict && search->roster_stamp.generation > 0);
        if (rc <= 0 || stamp_compare(&search->head.roster, &search->roster_stamp) == 0)
            break;
        rc = adopt_roster(search);
        /* With no roster yet, an older one also leads to the other nodes. */
        below =
            rc < 0 && search->replay->cause != CAUSE_LOCAL && search->roster_stamp.generation == 0;
        ceiling = search->head.stamp;
        if (rc < 0 && !below)
            break;
    }
    search->replay->highest = search->head.stamp;
    search->replay->highest_number = search->number;
    return below && rc == 0 ? search->err->code : MIN(rc, 0);
}

struct known_groups {
    struct group_state *groups;
    size_t count;
};

static int stop_at_unknown(void *context, const struct cohort *cohort)
{
    const struct known_groups *known = context;

    return !cluster_find_group(known->groups, known->count, cohort->group);
}

static bool has_objects_without_group(const struct commit_replay *replay)
{
    struct known_groups known;
    bool found;

    known.groups = cluster_groups(replay->cluster, &known.count);
    found = meta_cohorts(replay->shared->meta, stop_at_unknown, &known) > 0;
    cluster_groups_free(known.groups, known.count);
    return found;
}

static bool has_log_without_group(struct head_search *search)
{
    size_t count;
    struct group_state *groups = cluster_groups(search->replay->cluster, &count);
    bool found = false;

    for (size_t i = 0; i < search->head.count; i++)
        found |= !cluster_find_group(groups, count, search->head.entries[i].group);
    cluster_groups_free(groups, count);
    return found;
}

static int adopt_own_roster(struct head_search *search)
{
    struct buffer roster = { 0 };
    int rc = get_roster(search, &roster, &(size_t){ 0 });

    if (rc == 0)
        rc = adopt(search, &roster);
    buffer_free(&roster);
    return rc < 0 ? error_prefix(search->err, "cannot read the roster of commit %" PRIu64,
                                 search->number)
                  : 0;
}

/* An older commit may use groups that were dropped since. Its own roster brings those back, and
 * the newest one then keeps them for as long as they hold something. */
static int replay_older_head(struct head_search *search)
{
    bool borrowed = has_log_without_group(search);
    int rc = borrowed ? adopt_own_roster(search) : 0, restored = 0;

    if (rc == 0)
        rc = replay_head(search);
    if (rc == 0 && has_objects_without_group(search->replay)) {
        borrowed = true;
        rc = adopt_own_roster(search);
        if (rc < 0 && search->replay->cause != CAUSE_LOCAL) {
            log_warning("some files lie in a placement group that is no longer known: %s",
                        search->err->message);
            rc = 0;
        }
    }
    if (borrowed && search->roster.size > 0)
        restored = adopt(search, &search->roster);
    if (restored < 0)
        search->replay->cause = CAUSE_LOCAL;
    return restored < 0 ? restored : rc;
}

/* Neither a failure here nor a node's refusal is a reason to give a commit up. */
static bool may_pass_over(const struct commit_replay *replay)
{
    return replay->cause == CAUSE_ABSENT || replay->cause == CAUSE_DAMAGE;
}

static int roll_back(struct head_search *search)
{
    struct commit_replay *replay = search->replay;
    struct error first = *search->err;
    enum failure_cause first_cause = replay->cause;
    int rc = first.code;

    while (rc < 0 && may_pass_over(replay)) {
        struct stamp ceiling = search->head.stamp;

        replay->may_be_intact |= replay->cause == CAUSE_ABSENT;
        rc = fetch_head(search, &search->view, &(struct stamp){ 0 }, &ceiling, false);
        if (rc == 0) {
            *search->err = first;
            replay->cause = first_cause;
            return error_prefix(search->err, "no commit can be read");
        }
        if (rc > 0)
            rc = replay_older_head(search);
    }
    return rc;
}

static int report_no_commit(struct head_search *search)
{
    search->replay->cause = CAUSE_LOCAL;
    return error_set(search->err, -EHOSTUNREACH, "no node that answers shows a commit%s%s",
                     search->view.last_error[0] ? "; " : "", search->view.last_error);
}

/* The nodes show nothing newer than the last commit's head. */
static int confirm_base(struct head_search *search)
{
    const struct head *base = fence_head(search->replay->fence);
    bool answered = false;

    for (size_t i = 0; base->count > 0 && i < search->view.count; i++) {
        const struct quorum_node *node = &search->view.nodes[i];

        answered |= !node->failed;
        if (quorum_node_shows(node, &(struct commit_file){ FILE_HEAD, base->stamp }))
            search->replay->number = commit_number(&search->view, &base->stamp);
    }
    return answered ? 0 : report_no_commit(search);
}

static int follow(struct head_search *search)
{
    struct commit_replay *replay = search->replay;
    struct stamp tried = search->head.stamp;
    struct error failure = { 0 };
    enum failure_cause cause = CAUSE_LOCAL;

    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        int rc = discover(search, !replay->rollback);

        if (rc < 0)
            return rc;
        if (stamp_compare(&search->head.stamp, &tried) <= 0)
            break;
        tried = search->head.stamp;
        rc = replay_head(search);
        if (rc == 0 || replay->cause == CAUSE_LOCAL)
            return rc;
        failure = *search->err;
        cause = replay->cause;
    }
    if (failure.code == 0)
        return confirm_base(search);
    replay->cause = cause;
    *search->err = failure;
    return failure.code;
}

/* Finds the nodes, for a look at older commits. That the newest cannot be used is no failure. */
static int find_nodes(struct head_search *search)
{
    int rc = discover(search, false);

    if (rc < 0 && (search->roster.size == 0 || !may_pass_over(search->replay)))
        return rc;
    return search->head.count > 0 ? 0 : report_no_commit(search);
}

static int replay_stamp(struct head_search *search, const struct stamp *stamp, uint64_t number)
{
    int rc = get_head(search, &search->view, stamp);

    if (rc < 0)
        return error_prefix(search->err, "cannot read commit %" PRIu64, number);
    return replay_older_head(search);
}

static struct head_search search_begin(struct commit_replay *replay, struct error *err)
{
    const struct head *base = fence_head(replay->fence);

    return (struct head_search){ replay, .head.stamp = base->stamp, .roster_stamp = base->roster,
                                 .shortages = transport_shortages(replay->shared->transport),
                                 .err = err };
}

/* If requests failed on this machine, then whatever the search found is void. */
static int search_end(struct head_search *search, int rc)
{
    struct transport *transport = search->replay->shared->transport;

    quorum_close(&search->view);
    head_free(&search->head);
    buffer_free(&search->roster);
    if (transport_shortages(transport) != search->shortages)
        search->replay->cause = CAUSE_LOCAL;
    return transport_check_shortages(transport, search->shortages, rc, search->err);
}

int replay_newest(struct commit_replay *replay, struct error *err)
{
    struct head_search search = search_begin(replay, err);
    int rc = follow(&search);

    if (rc < 0 && replay->rollback && search.head.count > 0)
        rc = roll_back(&search);
    return search_end(&search, rc);
}

int replay_commit(uint64_t number, struct commit_replay *replay, struct error *err)
{
    struct head_search search = search_begin(replay, err);
    struct stamp stamp;
    int rc = find_nodes(&search);

    if (rc == 0 && commit_find(&search.view, number, &stamp)) {
        rc = replay_stamp(&search, &stamp, number);
    } else if (rc == 0) {
        replay->cause = CAUSE_LOCAL;
        rc = error_set(err, -ENOENT,
                       "no node that answers has commit %" PRIu64
                       "; 'liquidfsck --list-commits NODE...' shows those that they have",
                       number);
    }
    return search_end(&search, rc);
}

static int report_none_so_old(struct head_search *search, int64_t wall_ms)
{
    search->replay->cause = CAUSE_LOCAL;
    return error_set(
        search->err, -ENOENT,
        "the nodes have no commit from %s or before: their oldest is from %s. If they keep "
        "deleted files, run liquidnode --undelete with that time on every server first",
        units_timestamp(wall_ms).text, units_timestamp(search->head.wall_ms).text);
}

/* Leaves it in search->head. A head that cannot be read may be the one, unless an older is too new.
 */
static int find_as_of(struct head_search *search, int64_t wall_ms)
{
    uint64_t unread = 0;

    for (struct commit_file file = COMMIT_FILE_TOP; quorum_next(&search->view, false, &file);) {
        int rc = get_head(search, &search->view, &file.stamp);

        if (rc == -EINTR)
            return rc;
        if (rc < 0 && quorum_mostly_shows(&search->view, &file))
            unread = commit_number(&search->view, &file.stamp);
        if (rc == 0 && search->head.wall_ms / SECOND_MS > wall_ms / SECOND_MS)
            unread = 0;
        else if (rc == 0 && unread == 0)
            return 0;
        else if (rc == 0)
            break;
    }
    if (unread == 0)
        return report_none_so_old(search, wall_ms);
    search->replay->cause = CAUSE_DAMAGE;
    return error_set(search->err, -EIO,
                     "commit %" PRIu64 " may be the one of that time, but its head cannot be read",
                     unread);
}

int replay_as_of(int64_t wall_ms, struct commit_replay *replay, struct error *err)
{
    struct head_search search = search_begin(replay, err);
    int rc = find_nodes(&search);

    if (rc == 0)
        rc = find_as_of(&search, wall_ms);
    if (rc == 0)
        rc = replay_older_head(&search);
    return search_end(&search, rc);
}

static int visit_commit(struct head_search *search, struct shown_commit *commit, commit_fn *visit,
                        void *context)
{
    int rc = replay_stamp(search, &commit->stamp, commit->number);
    bool has_head = stamp_compare(&search->head.stamp, &commit->stamp) == 0;
    struct error failure = *search->err;

    if (rc < 0 && search->replay->cause == CAUSE_LOCAL)
        return rc;
    commit->cause = search->replay->cause;
    commit->failure = rc < 0 ? &failure : NULL;
    commit->head = has_head ? &search->head : NULL;
    /* The writer may have deleted an old head meanwhile, and a stray name is no commit. */
    if (!has_head) {
        list_all(search);
        if (!quorum_mostly_shows(&search->view, &(struct commit_file){ FILE_HEAD, commit->stamp }))
            return 0;
    }
    return visit(context, commit, search->err);
}

int replay_each(struct commit_replay *replay, commit_fn *visit, void *context, struct error *err)
{
    struct head_search search = search_begin(replay, err);
    struct shown_commit *commits = NULL; /* newest first; a visit may list the nodes again */
    size_t count = 0, capacity = 0;
    int rc = find_nodes(&search);

    for (struct commit_file file = COMMIT_FILE_TOP; quorum_next(&search.view, false, &file);) {
        commits = xgrow(commits, &capacity, count + 1, sizeof(*commits));
        commits[count++] =
            (struct shown_commit){ file.stamp, .number = commit_number(&search.view, &file.stamp) };
    }
    while (rc == 0 && count > 0)
        rc = visit_commit(&search, &commits[--count], visit, context);
    free(commits);
    return search_end(&search, rc);
}

bool replay_from_view(struct quorum_view *view, struct commit_replay *replay, struct error *err)
{
    struct head_search search = search_begin(replay, err);
    const struct stamp *base = &fence_head(replay->fence)->stamp;
    int rc = fetch_head(&search, view, base, NULL, false);

    if (rc > 0 && stamp_compare(&search.head.roster, &search.roster_stamp) == 0)
        rc = replay_head(&search);
    else if (rc == 0)
        rc = !quorum_mostly_shows(view, &(struct commit_file){ FILE_HEAD, *base });
    return search_end(&search, rc) == 0;
}
