/* One writer: claims, and finding out from the nodes that another VOLUME has taken over. */
#include <inttypes.h>

#include "cluster/cluster.h"
#include "commit/state.h"
#include "util/log.h"

/* A takeover may not see the last claims of the writer that it replaces, if they reached only
 * nodes that are down. It skips this many generations so as to be above them too. */
#define TAKEOVER_GENERATIONS 1024

int publisher_known_stale(struct volume *volume, struct error *err)
{
    struct publisher *publisher = volume->publisher;
    int rc;

    pthread_mutex_lock(&publisher->mutex);
    rc = publisher->stale.code;
    if (rc < 0 && err)
        *err = publisher->stale;
    pthread_mutex_unlock(&publisher->mutex);
    return rc;
}

int64_t publisher_fenced_ms(struct volume *volume)
{
    return volume->publisher->fenced_ms;
}

static int become_stale(struct publisher *publisher, const struct notice *notice, struct error *err)
{
    error_format(err, -ESTALE,
                 "this VOLUME is stale: it is an old copy, or was replaced (generation %" PRIu64
                 " on the nodes is not its own), so it publishes and deletes nothing; copy out "
                 "what you need, then use the newer VOLUME or liquidfsck --recover",
                 notice->stamp.generation);
    log_error("%s", err->message);
    pthread_mutex_lock(&publisher->mutex);
    publisher->stale = *err;
    pthread_mutex_unlock(&publisher->mutex);
    return -ESTALE;
}

enum standing {
    STANDING_PAST, /* and so is all below it */
    STANDING_HARMLESS,
    STANDING_RIVAL,
};

/* A takeover without a majority has a floor that it never confirmed. Nodes that were away may show
 * commits below that, and only a rollback may pass over those. */
static enum standing standing_of(struct publisher *publisher, const struct stamp *stamp)
{
    const struct ledger *ledger = &publisher->ledger;
    enum standing standing = STANDING_PAST;

    pthread_mutex_lock(&publisher->mutex);
    if (stamp_compare(stamp, &ledger->floor) > 0)
        standing = ledger_has_sent(ledger, stamp) ? STANDING_HARMLESS : STANDING_RIVAL;
    else if (ledger->inherited && !ledger_has_sent(ledger, &ledger->floor) &&
             stamp_compare(stamp, &ledger->head.stamp) > 0 &&
             stamp->generation > ledger->kept_generation)
        standing = stamp->sequence > 0 ? STANDING_RIVAL : STANDING_HARMLESS;
    pthread_mutex_unlock(&publisher->mutex);
    return standing;
}

/* A name proves nothing: only a file that is whole and this volume's counts. */
static int judge(struct publisher *publisher, struct board *board, struct error *err)
{
    struct buffer body = { 0 };
    struct notice notice;
    enum standing standing;
    int rc = 0;

    for (bool more = board_highest(board, true, NULL, &notice);
         rc == 0 && more && (standing = standing_of(publisher, &notice.stamp)) != STANDING_PAST;
         more = board_highest(board, true, &notice.stamp, &notice)) {
        int got = standing == STANDING_RIVAL ? board_get(board, &notice, &body, err) : -EEXIST;

        if (got == 0)
            rc = become_stale(publisher, &notice, err);
        else if (got == -EPROTONOSUPPORT && board_mostly_shows(board, &notice))
            rc = got;
    }
    buffer_free(&body);
    return rc;
}

int fence_look(struct publisher *publisher, struct board *board, struct error *err)
{
    int64_t before_ms = publisher->fenced_ms;
    int rc = publisher_known_stale(publisher->volume, err);

    if (rc < 0)
        return rc;
    board_list(board);
    rc = judge(publisher, board, err);
    if (rc == 0)
        rc = board_quorum(board, false, err);
    while (rc == 0 && before_ms < board->listed_ms)
        if (atomic_compare_exchange_weak(&publisher->fenced_ms, &before_ms, board->listed_ms))
            break;
    return rc;
}

int fence_open(struct publisher *publisher, struct board *board, const struct cancel *cancel,
               struct error *err)
{
    int rc;

    *board = board_open(publisher->volume, false, cancel);
    rc = fence_look(publisher, board, err);
    if (rc != -EHOSTUNREACH)
        return rc;
    board_close(board);
    cluster_probe(publisher->volume, cancel);
    *board = board_open(publisher->volume, false, cancel);
    return fence_look(publisher, board, err);
}

int publisher_check(struct volume *volume, const struct cancel *cancel, struct error *err)
{
    struct error why;
    struct board board;
    int rc;

    if (volume->follower)
        return 0;
    rc = fence_open(volume->publisher, &board, cancel, &why);
    board_close(&board);
    if (rc < 0 && err)
        *err = why;
    return rc;
}

int fence_record(struct publisher *publisher, const struct stamp *stamp, struct error *err)
{
    int rc;

    pthread_mutex_lock(&publisher->mutex);
    ledger_record(&publisher->ledger, stamp);
    pthread_mutex_unlock(&publisher->mutex);
    publisher->last_sent = *stamp;
    rc = ledger_save(publisher->volume->meta, &publisher->ledger, err);
    return rc < 0 ? rc : volume_flush(publisher->volume, err);
}

static void raise_floor(struct publisher *publisher, const struct stamp *stamp)
{
    pthread_mutex_lock(&publisher->mutex);
    if (stamp_compare(stamp, &publisher->ledger.floor) > 0)
        publisher->ledger.floor = *stamp;
    pthread_mutex_unlock(&publisher->mutex);
}

/* A retry sends the same claim again, so that failures do not leave a file each. */
static int send_claim(struct publisher *publisher, struct board *board, struct error *err)
{
    struct notice claim = { NOTICE_CLAIM, { publisher->ledger.generation + 1, id_random(), 0 } };
    struct buffer body = { 0 };
    const struct stamp *last = &publisher->last_sent;
    int rc;

    if (last->generation > 0 && last->generation == publisher->ledger.generation)
        claim.stamp = *last;
    rc = fence_record(publisher, &claim.stamp, err);
    if (rc < 0)
        return rc;
    claim_encode(&claim.stamp, &body);
    board_put(board, &claim, &body);
    buffer_free(&body);
    return board_quorum(board, false, err);
}

int fence_claim(struct publisher *publisher, const struct cancel *cancel, struct error *err)
{
    struct board board;
    int rc;

    if (publisher->claimed)
        return 0;
    rc = fence_open(publisher, &board, cancel, err);
    if (rc == 0)
        rc = send_claim(publisher, &board, err);
    if (rc == 0)
        rc = fence_look(publisher, &board, err);
    board_close(&board);
    if (rc < 0)
        return rc;
    /* From here on, a lower head can only be one that its writer will find fenced. */
    raise_floor(publisher, &publisher->last_sent);
    publisher->claimed = true;
    return 0;
}

static struct stamp highest_valid(struct board *board, bool claims)
{
    struct buffer body = { 0 };
    struct notice notice;
    struct error ignored;
    bool found = board_highest(board, claims, NULL, &notice);

    while (found && board_get(board, &notice, &body, &ignored) < 0)
        found = board_highest(board, claims, &notice.stamp, &notice);
    buffer_free(&body);
    return found ? notice.stamp : (struct stamp){ 0 };
}

int fence_take_over(struct publisher *publisher, struct takeover *out, const struct cancel *cancel,
                    struct error *err)
{
    struct board board = board_open(publisher->volume, true, cancel);
    struct stamp highest;
    int rc;

    board_list(&board);
    highest = highest_valid(&board, true);
    raise_floor(publisher, &highest);
    raise_floor(publisher, &publisher->ledger.head.stamp);
    out->generation = publisher->ledger.floor.generation;
    pthread_mutex_lock(&publisher->mutex);
    publisher->ledger.generation =
        MAX(publisher->ledger.generation, out->generation) + TAKEOVER_GENERATIONS;
    pthread_mutex_unlock(&publisher->mutex);
    rc = board_quorum(&board, false, err);
    if (rc == 0)
        rc = send_claim(publisher, &board, err);
    if (rc == 0)
        board_list(&board);
    out->newest = highest_valid(&board, false);
    if (rc == 0)
        rc = board_quorum(&board, false, err);
    board_close(&board);
    if (rc == 0)
        raise_floor(publisher, &publisher->last_sent);
    publisher->claimed = rc == 0;
    return rc == -EHOSTUNREACH ? 0 : rc;
}
