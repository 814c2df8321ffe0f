#include "cluster/label.h"

#include "backend/keyfile.h"
#include "cluster/cluster.h"
#include "util/mem.h"
#include "util/os.h"

#define FETCH_TIMEOUT_MS (10 * SECOND_MS)
#define FETCH_GRACE_MS (2 * SECOND_MS)

/* Each try of a key costs a stretching, so nodes cannot be allowed to ask for many. */
#define MAX_KEYS_TRIED 4

void wrapped_key_set(struct wrapped_key_bytes *key, const void *data, size_t bytes)
{
    key->bytes = MIN(bytes, sizeof(key->data));
    if (bytes > 0)
        memcpy(key->data, data, key->bytes);
}

bool wrapped_key_is(const struct wrapped_key_bytes *key, const void *data, size_t bytes)
{
    return key->bytes == bytes && (bytes == 0 || memcmp(key->data, data, bytes) == 0);
}

void label_seal(const struct keyring *keys, const struct buffer *wrapped_key, const struct id *node,
                struct buffer *out)
{
    struct buffer body = { 0 };

    buffer_put_id(&body, node);
    envelope_seal(keys, ENVELOPE_LABEL, LABEL_NAME, wrapped_key, &body, out);
    buffer_free(&body);
}

int label_open(const struct keyring *keys, const struct buffer *file, struct id *node,
               struct error *err)
{
    struct buffer body = { 0 };
    int rc = envelope_open(keys, ENVELOPE_LABEL, LABEL_NAME, file, &body, err);
    struct cursor cursor = cursor_over(body.data, body.size);
    struct id id = cursor_id(&cursor);

    if (rc == 0 && (body.size != ID_BYTES || id_is_none(&id)))
        rc = error_set(err, -EBADMSG, "the label is damaged");
    if (rc == 0)
        *node = id;
    buffer_free(&body);
    return rc;
}

struct call label_call(struct endpoint *endpoint)
{
    return (struct call){
        .method = METHOD_GET,
        .endpoint = endpoint,
        .path = LABEL_NAME,
        .max_reply_bytes = LABEL_MAX_BYTES,
    };
}

int labels_fetch(struct transport *transport, const struct address_list *addresses,
                 struct call **out, struct error *err)
{
    const struct call_limits limits = {
        .timeout_ms = FETCH_TIMEOUT_MS,
        .enough = addresses->count / 2 + 1,
        .grace_ms = FETCH_GRACE_MS,
    };
    struct call *calls = xcalloc(addresses->count, sizeof(*calls));

    for (size_t i = 0; i < addresses->count; i++) {
        struct endpoint *endpoint;
        int rc = transport_endpoint(transport, &addresses->items[i], &endpoint, err);

        if (rc < 0) {
            free(calls);
            return rc;
        }
        calls[i] = label_call(endpoint);
    }
    transport_call(transport, calls, addresses->count, &limits);
    *out = calls;
    return 0;
}

/* A volume and a wrapped key that some labels show, not yet trusted. */
struct label_vote {
    struct id volume;
    struct buffer wrapped_key; /* points into a label */
    size_t votes;
    const char *location;
};

struct label_tally {
    struct label_vote *entries;
    size_t count;
};

static void add_vote(struct label_tally *tally, const struct call *call, const struct id *volume,
                     const struct cursor *preface)
{
    for (size_t i = 0; i < tally->count; i++) {
        struct label_vote *vote = &tally->entries[i];
        const struct buffer *key = &vote->wrapped_key;

        if (id_equal(&vote->volume, volume) && key->size == preface->left &&
            (key->size == 0 || memcmp(key->data, preface->at, key->size) == 0)) {
            vote->votes++;
            return;
        }
    }
    tally->entries[tally->count++] = (struct label_vote){
        .volume = *volume,
        .wrapped_key = { .data = (uint8_t *)preface->at, .size = preface->left },
        .votes = 1,
        .location = endpoint_location(call->endpoint),
    };
}

static int compare_votes(const void *left, const void *right)
{
    const struct label_vote *a = left, *b = right;

    return (a->votes < b->votes) - (a->votes > b->votes);
}

static size_t votes_for(const struct label_tally *tally, const struct id *volume)
{
    size_t votes = 0;

    for (size_t i = 0; i < tally->count; i++)
        if (id_equal(&tally->entries[i].volume, volume))
            votes += tally->entries[i].votes;
    return votes;
}

/* Puts first the volume that most labels show. A few strays are outvoted; a mixture is refused. */
static int count_votes(const struct call *calls, size_t count, struct label_tally *tally,
                       struct error *err)
{
    struct error why = { 0 };
    size_t labels = 0;

    for (size_t i = 0; i < count; i++) {
        const char *location = endpoint_location(calls[i].endpoint);
        struct cursor preface;
        struct error problem;
        struct id volume;

        if (calls[i].rc < 0) {
            if (why.code == 0)
                error_format(&why, calls[i].rc, "%s: %s", location,
                             calls[i].rc == -ENOENT ? "it has no label" : calls[i].reason);
        } else if (envelope_peek(ENVELOPE_LABEL, &calls[i].reply, &volume, &preface, &problem) <
                   0) {
            error_format(&why, problem.code, "%s: %s", location, problem.message);
        } else {
            add_vote(tally, &calls[i], &volume, &preface);
            labels++;
        }
    }
    if (labels == 0)
        return error_set(err, why.code,
                         "no volume found on the nodes (%s); check the addresses, and that the "
                         "nodes are up",
                         count ? why.message : "none was given");
    qsort(tally->entries, tally->count, sizeof(*tally->entries), compare_votes);
    if (2 * votes_for(tally, &tally->entries[0].volume) > labels)
        return 0;
    for (size_t i = 1;; i++)
        if (!id_equal(&tally->entries[i].volume, &tally->entries[0].volume))
            return error_set(err, -EXDEV,
                             "the nodes hold different volumes, as %s and %s do; list the nodes of "
                             "only one",
                             tally->entries[0].location, tally->entries[i].location);
}

/* Labels differ in their wrapped keys while a change of the key file has not reached them all. */
static int open_keys(struct os *os, const struct label_tally *tally, struct volume_seed *seed,
                     struct keyring **keys, struct error *err)
{
    const struct id *volume = &tally->entries[0].volume;
    bool encrypted = tally->entries[0].wrapped_key.size > 0;
    int first_rc = 0;

    if (encrypted && !seed->key_file)
        seed->key_file = keyfile_prompt_if_attended();
    for (size_t i = 0, tried = 0; i < tally->count && tried < MAX_KEYS_TRIED; i++) {
        const struct label_vote *vote = &tally->entries[i];
        const struct buffer *key = &vote->wrapped_key;
        struct error later;
        int rc;

        if (!id_equal(&vote->volume, volume) || (encrypted && key->size == 0))
            continue;
        rc = keyring_open(os, volume, seed->key_file, key, keys, tried++ == 0 ? err : &later);
        if (rc == 0) {
            seed->id = *volume;
            if (key->size > 0)
                buffer_put(&seed->wrapped_key, key->data, key->size);
            return 0;
        }
        first_rc = first_rc ? first_rc : rc;
    }
    if (first_rc == -EKEYREJECTED && encrypted && seed->key_file)
        error_format_suffix(err,
                            ". If a rekey did not reach these nodes, they need the file before it");
    return error_code(first_rc);
}

static int identify(struct os *os, const struct call *calls, size_t count, struct volume_seed *seed,
                    struct id *nodes, struct error *err)
{
    struct label_tally tally = { .entries = xcalloc(count, sizeof(*tally.entries)) };
    struct keyring *keys = NULL;
    size_t sound = 0;
    int rc = count_votes(calls, count, &tally, err);

    if (rc == 0)
        rc = open_keys(os, &tally, seed, &keys, err);
    free(tally.entries);
    if (rc < 0)
        return rc;
    for (size_t i = 0; i < count; i++) {
        struct error ignored;

        nodes[i] = (struct id){ 0 };
        sound += calls[i].rc == 0 && label_open(keys, &calls[i].reply, &nodes[i], &ignored) == 0;
    }
    keyring_free(keys);
    if (sound == 0)
        return error_set(err, -EBADMSG, "every label is damaged or forged; name other nodes");
    return 0;
}

int cluster_identify(struct os *os, const struct address_list *addresses,
                     const struct transport_options *options, struct volume_seed *seed,
                     struct id *nodes, struct error *err)
{
    struct transport *transport;
    struct call *calls = NULL;
    int rc = transport_new(os, options, &transport, err);

    if (rc < 0)
        return rc;
    rc = labels_fetch(transport, addresses, &calls, err);
    if (rc == 0)
        rc = identify(os, calls, addresses->count, seed, nodes, err);
    rc = transport_check_shortages(transport, 0, rc, err);
    calls_free(calls, addresses->count);
    transport_free(transport);
    return rc;
}
