#include "commit/follow.h"

#include <inttypes.h>

#include "cluster/cluster.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/table.h"

#define ROSTERS_FOLLOWED 32 /* from a node that left long ago to the present ones */
#define ATTEMPTS 5          /* while the writer replaces the log that is being read */
#define FEED_BYTES MIB

struct search {
    struct volume *volume;
    struct following *following;
    struct board board;
    struct head head;
    struct stamp roster_stamp; /* of the roster that the cluster has */
    struct buffer roster;      /* if this search fetched it */
    struct error *err;
};

struct download {
    struct spool *spool;
    struct error err;
};

static int take_bytes(void *context, uint64_t offset __attribute__((unused)), const uint8_t *data,
                      size_t bytes)
{
    struct download *download = context;

    return spool_append(download->spool, data, bytes, &download->err);
}

static int download_entry(struct volume *volume, const struct log_entry *entry,
                          struct download *download, struct job *job, struct error *err)
{
    struct meta_object record = { .class = CLASS_LOG,
                                  .state = OBJECT_STORED,
                                  .name = entry->object.name,
                                  .group = entry->group };
    struct object_io io = volume_io(volume, job_cancel(job));
    struct placement *placement;
    int rc = cluster_place(volume, &record, &placement, err);

    if (rc < 0)
        return rc;
    rc = object_read(volume->store, placement, &entry->object, 0, entry->object.size, take_bytes,
                     download, &io, err);
    cluster_unplace(placement);
    if (download->err.code < 0)
        *err = download->err;
    return rc;
}

static int feed(struct meta_replay *replay, struct spool *spool, struct job *job, struct error *err)
{
    uint64_t size = spool_mark(spool).size;
    uint8_t *chunk = xmalloc(FEED_BYTES);
    int rc = 0;

    for (uint64_t at = 0; rc == 0 && at < size; at += FEED_BYTES) {
        size_t bytes = MIN(FEED_BYTES, size - at);

        job_progress(job, "rebuilding the tree", at, size);
        rc = cancelled(job_cancel(job)) ? error_set(err, -EINTR, "interrupted")
                                        : spool_read(spool, at, chunk, bytes, err);
        if (rc == 0)
            rc = meta_replay_feed(replay, chunk, bytes, err);
    }
    free(chunk);
    return rc;
}

static int replay_spool(struct search *search, struct spool *spool, bool whole)
{
    struct following *following = search->following;
    struct meta_replay *replay;
    int rc = meta_replay_begin(search->volume->meta, whole, whole ? NULL : following->changed,
                               following->context, &replay, search->err);

    if (rc < 0)
        return rc;
    rc = feed(replay, spool, following->job, search->err);
    if (rc == 0)
        return meta_replay_end(replay, true, search->err);
    meta_replay_end(replay, false, &(struct error){ 0 });
    return rc;
}

static int install(struct search *search, struct spool *spool, bool whole)
{
    struct publisher *publisher = search->volume->publisher;
    struct meta *meta = search->volume->meta;
    int rc = 0;

    meta_lock(meta);
    if (spool_mark(spool).size > 0)
        rc = replay_spool(search, spool, whole);
    if (rc == 0) {
        pthread_mutex_lock(&publisher->mutex);
        head_free(&publisher->ledger.head);
        publisher->ledger.head = head_copy(&search->head);
        publisher->ledger.inherited = true;
        publisher->ledger.kept_generation = search->head.kept_generation;
        pthread_mutex_unlock(&publisher->mutex);
        search->following->replayed = true;
        search->following->whole |= whole;
        rc = ledger_save(meta, &publisher->ledger, search->err);
    }
    meta_unlock(meta);
    return rc;
}

/* All is fetched first: the database is locked only while it changes, and never waits for a node.
 * A log that goes on from the ledger's is replayed from there, and any other from its checkpoint.
 */
static int replay_head(struct search *search)
{
    struct volume *volume = search->volume;
    const struct head *head = &search->head, *base = &volume->publisher->ledger.head;
    struct job *job = search->following->job;
    struct download download = { 0 };
    size_t last =
        base->count ? head_find(head, &base->entries[base->count - 1].object.name) : head->count;
    bool whole = last == head->count;
    int rc = spool_create_temporary(volume->dir, &download.spool, search->err);

    for (size_t i = whole ? 0 : last + 1; rc == 0 && i < head->count; i++) {
        job_progress(job, "reading the metadata", i, head->count);
        rc = download_entry(volume, &head->entries[i], &download, job, search->err);
    }
    if (rc == 0)
        rc = install(search, download.spool, whole);
    spool_close(download.spool);
    if (rc < 0 && rc != -EINTR)
        return error_prefix(search->err, "cannot read commit %" PRIu64, head->stamp.sequence);
    /* Again, now that nothing refers to the groups that it no longer has. */
    if (rc == 0 && search->roster.size > 0)
        rc = cluster_adopt(volume, &search->roster, search->following->given, search->err);
    return rc < 0 ? rc : volume_refresh_settings(volume, search->err);
}

/* Puts the highest valid head between the two bounds in search->head, and returns whether there is
 * one. A name that most nodes show is a commit even if none can produce it. */
static int fetch_head(struct search *search, struct board *board, const struct stamp *floor,
                      const struct stamp *ceiling, bool strict)
{
    struct buffer body = { 0 };
    struct notice notice;
    int rc = 0;

    for (bool more = board_highest(board, false, ceiling, &notice);
         rc == 0 && more && stamp_compare(&notice.stamp, floor) > 0;
         more = board_highest(board, false, &notice.stamp, &notice)) {
        int got = board_get(board, &notice, &body, search->err);

        if (got == 0) {
            head_free(&search->head);
            rc = head_decode(body.data, body.size, &search->head);
        } else if (got == -EINTR) {
            rc = got;
        } else if (strict && board_mostly_shows(board, &notice)) {
            rc = error_prefix(search->err, "cannot read the newest head");
        }
    }
    buffer_free(&body);
    return rc;
}

static void list_all(struct search *search)
{
    const struct following *following = search->following;
    struct board *board = &search->board;
    struct table known = { 0 };

    board_close(board);
    *board = board_open(search->volume, true, job_cancel(following->job));
    for (size_t i = 0; i < board->count; i++)
        table_put(&known, load_le64(&board->sites[i].id), board);
    for (size_t i = 0; following->given && i < following->given->count; i++) {
        const struct id *id = &following->given_ids[i];
        struct endpoint *endpoint;

        if (!id_is_none(id) && !table_get(&known, load_le64(id)) &&
            transport_endpoint(search->volume->transport, &following->given->items[i], &endpoint,
                               NULL) == 0)
            board_add(board, endpoint, id, 0);
    }
    table_free(&known);
    board_list(board);
}

static int adopt_roster(struct search *search)
{
    struct notice notice = { NOTICE_ROSTER, search->head.roster };
    int rc = board_get(&search->board, &notice, &search->roster, search->err);

    if (rc == 0)
        rc = cluster_adopt(search->volume, &search->roster, search->following->given, search->err);
    if (rc < 0) {
        search->roster.size = 0;
        return error_prefix(search->err, "cannot read the list of the volume's nodes");
    }
    search->roster_stamp = notice.stamp;
    cluster_probe(search->volume, search->board.cancel);
    return 0;
}

/* Each roster may name nodes that show a higher head, with a roster of its own. A first look at a
 * few given nodes is not strict, since one damaged head there says little. */
static int discover(struct search *search)
{
    struct stamp ceiling;
    bool below = false;
    int rc = 0;

    for (int i = 0; i < ROSTERS_FOLLOWED; i++) {
        struct stamp floor = below ? (struct stamp){ 0 } : search->head.stamp;

        list_all(search);
        rc = fetch_head(search, &search->board, &floor, below ? &ceiling : NULL,
                        !search->following->rollback && search->roster_stamp.generation > 0);
        if (rc <= 0 || stamp_compare(&search->head.roster, &search->roster_stamp) == 0)
            break;
        rc = adopt_roster(search);
        /* With no roster yet, an older one also leads to the other nodes. */
        below = rc < 0 && rc != -EINTR && search->roster_stamp.generation == 0;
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

static bool has_objects_without_group(struct volume *volume)
{
    struct known_groups known;
    bool found;

    known.groups = cluster_groups(volume, &known.count);
    found = meta_cohorts(volume->meta, stop_at_unknown, &known) > 0;
    cluster_groups_free(known.groups, known.count);
    return found;
}

/* An older commit may have objects in groups that were dropped since. Its own roster brings those
 * back, and the newest one then keeps them for as long as they hold something. */
static int restore_groups(struct search *search)
{
    const struct address_list *given = search->following->given;
    struct notice notice = { NOTICE_ROSTER, search->head.roster };
    struct buffer older = { 0 };
    int rc;

    if (search->roster.size == 0 || !has_objects_without_group(search->volume))
        return 0;
    rc = board_get(&search->board, &notice, &older, search->err);
    if (rc == 0)
        rc = cluster_adopt(search->volume, &older, given, search->err);
    if (rc < 0 && rc != -EINTR)
        log_warning("some files lie in a placement group that is no longer known, and cannot be "
                    "read: %s",
                    search->err->message);
    buffer_free(&older);
    return rc == -EINTR ? rc : cluster_adopt(search->volume, &search->roster, given, search->err);
}

static int roll_back(struct search *search)
{
    struct error first = *search->err;
    int rc = first.code;

    while (rc < 0 && rc != -EINTR) {
        struct stamp ceiling = search->head.stamp;

        rc = fetch_head(search, &search->board, &(struct stamp){ 0 }, &ceiling, false);
        if (rc == 0) {
            *search->err = first;
            return error_prefix(search->err, "no commit can be read");
        }
        if (rc > 0)
            rc = replay_head(search);
    }
    return rc < 0 ? rc : restore_groups(search);
}

static int follow(struct search *search)
{
    const struct head *base = &search->volume->publisher->ledger.head;
    struct stamp tried = base->stamp;
    struct error failure = { 0 };
    int rc;

    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        rc = discover(search);
        search->following->highest = search->head.stamp;
        if (rc < 0)
            return rc;
        if (stamp_compare(&search->head.stamp, &tried) <= 0)
            break;
        tried = search->head.stamp;
        rc = replay_head(search);
        if (rc == 0 || rc == -EINTR)
            return rc;
        failure = *search->err;
    }
    if (failure.code < 0) {
        *search->err = failure;
        return failure.code;
    }
    for (size_t i = 0; base->count > 0 && i < search->board.count; i++)
        if (!search->board.sites[i].failed)
            return 0;
    return error_set(search->err, -EHOSTUNREACH, "no node that answers shows a commit%s%s",
                     search->board.trouble[0] ? "; " : "", search->board.trouble);
}

static struct search search_begin(struct volume *volume, struct following *following,
                                  struct error *err)
{
    const struct head *base = &volume->publisher->ledger.head;

    return (struct search){ volume, following, .head.stamp = base->stamp,
                            .roster_stamp = base->roster, .err = err };
}

static void search_end(struct search *search)
{
    board_close(&search->board);
    head_free(&search->head);
    buffer_free(&search->roster);
}

int follow_newest(struct volume *volume, struct following *following, struct error *err)
{
    struct search search = search_begin(volume, following, err);
    int rc = follow(&search);

    if (rc < 0 && rc != -EPROTONOSUPPORT && following->rollback && search.head.count > 0)
        rc = roll_back(&search);
    search_end(&search);
    return rc;
}

bool follow_board(struct volume *volume, struct board *board, struct following *following,
                  struct error *err)
{
    struct search search = search_begin(volume, following, err);
    const struct stamp *base = &volume->publisher->ledger.head.stamp;
    int rc = fetch_head(&search, board, base, NULL, false);

    if (rc > 0 && stamp_compare(&search.head.roster, &search.roster_stamp) == 0)
        rc = replay_head(&search);
    else if (rc == 0)
        rc = !board_mostly_shows(board, &(struct notice){ NOTICE_HEAD, *base });
    search_end(&search);
    return rc == 0;
}
