#include "cluster/fence/quorum.h"

#include <stdio.h>

#include "backend/envelope.h"
#include "cluster/counting.h"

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
#define ASKED_AT_ONCE 3       /* for one file, so that a frozen node costs nothing */
#define INVALID_FILES_MAX 16  /* from one node, whose other files are then ignored */
#define READ_BACK_AT_ONCE 128 /* a wide volume's roster is large */
#define NAMED_NODES 4

/* Requests to some of a view's nodes. */
struct round {
    struct call *calls;
    struct quorum_node **nodes;
    size_t count, call_capacity, node_capacity;
};

static const enum envelope_kind envelopes[] = {
    [FILE_ROSTER] = ENVELOPE_ROSTER,
    [FILE_CLAIM] = ENVELOPE_CLAIM,
    [FILE_HEAD] = ENVELOPE_HEAD,
};

static struct call *round_add(struct round *round, struct quorum_node *node, enum method method,
                              const struct commit_file *file)
{
    struct call *call;

    round->calls = xgrow(round->calls, &round->call_capacity, round->count + 1, sizeof(*call));
    round->nodes = xgrow(round->nodes, &round->node_capacity, round->count + 1, sizeof(node));
    round->nodes[round->count] = node;
    call = &round->calls[round->count++];
    *call = (struct call){ .method = method,
                           .endpoint = node->endpoint,
                           .max_reply_bytes = file ? FILE_MAX_BYTES : LISTING_MAX_BYTES };
    snprintf(call->path, sizeof(call->path), "%s/%s", id_hex(&node->id).text,
             file ? commit_file_name(file).text : "");
    return call;
}

static int64_t request_timeout_ms(const struct quorum_view *view)
{
    int64_t timeout_ms = view->shared->settings.io_timeout_ms;

    return view->brief ? MIN(timeout_ms, BRIEF_TIMEOUT_MS) : timeout_ms;
}

static void round_run(struct quorum_view *view, struct round *round)
{
    struct call_limits limits = { .timeout_ms = request_timeout_ms(view),
                                  .enough = round->count / 2 + 1,
                                  .grace_ms = view->brief ? BRIEF_GRACE_MS : GRACE_MS,
                                  .cancel = view->cancel };

    if (round->count > 0)
        transport_call(view->shared->transport, round->calls, round->count, &limits);
}

static void round_free(struct round *round)
{
    for (size_t i = 0; i < round->count; i++)
        buffer_free(&round->calls[i].reply);
    free(round->calls);
    free(round->nodes);
}

static void fail_node(struct quorum_view *view, struct quorum_node *node, const char *reason)
{
    node->failed = true;
    text_format(view->last_error, sizeof(view->last_error), "%s: %s",
                endpoint_location(node->endpoint), reason);
}

/* For a round that every node should pass. */
static void round_run_all(struct quorum_view *view, struct round *round)
{
    round_run(view, round);
    for (size_t i = 0; i < round->count; i++) {
        if (round->calls[i].rc < 0)
            fail_node(view, round->nodes[i], round->calls[i].reason);
        if (round->nodes[i]->number && !view->brief && !cancelled(view->cancel))
            cluster_report(view->cluster, round->nodes[i]->number, &round->calls[i]);
    }
}

void quorum_add(struct quorum_view *view, struct endpoint *endpoint, const struct id *id,
                uint32_t number)
{
    view->nodes = xgrow(view->nodes, &view->capacity, view->count + 1, sizeof(*view->nodes));
    view->nodes[view->count++] =
        (struct quorum_node){ .number = number, .id = *id, .endpoint = endpoint };
}

struct quorum_view quorum_open(struct shared_state *shared, struct cluster *cluster,
                               bool silent_too, const struct cancel *cancel)
{
    struct quorum_view view = { .shared = shared, .cluster = cluster, .cancel = cancel };
    size_t count;
    struct peer *peers = cluster_peers(cluster, &count);

    for (const struct peer *peer = peers; peer < peers + count; peer++)
        if (peer->endpoint && (silent_too || peer->condition == CONDITION_UP))
            quorum_add(&view, peer->endpoint, &peer->id, peer->number);
    free(peers);
    return view;
}

void quorum_sample(struct quorum_view *view, size_t count)
{
    struct rng rng;

    os_random(view->shared->os, &rng, sizeof(rng));
    count = MIN(count, view->count);
    for (size_t i = 0; i < count; i++) {
        struct quorum_node *other = &view->nodes[i + rng_below(&rng, view->count - i)];
        struct quorum_node chosen = *other;

        *other = view->nodes[i];
        view->nodes[i] = chosen;
    }
    view->count = count;
}

void quorum_close(struct quorum_view *view)
{
    for (size_t i = 0; i < view->count; i++)
        free(view->nodes[i].files);
    free(view->nodes);
    *view = (struct quorum_view){ 0 };
}

static int highest_first(const void *a, const void *b)
{
    const struct commit_file *left = a, *right = b;
    int order = stamp_compare(&right->stamp, &left->stamp);

    return order != 0 ? order : (int)right->kind - (int)left->kind;
}

static void take_listing(struct quorum_node *node, const struct buffer *names)
{
    node->count = 0;
    for (size_t at = 0; at < names->size; at += strlen((const char *)names->data + at) + 1) {
        node->files = xgrow(node->files, &node->capacity, node->count + 1, sizeof(*node->files));
        node->count += commit_file_parse((const char *)names->data + at, &node->files[node->count]);
    }
    if (node->count > 1)
        qsort(node->files, node->count, sizeof(*node->files), highest_first);
}

void quorum_list(struct quorum_view *view)
{
    struct round round = { 0 };

    for (size_t i = 0; i < view->count; i++)
        if (!view->nodes[i].failed)
            round_add(&round, &view->nodes[i], METHOD_LIST, NULL);
    round_run_all(view, &round);
    for (size_t i = 0; i < round.count; i++)
        if (round.calls[i].rc == 0)
            take_listing(round.nodes[i], &round.calls[i].reply);
    round_free(&round);
}

bool quorum_node_shows(const struct quorum_node *node, const struct commit_file *file)
{
    return node->count > 0 && bsearch(file, node->files, node->count, sizeof(*file), highest_first);
}

void quorum_require(struct quorum_view *view, const struct commit_file *file)
{
    for (struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++)
        if (!node->failed && !quorum_node_shows(node, file))
            fail_node(view, node, "it has lost a file that it acknowledged");
}

bool quorum_mostly_shows(const struct quorum_view *view, const struct commit_file *file)
{
    size_t answered = 0, showing = 0;

    for (const struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++) {
        answered += node->count > 0;
        showing += quorum_node_shows(node, file);
    }
    return 2 * showing > answered;
}

bool quorum_next(const struct quorum_view *view, bool claims, struct commit_file *file)
{
    const struct commit_file *best = NULL;

    for (const struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++) {
        for (size_t i = 0; !node->failed && i < node->count; i++) {
            const struct commit_file *listed = &node->files[i];

            if (best && stamp_compare(&listed->stamp, &best->stamp) <= 0)
                break;
            if ((listed->kind == FILE_HEAD || (claims && listed->kind == FILE_CLAIM)) &&
                stamp_compare(&listed->stamp, &file->stamp) < 0)
                best = listed;
        }
    }
    if (best)
        *file = *best;
    return best != NULL;
}

struct stamp quorum_highest_valid(struct quorum_view *view, bool claims)
{
    for (struct commit_file file = COMMIT_FILE_TOP; quorum_next(view, claims, &file);)
        if (quorum_get(view, &file, NULL, &(struct error){ 0 }) == 0)
            return file.stamp;
    return (struct stamp){ 0 };
}

static int open_reply(const struct quorum_view *view, const struct commit_file *file,
                      const struct call *call, struct buffer *body, struct error *err)
{
    struct commit_file_name name = commit_file_name(file);
    int rc;

    body->size = 0;
    if (call->rc < 0)
        rc = error_set(err, call->rc, "%s", call->reason);
    else
        rc = envelope_open(view->shared->keys, envelopes[file->kind], name.text, &call->reply, body,
                           err);
    if (rc == 0)
        rc = commit_file_check_features(file, body->data, body->size, err);
    if (rc == 0 && !commit_file_is_valid(file, body->data, body->size))
        rc = error_set(err, -EBADMSG, "it is malformed");
    if (rc < 0)
        return error_prefix(err, "%s on %s", name.text, endpoint_location(call->endpoint));
    return 0;
}

/* A node that cannot produce a file has not answered: the file may be a true one. */
static void blame(struct quorum_view *view, struct quorum_node *node, const struct call *call,
                  const struct error *why, struct error *newer)
{
    if (why->code == -EPROTONOSUPPORT && call->rc == 0)
        *newer = *why;
    else if (call->rc == 0)
        log_warning("ignoring %s", why->message);
    if (call->rc < 0 || ++node->invalid_files > INVALID_FILES_MAX)
        fail_node(view, node, call->rc < 0 ? call->reason : "it shows damaged or forged heads");
}

int quorum_get(struct quorum_view *view, const struct commit_file *file, struct buffer *body,
               struct error *err)
{
    int rc = error_set(err, -ENOENT, "no node that answers has %s", commit_file_name(file).text);
    size_t start = view->count ? (size_t)os_now_us(view->shared->os) % view->count : 0;
    size_t next = 0;
    struct buffer unwanted = { 0 };
    struct error newer = { 0 };

    for (size_t width = ASKED_AT_ONCE; rc < 0 && next < view->count; width *= 2) {
        struct round round = { 0 };

        for (; next < view->count && round.count < width; next++) {
            struct quorum_node *node = &view->nodes[(start + next) % view->count];

            if (!node->failed && quorum_node_shows(node, file))
                round_add(&round, node, METHOD_GET, file);
        }
        round_run(view, &round);
        for (size_t i = 0; rc < 0 && i < round.count; i++) {
            rc = open_reply(view, file, &round.calls[i], body ? body : &unwanted, err);
            if (rc < 0)
                blame(view, round.nodes[i], &round.calls[i], err, &newer);
        }
        round_free(&round);
    }
    buffer_free(&unwanted);
    /* That explains the failure better than whichever node was asked last. */
    if (rc < 0 && newer.code < 0)
        rc = error_set(err, newer.code, "%s", newer.message);
    return rc < 0 && cancelled(view->cancel) ? error_set(err, -EINTR, "interrupted") : rc;
}

void quorum_put(struct quorum_view *view, const struct commit_file *file, const struct buffer *body)
{
    struct round round = { 0 };
    struct buffer sealed = { 0 };
    uint8_t version = commit_file_has_features(file, body->data, body->size)
                          ? ENVELOPE_VERSION_FEATURES
                          : ENVELOPE_VERSION;

    envelope_seal_version(view->shared->keys, envelopes[file->kind], version,
                          commit_file_name(file).text, NULL, body, &sealed);
    for (struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++) {
        if (!node->failed && !quorum_node_shows(node, file)) {
            struct call *call = round_add(&round, node, METHOD_PUT, file);

            call->body = sealed.data;
            call->body_bytes = sealed.size;
        }
    }
    round_run_all(view, &round);
    for (size_t i = 0; i < round.count; i++) {
        struct quorum_node *node = round.nodes[i];

        node->durable = round.calls[i].facts.durable;
        view->denials += round.calls[i].rc == -EACCES;
        if (!node->failed && node->number && file->kind == FILE_HEAD)
            cluster_expect_head(view->cluster, node->number, commit_file_name(file).text);
    }
    round_free(&round);
    buffer_free(&sealed);
}

typedef void bad_copy_fn(struct quorum_view *view, struct quorum_node *node,
                         const struct commit_file *file, const struct call *call);

static void read_from_all(struct quorum_view *view, const struct commit_file *file,
                          bad_copy_fn *on_bad_copy)
{
    struct buffer body = { 0 };
    struct error err;

    for (size_t next = 0; next < view->count;) {
        struct round round = { 0 };

        for (; next < view->count && round.count < READ_BACK_AT_ONCE; next++)
            if (!view->nodes[next].failed)
                round_add(&round, &view->nodes[next], METHOD_GET, file);
        round_run(view, &round);
        for (size_t i = 0; i < round.count; i++)
            if (open_reply(view, file, &round.calls[i], &body, &err) < 0)
                on_bad_copy(view, round.nodes[i], file, &round.calls[i]);
        round_free(&round);
    }
    buffer_free(&body);
}

static void fail_for_loss(struct quorum_view *view, struct quorum_node *node,
                          const struct commit_file *file, const struct call *call)
{
    (void)file, (void)call;
    fail_node(view, node, "it has lost a file that it acknowledged");
}

void quorum_read_back(struct quorum_view *view, const struct commit_file *file)
{
    read_from_all(view, file, fail_for_loss);
}

/* A sector that the disk cannot read is damage too. */
static void unlist(struct quorum_view *view, struct quorum_node *node,
                   const struct commit_file *file, const struct call *call)
{
    size_t kept = 0;

    (void)view;
    if (call->rc < 0 && call->rc != -EIO)
        return;
    for (size_t i = 0; i < node->count; i++)
        if (highest_first(&node->files[i], file) != 0)
            node->files[kept++] = node->files[i];
    node->count = kept;
}

void quorum_scrub(struct quorum_view *view, const struct commit_file *file)
{
    read_from_all(view, file, unlist);
}

void quorum_delete(struct quorum_view *view, quorum_select_fn *selects, void *context)
{
    struct round round = { 0 };

    for (struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++)
        for (size_t i = 0; !node->failed && i < node->count; i++)
            if (selects(context, node, i))
                round_add(&round, node, METHOD_DELETE, &node->files[i]);
    round_run(view, &round);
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

bool quorum_ask_for_log(const struct quorum_view *view, const struct head *head,
                        struct presence_list *out)
{
    int rc =
        meta_objects_of_log(view->shared->meta, add_if_in_log, &(struct log_search){ head, out });

    presence_ask(view->cluster, out, request_timeout_ms(view), view->cancel);
    return rc == 0 && out->count == head->count;
}

static struct slots failing_slots(const struct quorum_view *view, const struct group_state *group,
                                  quorum_test_fn *test, const void *context)
{
    struct table passed = { 0 };
    struct slots slots = { 0 };

    for (struct quorum_node *node = view->nodes; node < view->nodes + view->count; node++)
        if (!node->failed && node->number && (!test || test(node, context)))
            table_put(&passed, node->number, node);
    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (!table_get(&passed, group->nodes[slot]))
            slots_add(&slots, slot);
    table_free(&passed);
    return slots;
}

struct slots quorum_absent_slots(const struct quorum_view *view, const struct group_state *group)
{
    return failing_slots(view, group, NULL, NULL);
}

static void name_absent(const struct quorum_view *view, const struct group_state *group,
                        const struct slots *absent, struct buffer *out)
{
    size_t count, named = 0;
    struct peer *peers = cluster_peers(view->cluster, &count);

    for (uint32_t slot = 0; slot < group->code.n && named <= NAMED_NODES; slot++) {
        if (!slots_has(absent, slot) || !slots_has(&group->first_slots, slot))
            continue;
        for (size_t i = 0; i < count; i++)
            if (peers[i].number == group->nodes[slot])
                buffer_printf(out, "%s%s", named ? ", " : "",
                              named < NAMED_NODES ? peers[i].location : "...");
        named++;
    }
    buffer_printf(out, "%s%s%s", view->last_error[0] ? " (" : "", view->last_error,
                  view->last_error[0] ? ")" : "");
    free(peers);
}

/* A group that is being emptied counts too, so that a writer with the former roster meets a node
 * that knows better. Its nodes that are gone for good are not waited for. */
static int group_quorum(const struct quorum_view *view, const struct group_state *group,
                        const struct slots *absent, struct error *err)
{
    uint32_t nodes = group->node_count;
    uint32_t have = nodes - group_count_nodes(group, absent), need = nodes / 2 + 1;
    struct buffer names = { 0 };
    int rc;

    if (!group->current)
        need = MIN(need, nodes - group_count_nodes(group, &group->gone));
    if (have >= need)
        return 0;
    name_absent(view, group, absent, &names);
    rc = error_set(err, -EHOSTUNREACH,
                   "only %u of %u nodes answer, and a majority must; bring back %u of %s", have,
                   nodes, need - have, (const char *)names.data);
    buffer_free(&names);
    return rc;
}

static int find_majority(const struct quorum_view *view, quorum_test_fn *test, const void *context,
                         struct error *err)
{
    struct group_state *groups;
    size_t count;
    int rc = 0;

    groups = cluster_groups(view->cluster, &count);
    if (count == 0)
        rc = error_set(err, -EHOSTUNREACH, "the volume has no nodes");
    for (size_t i = 0; rc == 0 && i < count; i++) {
        if (groups[i].class == CLASS_DATA) {
            struct slots absent = failing_slots(view, &groups[i], test, context);

            rc = group_quorum(view, &groups[i], &absent, err);
        }
    }
    cluster_groups_free(groups, count);
    return rc;
}

bool quorum_majority(const struct quorum_view *view, quorum_test_fn *test, const void *context)
{
    return find_majority(view, test, context, NULL) == 0;
}

static bool has_synced(const struct quorum_node *node, const void *context __attribute__((unused)))
{
    return node->durable;
}

int quorum_check(const struct quorum_view *view, bool durable, struct error *err)
{
    if (cancelled(view->cancel))
        return error_set(err, -EINTR, "interrupted");
    return find_majority(view, durable ? has_synced : NULL, NULL, err);
}

uint64_t commit_number(const struct quorum_view *view, const struct stamp *head)
{
    struct commit_file file = COMMIT_FILE_TOP;
    uint64_t number = head->sequence;

    while (quorum_next(view, false, &file) && stamp_compare(&file.stamp, head) > 0)
        if (file.stamp.sequence == head->sequence)
            number += COMMIT_NUMBER_REPEAT;
    return number;
}

bool commit_find(const struct quorum_view *view, uint64_t number, struct stamp *head)
{
    for (struct commit_file file = COMMIT_FILE_TOP; quorum_next(view, false, &file);) {
        if (file.stamp.sequence % COMMIT_NUMBER_REPEAT == number % COMMIT_NUMBER_REPEAT &&
            commit_number(view, &file.stamp) == number) {
            *head = file.stamp;
            return true;
        }
    }
    return false;
}
