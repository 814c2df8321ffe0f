/* One writer: claims, and finding out from the nodes that this VOLUME is stale. */
#include <inttypes.h>

#include "cluster/cluster.h"
#include "commit/state.h"
#include "util/log.h"

#define NOTE_STALE "fence.stale" /* the generation that superseded it, or WENT_BACK */
#define NOTE_SETTLED "fence.settled"
#define WENT_BACK (-1)
#define QUICK_FAILURE_MS 400

/* A takeover may not see the last claims of the writer that it replaces, if they reached only
 * nodes that are down. It skips this many generations so as to be above them too. The gap
 * also tells its claim from that of a copy of VOLUME, which has no better right than this one. */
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

static void explain_stale(int64_t cause, struct error *out)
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
static void set_stale(struct publisher *publisher, int64_t cause, bool superseded)
{
    struct error why;
    bool changed;

    explain_stale(cause, &why);
    pthread_mutex_lock(&publisher->mutex);
    changed = !publisher->superseded && publisher->stale_cause != cause;
    if (changed) {
        publisher->stale_cause = cause;
        publisher->stale = why;
    }
    publisher->superseded |= superseded;
    pthread_mutex_unlock(&publisher->mutex);
    if (!changed)
        return;
    if (volume_is_writer(publisher->volume))
        meta_number_put(publisher->volume->meta, NOTE_STALE, cause);
    if (cause == 0)
        presence_doubt_all(publisher->volume);
    if (cause == 0 && publisher->volume->started)
        log_info("the nodes hold this VOLUME's tree again");
    else if (publisher->volume->started)
        log_error("%s", why.message);
}

bool fence_went_back(struct publisher *publisher)
{
    return publisher->stale_cause == WENT_BACK;
}

static int save_settled(struct publisher *publisher, const struct stamp *stamp)
{
    struct buffer note = { 0 };
    int rc;

    pthread_mutex_lock(&publisher->mutex);
    publisher->settled_head = *stamp;
    pthread_mutex_unlock(&publisher->mutex);
    stamp_encode(stamp, &note);
    rc = meta_note_put(publisher->volume->meta, NOTE_SETTLED, note.data, note.size);
    buffer_free(&note);
    return rc;
}

int fence_note_settled(struct publisher *publisher, const struct stamp *stamp)
{
    int rc = 0;

    meta_lock(publisher->volume->meta);
    if (stamp_compare(stamp, &publisher->settled_head) > 0)
        rc = save_settled(publisher, stamp);
    meta_unlock(publisher->volume->meta);
    return rc;
}

int fence_load(struct publisher *publisher, struct error *err)
{
    const struct ledger *ledger = &publisher->ledger;
    struct meta *meta = publisher->volume->meta;
    struct buffer note = { 0 };
    int64_t cause = 0;
    int rc = ledger_load(meta, &publisher->ledger, err);

    if (rc < 0)
        return rc;
    if (ledger->durable && !ledger->inherited) {
        publisher->settled_head = ledger->head.stamp;
    } else if ((rc = meta_note_get(meta, NOTE_SETTLED, &note)) == 0) {
        struct cursor cursor = cursor_over(note.data, note.size);

        publisher->settled_head = stamp_decode(&cursor);
    }
    buffer_free(&note);
    if (rc == 0 || rc == -ENOENT)
        rc = meta_number_get(meta, NOTE_STALE, &cause);
    publisher->stale_cause = cause;
    explain_stale(cause, &publisher->stale);
    return meta_explain(meta, rc, err);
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

/* A copy of VOLUME that has claimed but sent no head has no newer tree. Giving way to it could
 * leave no writer, since it may be giving way too. So the next commit claims above it, and of all
 * copies, the one that sends the highest head goes on. */
static void meet_rival(struct publisher *publisher, const struct notice *notice)
{
    uint64_t generation = notice->stamp.generation;
    bool equal;

    pthread_mutex_lock(&publisher->mutex);
    equal = notice->kind == NOTICE_CLAIM &&
            generation < publisher->ledger.generation + TAKEOVER_GENERATIONS / 2;
    if (equal)
        publisher->rival_generation = MAX(publisher->rival_generation, generation);
    pthread_mutex_unlock(&publisher->mutex);
    if (!equal)
        set_stale(publisher, (int64_t)generation, true);
}

/* A name proves nothing: only a file that is whole and this volume's counts. */
static int meet_rivals(struct publisher *publisher, struct board *board, struct error *err)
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
            meet_rival(publisher, &notice);
        else if (got == -EPROTONOSUPPORT && board_mostly_shows(board, &notice))
            rc = got;
        if (publisher->superseded)
            rc = publisher_known_stale(publisher->volume, err);
    }
    buffer_free(&body);
    return rc;
}

/* A node without any head is new, not old. */
static bool is_behind(const struct site *site, const void *settled)
{
    for (size_t i = 0; i < site->count; i++)
        if (site->notices[i].kind == NOTICE_HEAD)
            return stamp_compare(&site->notices[i].stamp, settled) < 0;
    return false;
}

static bool is_not_behind(const struct site *site, const void *settled)
{
    return !is_behind(site, settled);
}

static bool most_have_the_log(struct publisher *publisher, const struct board *board)
{
    struct presence_list log = { 0 };
    struct head head;
    bool have;

    pthread_mutex_lock(&publisher->mutex);
    head = head_copy(&publisher->ledger.head);
    pthread_mutex_unlock(&publisher->mutex);
    have = board_ask_for_log(board, &head, &log);
    for (size_t i = 0; i < log.count; i++)
        have &= 2 * slots_count(&log.items[i].shown) > log.items[i].code.n;
    free(log.items);
    head_free(&head);
    return have;
}

/* A majority took the settled head and had synced it, so no outage or power cut leaves a majority
 * with only older ones. If they still have the log, they have lost a head but not the tree. The
 * verdict is lifted only by a majority too, so that it does not hang on which nodes answer. */
static void judge_age(struct publisher *publisher, const struct board *board,
                      const struct stamp *settled)
{
    if (fence_went_back(publisher)) {
        if (board_majority(board, is_not_behind, settled))
            set_stale(publisher, 0, false);
    } else if (!board_majority(board, is_behind, settled) || most_have_the_log(publisher, board)) {
        set_stale(publisher, 0, false);
    } else if (!cancelled(board->cancel)) {
        set_stale(publisher, WENT_BACK, false);
    }
}

static int judge(struct publisher *publisher, struct board *board, struct error *err)
{
    struct stamp settled;
    int rc;

    /* Before the listing, which would not show a commit that settles during it. */
    pthread_mutex_lock(&publisher->mutex);
    settled = publisher->settled_head;
    pthread_mutex_unlock(&publisher->mutex);
    board_list(board);
    rc = meet_rivals(publisher, board, err);
    if (rc == 0)
        rc = board_quorum(board, false, err);
    if (rc == 0)
        judge_age(publisher, board, &settled);
    return rc == 0 && cancelled(board->cancel) ? error_set(err, -EINTR, "interrupted") : rc;
}

/* Leaves -EHOSTUNREACH as it is, even if VOLUME was stale when the nodes last answered. */
static int look(struct publisher *publisher, struct board *board, struct error *err)
{
    int64_t before_ms = publisher->fenced_ms;
    int rc = publisher->superseded ? 0 : judge(publisher, board, err);

    if (rc == 0)
        rc = publisher_known_stale(publisher->volume, err);
    while (rc == 0 && before_ms < board->listed_ms)
        if (atomic_compare_exchange_weak(&publisher->fenced_ms, &before_ms, board->listed_ms))
            break;
    return rc;
}

int fence_look(struct publisher *publisher, struct board *board, struct error *err)
{
    int rc = look(publisher, board, err);

    return rc == -EHOSTUNREACH && publisher_known_stale(publisher->volume, err) < 0 ? -ESTALE : rc;
}

int fence_glance(struct publisher *publisher, struct board *board, bool silent_too,
                 const struct cancel *cancel, struct error *err)
{
    *board = board_open(publisher->volume, silent_too, cancel);
    board->brief = true;
    return fence_look(publisher, board, err);
}

int fence_open(struct publisher *publisher, struct board *board, const struct cancel *cancel,
               struct error *err)
{
    int rc;

    *board = board_open(publisher->volume, false, cancel);
    rc = look(publisher, board, err);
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

int publisher_glance(struct volume *volume, struct error *err)
{
    int64_t began_ms = clock_ms();
    struct board board;
    int rc;

    if (volume->follower)
        return 0;
    rc = fence_glance(volume->publisher, &board, true, NULL, err);
    /* Nodes that fail at once may be disks that have changed places. */
    if (board_quorum(&board, false, NULL) < 0 && !volume->publisher->superseded &&
        clock_ms() - began_ms < QUICK_FAILURE_MS) {
        board_close(&board);
        cluster_probe(volume, NULL);
        rc = fence_glance(volume->publisher, &board, false, NULL, err);
    }
    board_close(&board);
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

static bool is_contested(struct publisher *publisher)
{
    return publisher->rival_generation > 0 &&
           publisher->rival_generation >= publisher->last_sent.generation;
}

/* A retry sends the same claim again, so that failures do not leave a file each. */
static int send_claim(struct publisher *publisher, struct board *board, struct error *err)
{
    uint64_t generation = MAX(publisher->ledger.generation, publisher->rival_generation);
    struct notice claim = { NOTICE_CLAIM, { generation + 1, id_random(), 0 } };
    struct buffer body = { 0 };
    const struct stamp *last = &publisher->last_sent;
    int rc;

    if (publisher->takes_over)
        claim.stamp.generation += TAKEOVER_GENERATIONS;
    else if (last->generation > 0 && last->generation == generation && !is_contested(publisher))
        claim.stamp = *last;
    publisher->takes_over = false;
    rc = fence_record(publisher, &claim.stamp, err);
    if (rc < 0)
        return rc;
    claim_encode(&claim.stamp, &body);
    board_put(board, &claim, &body);
    buffer_free(&body);
    return board_quorum(board, false, err);
}

/* The highest number of any commit that this VOLUME has sent or that the nodes show, those that
 * were abandoned or rolled back included. */
static uint64_t highest_sequence(const struct ledger *ledger, struct board *board)
{
    uint64_t highest = ledger->head.stamp.sequence;
    struct buffer body = { 0 };
    struct notice notice;
    struct error ignored;

    for (size_t i = 0; i < ledger->sent_count; i++)
        highest = MAX(highest, ledger->sent[i].sequence);
    for (bool more = board_highest(board, false, NULL, &notice); more;
         more = board_highest(board, false, &notice.stamp, &notice))
        if (notice.stamp.sequence > highest && notice.stamp.sequence < STAMP_NUMBER_MAX / 2 &&
            board_get(board, &notice, &body, &ignored) == 0)
            highest = notice.stamp.sequence;
    buffer_free(&body);
    return highest;
}

/* From here on, a lower head can only be one that its writer will find fenced. That writer may
 * still send it, so a commit number is skipped for each generation that the claim passes over. */
static void confirm_claim(struct publisher *publisher, struct board *board)
{
    const struct ledger *ledger = &publisher->ledger;
    uint64_t skipped = publisher->last_sent.generation - ledger->head.stamp.generation - 1;

    publisher->sequence = highest_sequence(ledger, board) + skipped;
    raise_floor(publisher, &publisher->last_sent);
    publisher->claimed = true;
}

int fence_check_claim(struct publisher *publisher, struct error *err)
{
    if (!is_contested(publisher))
        return 0;
    return error_set(err, -EALREADY,
                     "a copy of this VOLUME is publishing at the same time; unmount one of them");
}

int fence_claim(struct publisher *publisher, const struct cancel *cancel, struct error *err)
{
    struct board board;
    int rc;

    if (publisher->claimed && !is_contested(publisher))
        return 0;
    publisher->claimed = false;
    rc = fence_open(publisher, &board, cancel, err);
    if (rc == 0)
        rc = send_claim(publisher, &board, err);
    if (rc == 0)
        rc = fence_look(publisher, &board, err);
    if (rc == 0)
        rc = fence_check_claim(publisher, err);
    if (rc == 0)
        confirm_claim(publisher, &board);
    board_close(&board);
    return rc;
}

int fence_claim_again(struct publisher *publisher, const struct cancel *cancel, struct error *err)
{
    /* Unless this is a retry, and the claim that waits has skipped them already. */
    publisher->takes_over =
        publisher->last_sent.generation < publisher->ledger.floor.generation + TAKEOVER_GENERATIONS;
    publisher->claimed = false;
    return fence_claim(publisher, cancel, err);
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
    publisher->claimed = false;
    if (rc == 0)
        confirm_claim(publisher, &board);
    board_close(&board);
    return rc == -EHOSTUNREACH ? 0 : rc;
}

int fence_check_no_successor(struct publisher *publisher, const struct cancel *cancel,
                             struct error *err)
{
    struct board board = board_open(publisher->volume, true, cancel);
    struct stamp newest;
    int rc;

    board_list(&board);
    newest = highest_valid(&board, false);
    rc = board_quorum(&board, false, err);
    board_close(&board);
    if (rc == 0 && standing_of(publisher, &newest) == STANDING_RIVAL)
        return error_set(err, -ESTALE,
                         "this VOLUME is stale for good: another has published commit %" PRIu64
                         " since. Copy out what you need, then use that one or 'liquidfsck "
                         "--recover'",
                         newest.sequence);
    return rc;
}

int fence_overrule(struct publisher *publisher, uint64_t kept_generation, struct error *err)
{
    struct meta *meta = publisher->volume->meta;
    int rc;

    meta_lock(meta);
    pthread_mutex_lock(&publisher->mutex);
    publisher->ledger.kept_generation = MAX(publisher->ledger.kept_generation, kept_generation);
    publisher->ledger.durable = publisher->superseded = false;
    pthread_mutex_unlock(&publisher->mutex);
    set_stale(publisher, 0, false);
    rc = meta_explain(meta, save_settled(publisher, &(struct stamp){ 0 }), err);
    if (rc == 0)
        rc = ledger_save(meta, &publisher->ledger, err);
    meta_unlock(meta);
    return rc;
}
