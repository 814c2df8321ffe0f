#include "cluster/fence/quorum.h"

#include <stdio.h>

#include "backend/envelope.h"
#include "cluster/cluster.h"
#include "cluster/internal.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/rng.h"
#include "util/table.h"
#include "util/text.h"

#define GRACE_MS (2 * SECOND_MS)
#define BRIEF_GRACE_MS 500
#define BRIEF_TIMEOUT_MS (3 * SECOND_MS)
#define LISTING_MAX_BYTES MIB
#define FILE_MAX_BYTES (16 * MIB)
#define ASKED_AT_ONCE 3      /* for one file, so that a frozen node costs nothing */
#define FORGERIES_BORNE 16   /* from one node, whose other files are then ignored */
#define VERIFIED_AT_ONCE 128 /* a wide volume's roster is large */
#define NAMED_NODES 4

/* Requests to some of a board's nodes. */
struct round {
    struct call *calls;
    struct site **sites;
    size_t count, call_capacity, site_capacity;
};

static const enum envelope_kind envelopes[] = {
    [NOTICE_ROSTER] = ENVELOPE_ROSTER,
    [NOTICE_CLAIM] = ENVELOPE_CLAIM,
    [NOTICE_HEAD] = ENVELOPE_HEAD,
};

static struct call *round_add(struct round *round, struct site *site, enum method method,
                              const struct notice *notice)
{
    struct call *call;

    round->calls = xgrow(round->calls, &round->call_capacity, round->count + 1, sizeof(*call));
    round->sites = xgrow(round->sites, &round->site_capacity, round->count + 1, sizeof(site));
    round->sites[round->count] = site;
    call = &round->calls[round->count++];
    *call = (struct call){ .method = method,
                           .endpoint = site->endpoint,
                           .max_reply_bytes = notice ? FILE_MAX_BYTES : LISTING_MAX_BYTES };
    snprintf(call->path, sizeof(call->path), "%s/%s", id_hex(&site->id).text,
             notice ? notice_name(notice).text : "");
    return call;
}

int64_t board_timeout_ms(const struct board *board)
{
    int64_t timeout_ms = board->cluster->shared->settings.io_timeout_ms;

    return board->brief ? MIN(timeout_ms, BRIEF_TIMEOUT_MS) : timeout_ms;
}

static void round_run(struct board *board, struct round *round)
{
    struct call_limits limits = { .timeout_ms = board_timeout_ms(board),
                                  .enough = round->count / 2 + 1,
                                  .grace_ms = board->brief ? BRIEF_GRACE_MS : GRACE_MS,
                                  .cancel = board->cancel };

    if (round->count > 0)
        transport_call(board->cluster->shared->transport, round->calls, round->count, &limits);
}

static void round_free(struct round *round)
{
    for (size_t i = 0; i < round->count; i++)
        buffer_free(&round->calls[i].reply);
    free(round->calls);
    free(round->sites);
}

static void fail_site(struct board *board, struct site *site, const char *reason)
{
    site->failed = true;
    text_format(board->trouble, sizeof(board->trouble), "%s: %s", endpoint_location(site->endpoint),
                reason);
}

/* For a round that every node should pass. */
static void round_run_all(struct board *board, struct round *round)
{
    round_run(board, round);
    for (size_t i = 0; i < round->count; i++) {
        if (round->calls[i].rc < 0)
            fail_site(board, round->sites[i], round->calls[i].reason);
        if (round->sites[i]->node && !board->brief && !cancelled(board->cancel))
            cluster_report(board->cluster, round->sites[i]->node, &round->calls[i]);
    }
}

void board_add(struct board *board, struct endpoint *endpoint, const struct id *id, uint32_t node)
{
    board->sites = xgrow(board->sites, &board->capacity, board->count + 1, sizeof(*board->sites));
    board->sites[board->count++] = (struct site){ .node = node, .id = *id, .endpoint = endpoint };
}

struct board board_open(struct cluster *cluster, bool silent_too, const struct cancel *cancel)
{
    struct board board = { .cluster = cluster, .cancel = cancel };
    size_t count;
    struct peer *peers = cluster_peers(cluster, &count);

    board.sites = xcalloc(count, sizeof(*board.sites));
    board.capacity = count;
    for (const struct peer *peer = peers; peer < peers + count; peer++)
        if (peer->endpoint && (silent_too || peer->condition == CONDITION_UP))
            board_add(&board, peer->endpoint, &peer->id, peer->number);
    free(peers);
    return board;
}

void board_sample(struct board *board, size_t count)
{
    struct rng rng;

    os_random(board->cluster->os, &rng, sizeof(rng));
    count = MIN(count, board->count);
    for (size_t i = 0; i < count; i++) {
        struct site *other = &board->sites[i + rng_below(&rng, board->count - i)];
        struct site chosen = *other;

        *other = board->sites[i];
        board->sites[i] = chosen;
    }
    board->count = count;
}

void board_close(struct board *board)
{
    for (size_t i = 0; i < board->count; i++)
        free(board->sites[i].notices);
    free(board->sites);
    *board = (struct board){ 0 };
}

static int highest_first(const void *a, const void *b)
{
    const struct notice *left = a, *right = b;
    int order = stamp_compare(&right->stamp, &left->stamp);

    return order != 0 ? order : (int)right->kind - (int)left->kind;
}

static void take_listing(struct site *site, const struct buffer *names)
{
    site->count = 0;
    for (size_t at = 0; at < names->size; at += strlen((const char *)names->data + at) + 1) {
        site->notices =
            xgrow(site->notices, &site->capacity, site->count + 1, sizeof(*site->notices));
        site->count += notice_parse((const char *)names->data + at, &site->notices[site->count]);
    }
    if (site->count > 1)
        qsort(site->notices, site->count, sizeof(*site->notices), highest_first);
}

void board_list(struct board *board)
{
    struct round round = { 0 };

    for (size_t i = 0; i < board->count; i++)
        if (!board->sites[i].failed)
            round_add(&round, &board->sites[i], METHOD_LIST, NULL);
    round_run_all(board, &round);
    for (size_t i = 0; i < round.count; i++)
        if (round.calls[i].rc == 0)
            take_listing(round.sites[i], &round.calls[i].reply);
    round_free(&round);
}

bool site_shows(const struct site *site, const struct notice *notice)
{
    return site->count > 0 &&
           bsearch(notice, site->notices, site->count, sizeof(*notice), highest_first);
}

void board_require(struct board *board, const struct notice *notice)
{
    for (struct site *site = board->sites; site < board->sites + board->count; site++)
        if (!site->failed && !site_shows(site, notice))
            fail_site(board, site, "it has lost a file that it acknowledged");
}

bool board_mostly_shows(const struct board *board, const struct notice *notice)
{
    size_t answered = 0, showing = 0;

    for (const struct site *site = board->sites; site < board->sites + board->count; site++) {
        answered += site->count > 0;
        showing += site_shows(site, notice);
    }
    return 2 * showing > answered;
}

bool board_highest(const struct board *board, bool claims, const struct stamp *ceiling,
                   struct notice *out)
{
    const struct notice *best = NULL;

    for (const struct site *site = board->sites; site < board->sites + board->count; site++) {
        for (size_t i = 0; !site->failed && i < site->count; i++) {
            const struct notice *notice = &site->notices[i];

            if (best && stamp_compare(&notice->stamp, &best->stamp) <= 0)
                break;
            if ((notice->kind == NOTICE_HEAD || (claims && notice->kind == NOTICE_CLAIM)) &&
                (!ceiling || stamp_compare(&notice->stamp, ceiling) < 0))
                best = notice;
        }
    }
    if (best)
        *out = *best;
    return best != NULL;
}

static int open_reply(const struct board *board, const struct notice *notice,
                      const struct call *call, struct buffer *body, struct error *err)
{
    struct notice_name name = notice_name(notice);
    int rc;

    body->size = 0;
    if (call->rc < 0)
        rc = error_set(err, call->rc, "%s", call->reason);
    else
        rc = envelope_open(board->cluster->shared->keys, envelopes[notice->kind], name.text,
                           &call->reply, body, err);
    if (rc == 0 && !notice_is_valid(notice, body->data, body->size))
        rc = error_set(err, -EBADMSG, "it is malformed");
    if (rc < 0)
        return error_prefix(err, "%s on %s", name.text, endpoint_location(call->endpoint));
    return 0;
}

/* A node that cannot produce a file has not answered: the file may be a true one. */
static void blame(struct board *board, struct site *site, const struct call *call,
                  const struct error *why)
{
    if (call->rc == 0)
        log_warning("ignoring %s", why->message);
    if (call->rc < 0 || ++site->forgeries > FORGERIES_BORNE)
        fail_site(board, site, call->rc < 0 ? call->reason : "it shows damaged or forged heads");
}

int board_get(struct board *board, const struct notice *notice, struct buffer *body,
              struct error *err)
{
    int rc = error_set(err, -ENOENT, "no node that answers has %s", notice_name(notice).text);
    size_t start = board->count ? (size_t)os_now_us(board->cluster->os) % board->count : 0,
           next = 0;

    for (size_t width = ASKED_AT_ONCE; rc < 0 && next < board->count; width *= 2) {
        struct round round = { 0 };

        for (; next < board->count && round.count < width; next++) {
            struct site *site = &board->sites[(start + next) % board->count];

            if (!site->failed && site_shows(site, notice))
                round_add(&round, site, METHOD_GET, notice);
        }
        round_run(board, &round);
        for (size_t i = 0; rc < 0 && i < round.count; i++) {
            rc = open_reply(board, notice, &round.calls[i], body, err);
            if (rc < 0)
                blame(board, round.sites[i], &round.calls[i], err);
        }
        round_free(&round);
    }
    return rc < 0 && cancelled(board->cancel) ? error_set(err, -EINTR, "interrupted") : rc;
}

void board_put(struct board *board, const struct notice *notice, const struct buffer *body)
{
    struct round round = { 0 };
    struct buffer file = { 0 };

    envelope_seal(board->cluster->shared->keys, envelopes[notice->kind], notice_name(notice).text,
                  NULL, body, &file);
    for (struct site *site = board->sites; site < board->sites + board->count; site++) {
        if (!site->failed && !site_shows(site, notice)) {
            struct call *call = round_add(&round, site, METHOD_PUT, notice);

            call->body = file.data;
            call->body_bytes = file.size;
        }
    }
    round_run_all(board, &round);
    for (size_t i = 0; i < round.count; i++) {
        struct site *site = round.sites[i];

        site->durable = round.calls[i].facts.durable;
        if (!site->failed && site->node && notice->kind == NOTICE_HEAD)
            cluster_expect_head(board->cluster, site->node, notice_name(notice).text);
    }
    round_free(&round);
    buffer_free(&file);
}

void board_verify(struct board *board, const struct notice *notice)
{
    struct buffer body = { 0 };
    struct error err;

    for (size_t next = 0; next < board->count;) {
        struct round round = { 0 };

        for (; next < board->count && round.count < VERIFIED_AT_ONCE; next++)
            if (!board->sites[next].failed)
                round_add(&round, &board->sites[next], METHOD_GET, notice);
        round_run(board, &round);
        for (size_t i = 0; i < round.count; i++)
            if (open_reply(board, notice, &round.calls[i], &body, &err) < 0)
                fail_site(board, round.sites[i], "it has lost a file that it acknowledged");
        round_free(&round);
    }
    buffer_free(&body);
}

void board_delete(struct board *board, board_doom_fn *doomed, void *context)
{
    struct round round = { 0 };

    for (struct site *site = board->sites; site < board->sites + board->count; site++)
        for (size_t i = 0; !site->failed && i < site->count; i++)
            if (doomed(context, site, i))
                round_add(&round, site, METHOD_DELETE, &site->notices[i]);
    round_run(board, &round);
    round_free(&round);
}

struct log_search {
    const struct head *head;
    struct presence_list *found;
};

static int add_if_in_log(void *context, const struct meta_object *object)
{
    struct log_search *search = context;

    if (head_find(search->head, &object->name) < search->head->count)
        presence_add(search->found, object);
    return 0;
}

bool board_ask_for_log(const struct board *board, const struct head *head,
                       struct presence_list *out)
{
    int rc =
        meta_objects_of_log(board->cluster->meta, add_if_in_log, &(struct log_search){ head, out });

    presence_ask(board->cluster, out, board_timeout_ms(board), board->cancel);
    return rc == 0 && out->count == head->count;
}

static void name_absent(const struct board *board, const struct group_state *group,
                        const struct table *present, struct buffer *out)
{
    size_t count, named = 0;
    struct peer *peers = cluster_peers(board->cluster, &count);

    for (uint32_t slot = 0; slot < group->code.n && named <= NAMED_NODES; slot++) {
        if (table_get(present, group->nodes[slot]))
            continue;
        for (size_t i = 0; i < count; i++)
            if (peers[i].number == group->nodes[slot])
                buffer_printf(out, "%s%s", named ? ", " : "",
                              named < NAMED_NODES ? peers[i].location : "...");
        named++;
    }
    buffer_printf(out, "%s%s%s", board->trouble[0] ? " (" : "", board->trouble,
                  board->trouble[0] ? ")" : "");
    free(peers);
}

/* A group that is being emptied counts too, so that a writer with the former roster meets a node
 * that knows better. Its nodes that are gone for good are not waited for. */
static int group_quorum(const struct board *board, const struct group_state *group,
                        const struct table *present, struct error *err)
{
    uint32_t have = 0, need = group->code.n / 2 + 1;
    struct buffer names = { 0 };
    int rc;

    if (!group->current)
        need = MIN(need, group->code.n - slots_count(&group->gone));
    for (uint32_t slot = 0; slot < group->code.n; slot++)
        have += table_get(present, group->nodes[slot]) != NULL;
    if (have >= need)
        return 0;
    name_absent(board, group, present, &names);
    rc = error_set(err, -EHOSTUNREACH,
                   "only %u of %u nodes answer, and a majority must; bring back %u of %s", have,
                   group->code.n, need - have, (const char *)names.data);
    buffer_free(&names);
    return rc;
}

static int find_majority(const struct board *board, board_test_fn *test, const void *context,
                         struct error *err)
{
    struct table present = { 0 };
    struct group_state *groups;
    size_t count;
    int rc = 0;

    for (struct site *site = board->sites; site < board->sites + board->count; site++)
        if (!site->failed && site->node && (!test || test(site, context)))
            table_put(&present, site->node, site);
    groups = cluster_groups(board->cluster, &count);
    if (count == 0)
        rc = error_set(err, -EHOSTUNREACH, "the volume has no nodes");
    for (size_t i = 0; rc == 0 && i < count; i++)
        if (groups[i].class == CLASS_DATA)
            rc = group_quorum(board, &groups[i], &present, err);
    cluster_groups_free(groups, count);
    table_free(&present);
    return rc;
}

bool board_majority(const struct board *board, board_test_fn *test, const void *context)
{
    return find_majority(board, test, context, NULL) == 0;
}

static bool has_synced(const struct site *site, const void *context __attribute__((unused)))
{
    return site->durable;
}

int board_quorum(const struct board *board, bool durable, struct error *err)
{
    if (cancelled(board->cancel))
        return error_set(err, -EINTR, "interrupted");
    return find_majority(board, durable ? has_synced : NULL, NULL, err);
}
