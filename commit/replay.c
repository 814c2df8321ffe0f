#include "commit/replay.h"

#include <inttypes.h>

#include "cluster/cluster.h"
#include "cluster/fence/numbering.h"
#include "commit/internal.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/table.h"

#define ROSTERS_FOLLOWED 32 /* from a node that left long ago to the present ones */
#define ATTEMPTS 5          /* while the writer replaces the log that is being read */
#define FEED_BYTES MIB

struct search {
    struct publisher *publisher;
    struct following *following;
    struct board board;
    struct head head;
    uint64_t number;           /* of that commit */
    struct stamp roster_stamp; /* of the roster that the cluster has */
    struct buffer roster;      /* if this search fetched it */
    struct error *err;
};

/* A replay fails with -EBADMSG for the records, and with anything else for the database. */
static int judge_records(struct following *following, int rc)
{
    if (rc == -EBADMSG)
        following->obstacle = OBSTACLE_DAMAGE;
    return rc;
}

static int feed(struct meta_replay *replay, struct spool *spool, struct following *following,
                struct error *err)
{
    struct job *job = following->job;
    uint64_t size = spool_mark(spool).size;
    uint8_t *chunk = xmalloc(FEED_BYTES);
    int rc = 0;

    for (uint64_t at = 0; rc == 0 && at < size; at += FEED_BYTES) {
        size_t bytes = MIN(FEED_BYTES, size - at);

        job_progress(job, "rebuilding the tree", at, size);
        rc = cancelled(job_cancel(job)) ? error_set(err, -EINTR, "interrupted")
                                        : spool_read(spool, at, chunk, bytes, err);
        if (rc == 0)
            rc = judge_records(following, meta_replay_feed(replay, chunk, bytes, err));
    }
    free(chunk);
    return rc;
}

static int replay_spool(struct search *search, struct spool *spool, bool whole)
{
    struct following *following = search->following;
    struct meta_replay *replay;
    int rc = meta_replay_begin(search->publisher->meta, whole, whole ? NULL : following->changed,
                               following->context, &replay, search->err);

    if (rc < 0)
        return rc;
    rc = feed(replay, spool, following, search->err);
    if (rc == 0)
        return judge_records(following, meta_replay_end(replay, true, search->err));
    meta_replay_end(replay, false, &(struct error){ 0 });
    return rc;
}

static int install(struct search *search, struct spool *spool, bool whole)
{
    struct meta *meta = search->publisher->meta;
    struct notice top;
    int rc = 0;

    meta_lock(meta);
    if (spool_mark(spool).size > 0)
        rc = replay_spool(search, spool, whole);
    if (rc == 0) {
        search->following->replayed = true;
        search->following->number = search->number;
        search->following->passed_over = board_highest(&search->board, false, NULL, &top) &&
                                         stamp_compare(&top.stamp, &search->head.stamp) > 0;
        search->following->whole |= whole;
        rc = fence_note_replayed(search->publisher->fence, &search->head, search->err);
    }
    meta_unlock(meta);
    return rc;
}

static int adopt(struct search *search, const struct buffer *roster)
{
    return cluster_adopt(search->publisher->cluster, roster, search->following->given.addresses,
                         search->err);
}

/* All is fetched first: the database is locked only while it changes, and never waits for a node.
 * A log that goes on from the ledger's is replayed from there, and any other from its checkpoint.
 */
static int replay_head(struct search *search)
{
    struct publisher *publisher = search->publisher;
    const struct head *head = &search->head, *base = &fence_ledger(publisher->fence)->head;
    struct following *following = search->following;
    struct spool *spool = NULL;
    size_t last =
        base->count ? head_find(head, &base->entries[base->count - 1].object.name) : head->count;
    bool whole = last == head->count;
    int rc = spool_create_temporary(publisher->os, publisher->shared->dir, &spool, search->err);

    following->obstacle = OBSTACLE_OTHER;
    for (size_t i = whole ? 0 : last + 1; rc == 0 && i < head->count; i++) {
        job_progress(following->job, "reading the metadata", i, head->count);
        rc = download_log_entry(publisher, &head->entries[i], spool, &following->obstacle,
                                following->job, search->err);
    }
    if (rc == 0)
        rc = install(search, spool, whole);
    spool_close(spool);
    if (rc < 0 && rc != -EINTR)
        return error_prefix(search->err, "cannot %s commit %" PRIu64,
                            following->obstacle == OBSTACLE_OTHER ? "take" : "read",
                            search->number);
    /* Again, now that nothing refers to the groups that it no longer has. */
    if (rc == 0 && search->roster.size > 0)
        rc = adopt(search, &search->roster);
    return rc < 0
               ? rc
               : event_wait(&publisher->shared->events, EVENT_SETTINGS_OUTDATED, NULL, search->err);
}

/* Appends a head or a roster. Any node that has not answered may have it whole. */
static int get_file(struct search *search, struct board *board, const struct notice *notice,
                    struct buffer *body)
{
    enum obstacle *obstacle = &search->following->obstacle;
    int rc = board_get(board, notice, body, search->err);

    *obstacle = OBSTACLE_OTHER;
    if (rc == 0 || rc == -EINTR || rc == -EPROTONOSUPPORT)
        return rc;
    *obstacle = OBSTACLE_DAMAGE;
    for (size_t i = 0; i < board->count; i++)
        if (board->sites[i].failed)
            *obstacle = OBSTACLE_ABSENT;
    return rc;
}

static int get_head(struct search *search, struct board *board, const struct stamp *stamp)
{
    uint64_t number = commit_number(board, stamp);
    struct buffer body = { 0 };
    int rc = get_file(search, board, &(struct notice){ NOTICE_HEAD, *stamp }, &body);

    if (rc == 0) {
        head_free(&search->head);
        head_decode(body.data, body.size, &search->head);
        search->number = number;
    }
    buffer_free(&body);
    return rc;
}

/* Puts the highest valid head between the two bounds in search->head, and returns whether there is
 * one. A name that most nodes show is a commit even if none can produce it. */
static int fetch_head(struct search *search, struct board *board, const struct stamp *floor,
                      const struct stamp *ceiling, bool strict)
{
    struct notice notice;
    int rc = 0;

    for (bool more = board_highest(board, false, ceiling, &notice);
         rc == 0 && more && stamp_compare(&notice.stamp, floor) > 0;
         more = board_highest(board, false, &notice.stamp, &notice)) {
        int got = get_head(search, board, &notice.stamp);

        if (got == 0)
            rc = 1;
        else if (got == -EINTR)
            rc = got;
        else if (strict && board_mostly_shows(board, &notice))
            rc = error_prefix(search->err, "cannot read the newest head");
        else
            search->following->obstacle = OBSTACLE_OTHER;
    }
    return rc;
}

static void list_all(struct search *search)
{
    const struct following *following = search->following;
    const struct address_list *given = following->given.addresses;
    struct board *board = &search->board;
    struct table known = { 0 };

    board_close(board);
    *board = board_open(search->publisher->cluster, true, job_cancel(following->job));
    for (size_t i = 0; i < board->count; i++)
        table_put(&known, load_le64(&board->sites[i].id), board);
    for (size_t i = 0; given && i < given->count; i++) {
        const struct id *id = &following->given.ids[i];
        struct endpoint *endpoint;

        if (id_is_none(id) || table_get(&known, load_le64(id)))
            continue;
        cluster_offer_disk(search->publisher->cluster, id, &given->items[i]);
        if (transport_endpoint(search->publisher->shared->transport, &given->items[i], &endpoint,
                               NULL) == 0)
            board_add(board, endpoint, id, 0);
    }
    table_free(&known);
    board_list(board);
}

/* The roster of search->head, as this VOLUME may use it. */
static int get_roster(struct search *search, struct buffer *roster, size_t *left_out)
{
    struct following *following = search->following;
    struct notice notice = { NOTICE_ROSTER, search->head.roster };
    int rc = get_file(search, &search->board, &notice, roster);

    if (rc == 0 && following->given.addresses)
        rc = judge_records(following,
                           cluster_confine(search->publisher->cluster, roster, &following->given,
                                           following->may_write, left_out, search->err));
    return rc;
}

static int adopt_roster(struct search *search)
{
    struct buffer roster = { 0 };
    int rc = get_roster(search, &roster, &search->following->left_out);

    if (rc == 0)
        rc = adopt(search, &roster);
    if (rc < 0) {
        buffer_free(&roster);
        return error_prefix(search->err, "cannot read the list of the volume's nodes");
    }
    buffer_free(&search->roster);
    search->roster = roster;
    search->roster_stamp = search->head.roster;
    cluster_probe(search->publisher->cluster, search->board.cancel);
    return 0;
}

/* Each roster may name nodes that show a higher head, with a roster of its own. A first look at a
 * few given nodes is not strict, since one damaged head there says little. */
static int discover(struct search *search, bool strict)
{
    struct stamp ceiling;
    bool below = false;
    int rc = 0;

    for (int i = 0; i < ROSTERS_FOLLOWED; i++) {
        struct stamp floor = below ? (struct stamp){ 0 } : search->head.stamp;

        list_all(search);
        rc = fetch_head(search, &search->board, &floor, below ? &ceiling : NULL,
                        strict && search->roster_stamp.generation > 0);
        if (rc <= 0 || stamp_compare(&search->head.roster, &search->roster_stamp) == 0)
            break;
        rc = adopt_roster(search);
        /* With no roster yet, an older one also leads to the other nodes. */
        below = rc < 0 && search->following->obstacle != OBSTACLE_OTHER &&
                search->roster_stamp.generation == 0;
        ceiling = search->head.stamp;
        if (rc < 0 && !below)
            break;
    }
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

static bool has_objects_without_group(struct publisher *publisher)
{
    struct known_groups known;
    bool found;

    known.groups = cluster_groups(publisher->cluster, &known.count);
    found = meta_cohorts(publisher->meta, stop_at_unknown, &known) > 0;
    cluster_groups_free(known.groups, known.count);
    return found;
}

static bool has_log_without_group(struct search *search)
{
    size_t count;
    struct group_state *groups = cluster_groups(search->publisher->cluster, &count);
    bool found = false;

    for (size_t i = 0; i < search->head.count; i++)
        found |= !cluster_find_group(groups, count, search->head.entries[i].group);
    cluster_groups_free(groups, count);
    return found;
}

static int adopt_own_roster(struct search *search)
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
static int replay_older_head(struct search *search)
{
    bool borrowed = has_log_without_group(search);
    int rc = borrowed ? adopt_own_roster(search) : 0, restored = 0;

    if (rc == 0)
        rc = replay_head(search);
    if (rc == 0 && has_objects_without_group(search->publisher)) {
        borrowed = true;
        rc = adopt_own_roster(search);
        if (rc < 0 && search->following->obstacle != OBSTACLE_OTHER) {
            log_warning("some files lie in a placement group that is no longer known: %s",
                        search->err->message);
            rc = 0;
        }
    }
    if (borrowed && search->roster.size > 0)
        restored = adopt(search, &search->roster);
    if (restored < 0)
        search->following->obstacle = OBSTACLE_OTHER;
    return restored < 0 ? restored : rc;
}

/* Neither a failure here nor a node's refusal is a reason to give a commit up. */
static bool may_pass_over(const struct following *following)
{
    return following->obstacle == OBSTACLE_ABSENT || following->obstacle == OBSTACLE_DAMAGE;
}

static int roll_back(struct search *search)
{
    struct following *following = search->following;
    struct error first = *search->err;
    enum obstacle first_obstacle = following->obstacle;
    int rc = first.code;

    while (rc < 0 && may_pass_over(following)) {
        struct stamp ceiling = search->head.stamp;

        following->may_be_intact |= following->obstacle == OBSTACLE_ABSENT;
        rc = fetch_head(search, &search->board, &(struct stamp){ 0 }, &ceiling, false);
        if (rc == 0) {
            *search->err = first;
            following->obstacle = first_obstacle;
            return error_prefix(search->err, "no commit can be read");
        }
        if (rc > 0)
            rc = replay_older_head(search);
    }
    return rc;
}

static int report_no_commit(struct search *search)
{
    search->following->obstacle = OBSTACLE_OTHER;
    return error_set(search->err, -EHOSTUNREACH, "no node that answers shows a commit%s%s",
                     search->board.trouble[0] ? "; " : "", search->board.trouble);
}

static void note_highest(struct search *search)
{
    search->following->highest = search->head.stamp;
    search->following->highest_number = search->number;
}

/* The nodes show nothing newer than the ledger's head. */
static int confirm_base(struct search *search)
{
    const struct head *base = &fence_ledger(search->publisher->fence)->head;
    bool answered = false;

    for (size_t i = 0; base->count > 0 && i < search->board.count; i++) {
        const struct site *site = &search->board.sites[i];

        answered |= !site->failed;
        if (site_shows(site, &(struct notice){ NOTICE_HEAD, base->stamp }))
            search->following->number = commit_number(&search->board, &base->stamp);
    }
    return answered ? 0 : report_no_commit(search);
}

static int follow(struct search *search)
{
    struct following *following = search->following;
    struct stamp tried = search->head.stamp;
    struct error failure = { 0 };
    enum obstacle obstacle = OBSTACLE_OTHER;

    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        int rc = discover(search, !following->rollback);

        note_highest(search);
        if (rc < 0)
            return rc;
        if (stamp_compare(&search->head.stamp, &tried) <= 0)
            break;
        tried = search->head.stamp;
        rc = replay_head(search);
        if (rc == 0 || following->obstacle == OBSTACLE_OTHER)
            return rc;
        failure = *search->err;
        obstacle = following->obstacle;
    }
    if (failure.code == 0)
        return confirm_base(search);
    following->obstacle = obstacle;
    *search->err = failure;
    return failure.code;
}

/* Finds the nodes, for a look at older commits. That the newest cannot be used is no failure. */
static int find_nodes(struct search *search)
{
    int rc = discover(search, false);

    note_highest(search);
    if (rc < 0 && (search->roster.size == 0 || !may_pass_over(search->following)))
        return rc;
    return search->head.count > 0 ? 0 : report_no_commit(search);
}

static int replay_stamp(struct search *search, const struct stamp *stamp, uint64_t number)
{
    int rc = get_head(search, &search->board, stamp);

    if (rc < 0)
        return error_prefix(search->err, "cannot read commit %" PRIu64, number);
    return replay_older_head(search);
}

static struct search search_begin(struct publisher *publisher, struct following *following,
                                  struct error *err)
{
    const struct head *base = &fence_ledger(publisher->fence)->head;

    return (struct search){ publisher, following, .head.stamp = base->stamp,
                            .roster_stamp = base->roster, .err = err };
}

static void search_end(struct search *search)
{
    board_close(&search->board);
    head_free(&search->head);
    buffer_free(&search->roster);
}

int follow_newest(struct publisher *publisher, struct following *following, struct error *err)
{
    struct search search = search_begin(publisher, following, err);
    int rc = follow(&search);

    if (rc < 0 && following->rollback && search.head.count > 0)
        rc = roll_back(&search);
    search_end(&search);
    return rc;
}

int follow_commit(struct publisher *publisher, uint64_t number, struct following *following,
                  struct error *err)
{
    struct search search = search_begin(publisher, following, err);
    struct stamp stamp;
    int rc = find_nodes(&search);

    if (rc == 0 && commit_find(&search.board, number, &stamp)) {
        rc = replay_stamp(&search, &stamp, number);
    } else if (rc == 0) {
        following->obstacle = OBSTACLE_OTHER;
        rc = error_set(err, -ENOENT,
                       "no node that answers has commit %" PRIu64
                       "; liquidfsck --list-commits shows those that they have",
                       number);
    }
    search_end(&search);
    return rc;
}

/* Newest first. The caller frees them. */
static struct shown_commit *shown_commits(const struct board *board, size_t *count)
{
    struct shown_commit *commits = NULL;
    struct notice notice;
    size_t capacity = 0;

    *count = 0;
    for (bool more = board_highest(board, false, NULL, &notice); more;
         more = board_highest(board, false, &notice.stamp, &notice)) {
        commits = xgrow(commits, &capacity, *count + 1, sizeof(*commits));
        commits[(*count)++] =
            (struct shown_commit){ .stamp = notice.stamp,
                                   .number = commit_number(board, &notice.stamp) };
    }
    return commits;
}

static int visit_commit(struct search *search, struct shown_commit *commit, commit_fn *visit,
                        void *context)
{
    int rc = replay_stamp(search, &commit->stamp, commit->number);
    bool has_head = stamp_compare(&search->head.stamp, &commit->stamp) == 0;
    struct error failure = *search->err;

    if (rc < 0 && search->following->obstacle == OBSTACLE_OTHER)
        return rc;
    commit->obstacle = search->following->obstacle;
    commit->failure = rc < 0 ? &failure : NULL;
    commit->head = has_head ? &search->head : NULL;
    /* The writer may have deleted an old head meanwhile, and a stray name is no commit. */
    if (!has_head) {
        list_all(search);
        if (!board_mostly_shows(&search->board, &(struct notice){ NOTICE_HEAD, commit->stamp }))
            return 0;
    }
    return visit(context, commit, search->err);
}

int follow_each(struct publisher *publisher, struct following *following, commit_fn *visit,
                void *context, struct error *err)
{
    struct search search = search_begin(publisher, following, err);
    int rc = find_nodes(&search);
    size_t count;
    struct shown_commit *commits = shown_commits(&search.board, &count);

    while (rc == 0 && count > 0)
        rc = visit_commit(&search, &commits[--count], visit, context);
    free(commits);
    search_end(&search);
    return rc;
}

bool follow_board(struct publisher *publisher, struct board *board, struct following *following,
                  struct error *err)
{
    struct search search = search_begin(publisher, following, err);
    const struct stamp *base = &fence_ledger(publisher->fence)->head.stamp;
    int rc = fetch_head(&search, board, base, NULL, false);

    if (rc > 0 && stamp_compare(&search.head.roster, &search.roster_stamp) == 0)
        rc = replay_head(&search);
    else if (rc == 0)
        rc = !board_mostly_shows(board, &(struct notice){ NOTICE_HEAD, *base });
    search_end(&search);
    return rc == 0;
}
