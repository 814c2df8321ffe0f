#include "cluster/provision.h"

#include <stdio.h>

#include "cluster/erase.h"
#include "cluster/map.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/target.h"

#define CALL_TIMEOUT_MS (15 * SECOND_MS)
#define ROOT_LISTING_MAX_BYTES (16 * MIB)

static struct call call_to(struct endpoint *endpoint, enum method method, const char *path)
{
    struct call call = { .method = method,
                         .endpoint = endpoint,
                         .max_reply_bytes = ROOT_LISTING_MAX_BYTES };

    snprintf(call.path, sizeof(call.path), "%s", path);
    return call;
}

static void send_calls(const struct provision *provision, struct call *calls, size_t count)
{
    const struct call_limits limits = { .timeout_ms = CALL_TIMEOUT_MS,
                                        .cancel = job_cancel(provision->job) };

    transport_call(provision->cluster->shared->transport, calls, count, &limits);
}

/* Makes or deletes the directory that an endpoint stands for. */
static int call_directory(const struct provision *provision, enum method method,
                          struct endpoint *endpoint)
{
    struct call call = call_to(endpoint, method, "");

    send_calls(provision, &call, 1);
    buffer_free(&call.reply);
    return call.rc;
}

static void clear_calls(struct provision *provision)
{
    while (provision->call_count > 0)
        buffer_free(&provision->calls[--provision->call_count].reply);
    for (size_t i = 0; i < provision->count; i++)
        provision->candidates[i].call = NULL;
}

static struct call *add_call(struct provision *provision, struct candidate *candidate,
                             enum method method, const char *path)
{
    candidate->call = &provision->calls[provision->call_count++];
    *candidate->call = call_to(candidate->address->endpoint, method, path);
    return candidate->call;
}

/* Sends the calls that were added, and names the first that fails with anything but `tolerated`. */
static int run_calls(struct provision *provision, int tolerated, struct error *err)
{
    const struct call *first = NULL;
    char others[48] = "";
    size_t failed = 0;
    bool writes;

    send_calls(provision, provision->calls, provision->call_count);
    for (size_t i = 0; i < provision->call_count; i++)
        if (provision->calls[i].rc < 0 && provision->calls[i].rc != tolerated && failed++ == 0)
            first = &provision->calls[i];
    if (!first)
        return 0;
    if (first->rc == -EINTR)
        return error_set(err, -EINTR, "interrupted");
    if (failed > 1)
        snprintf(others, sizeof(others), " (and %zu more)", failed - 1);
    writes = first->method == METHOD_MKDIR || first->method == METHOD_PUT;
    return error_set(err, first->rc, "cannot %s node %s%s: %s; %s", writes ? "write to" : "reach",
                     endpoint_location(first->endpoint), others, first->reason,
                     writes ? "check that it is writable and has room"
                            : "check its address, and that its server is running");
}

static bool names_a_node(const char *entry, struct id *id)
{
    return strlen(entry) == ID_HEX_LENGTH && id_parse(entry, id);
}

/* Returns whether there is a label to read. */
static bool take_root(struct candidate *candidate, const struct call *listing)
{
    bool has_label = false;
    size_t capacity = 0;
    struct id id;

    for (const char *name = NULL; (name = listing_next(listing, name));) {
        has_label |= strcmp(name, LABEL_NAME) == 0;
        if (!names_a_node(name, &id))
            continue;
        candidate->directories =
            xgrow(candidate->directories, &capacity, candidate->directory_count + 1, sizeof(id));
        candidate->directories[candidate->directory_count++] = id;
    }
    candidate->facts = listing->facts;
    candidate->occupancy = listing->rc < 0              ? OCCUPANCY_ABSENT
                           : candidate->directory_count ? OCCUPANCY_REMAINS
                                                        : OCCUPANCY_EMPTY;
    return has_label;
}

/* A label of a newer format must not pass for a damaged one, which may be erased or replaced. */
static int take_label(struct candidate *candidate, const struct keyring *keys,
                      const struct call *call, struct error *err)
{
    struct error why;
    int rc = call->rc;

    if (rc == 0)
        rc = envelope_peek(ENVELOPE_LABEL, &call->reply, &candidate->volume, NULL, &why);
    if (call->rc == 0 && rc == -EPROTONOSUPPORT)
        return error_set(err, rc, "node %s: %s", candidate->address->location, why.message);
    if (rc == 0 && !id_equal(&candidate->volume, keyring_volume(keys)))
        candidate->occupancy = OCCUPANCY_VOLUME;
    else if (rc == 0 && label_open(keys, &call->reply, &candidate->node, &why) == 0)
        candidate->occupancy = OCCUPANCY_OURS;
    else if (candidate->directory_count == 0)
        candidate->occupancy = OCCUPANCY_OTHER_FILE;
    return 0;
}

static bool lists_only(const struct call *listing, const char *allowed)
{
    for (const char *name = NULL; (name = listing_next(listing, name));)
        if (!allowed || strcmp(name, allowed) != 0)
            return false;
    return listing->rc == 0 || listing->rc == -ENOENT;
}

static bool is_bare_directory(struct provision *provision, struct candidate *candidate,
                              const struct id *id)
{
    char path[FRAGMENT_PATH_MAX];
    bool bare = true;

    for (int depth = 0; depth < 2 && bare; depth++) {
        struct call listing;

        snprintf(path, sizeof(path), "%s/%s", id_hex(id).text, depth ? FRAGMENT_DIRECTORY "/" : "");
        listing = call_to(candidate->address->endpoint, METHOD_LIST, path);
        send_calls(provision, &listing, 1);
        bare = lists_only(&listing, depth ? NULL : FRAGMENT_DIRECTORY);
        buffer_free(&listing.reply);
    }
    return bare;
}

/* A command that was killed before it wrote the label has left only directories without files. */
static void overlook_bare_directories(struct provision *provision, struct candidate *candidate)
{
    for (size_t i = 0; i < candidate->directory_count; i++)
        if (!is_bare_directory(provision, candidate, &candidate->directories[i]))
            return;
    candidate->occupancy = OCCUPANCY_EMPTY;
}

static int inspect(struct provision *provision, struct error *err)
{
    struct candidate *candidates = provision->candidates;
    bool *has_label = xcalloc(provision->count, sizeof(*has_label));
    int rc;

    for (size_t i = 0; i < provision->count; i++)
        add_call(provision, &candidates[i], METHOD_LIST, "");
    rc = run_calls(provision, -ENOENT, err);
    for (size_t i = 0; i < provision->count && rc == 0; i++) {
        has_label[i] = take_root(&candidates[i], candidates[i].call);
        if (!has_label[i] && candidates[i].occupancy == OCCUPANCY_REMAINS)
            overlook_bare_directories(provision, &candidates[i]);
    }
    clear_calls(provision);
    for (size_t i = 0; i < provision->count; i++)
        if (has_label[i])
            add_call(provision, &candidates[i], METHOD_GET, LABEL_NAME)->max_reply_bytes =
                LABEL_MAX_BYTES;
    if (rc == 0)
        rc = run_calls(provision, -EPROTO, err);
    for (size_t i = 0; i < provision->count && rc == 0; i++)
        if (has_label[i])
            rc = take_label(&candidates[i], provision->cluster->shared->keys, candidates[i].call,
                            err);
    clear_calls(provision);
    free(has_label);
    return rc;
}

/* People are told that VOLUME may be thrown away and recovered; and no volume can hold itself. */
static int check_outside(const struct node_address *address, const char *dir, struct error *err)
{
    const char *location = address->location;

    if (address->parsed.kind != ADDRESS_DIRECTORY || !target_holds(dir, location))
        return 0;
    return error_set(err, -EINVAL,
                     "node %s is inside VOLUME or its mount; give it a directory of its own",
                     location);
}

int provision_inspect(struct provision *provision, char *const *lines, size_t count,
                      struct error *err)
{
    struct cluster *cluster = provision->cluster;

    provision->candidates = xcalloc(count, sizeof(*provision->candidates));
    provision->calls = xcalloc(count, sizeof(*provision->calls));
    provision->count = count;
    for (size_t i = 0; i < count; i++) {
        int rc = node_address_new(cluster, lines[i], &provision->candidates[i].address, err);

        if (rc == 0)
            rc = check_outside(provision->candidates[i].address, cluster->shared->dir, err);
        if (rc < 0)
            return rc;
    }
    return inspect(provision, err);
}

bool candidate_has_directory(const struct candidate *candidate, const struct id *node)
{
    for (size_t i = 0; i < candidate->directory_count; i++)
        if (id_equal(&candidate->directories[i], node))
            return true;
    return false;
}

bool candidate_is_our_disk(const struct candidate *candidate)
{
    return candidate->occupancy == OCCUPANCY_OURS &&
           candidate_has_directory(candidate, &candidate->node);
}

int candidate_check_empty(const struct candidate *candidate, const char *remedy, struct error *err)
{
    const char *location = candidate->address->location;

    switch (candidate->occupancy) {
    case OCCUPANCY_OURS:
        return error_set(err, -EEXIST, "node %s already holds data of this volume; %s", location,
                         remedy);
    case OCCUPANCY_VOLUME:
        return error_set(err, -EEXIST, "node %s holds data of another volume, %s; %s", location,
                         id_hex(&candidate->volume).text, remedy);
    case OCCUPANCY_REMAINS:
        return error_set(err, -EEXIST,
                         "node %s holds data of a volume whose label is missing or damaged; %s",
                         location, remedy);
    case OCCUPANCY_OTHER_FILE:
        return error_set(err, -EEXIST,
                         "node %s has a file named '" LABEL_NAME "' that is not a liquidfs label; "
                         "move it away, or use another directory",
                         location);
    default:
        return 0;
    }
}

/* NULL at the top of a server. */
static struct endpoint *parent_endpoint(struct transport *transport, struct address *address)
{
    char *top = strchr(strstr(address->location, "://") + strlen("://"), '/');
    char *slash = strrchr(address->location, '/');
    struct endpoint *parent;
    struct error ignored;

    if (!top || slash == top)
        return NULL;
    *slash = '\0';
    return transport_endpoint(transport, address, &parent, &ignored) == 0 ? parent : NULL;
}

/* Shortens address->location. Failures show when the node's own directory is made. */
static void make_parents(struct provision *provision, struct address *address)
{
    struct endpoint *parent = parent_endpoint(provision->cluster->shared->transport, address);
    size_t count = provision->parent_count;
    int rc;

    if (!parent || (count > 0 && provision->made_parents[count - 1] == parent))
        return;
    rc = call_directory(provision, METHOD_MKDIR, parent);
    if (rc == -ENOENT) {
        make_parents(provision, address);
        rc = call_directory(provision, METHOD_MKDIR, parent);
    }
    if (rc < 0)
        return;
    provision->made_parents = xgrow(provision->made_parents, &provision->parent_capacity,
                                    provision->parent_count + 1, sizeof(parent));
    provision->made_parents[provision->parent_count++] = parent;
}

/* A local directory gets no parents: they are missing when its disk is not mounted. */
static int refuse_missing_parent(const struct candidate *candidate, struct error *err)
{
    return error_set(err, -ENOENT,
                     "cannot create node %s: the directory above it does not exist; "
                     "mount its disk, or create that directory",
                     candidate->address->location);
}

static int provide_parents(struct provision *provision, const struct candidate *candidate,
                           struct error *err)
{
    struct address address = candidate->address->parsed;

    if (address.kind == ADDRESS_DIRECTORY)
        return refuse_missing_parent(candidate, err);
    if (address.kind == ADDRESS_HTTP) {
        address.location = xstrdup(address.location);
        make_parents(provision, &address);
        free(address.location);
    }
    return 0;
}

static int make_roots(struct provision *provision, bool with_parents, struct error *err)
{
    int rc = 0;

    for (size_t i = 0; i < provision->count && rc == 0; i++) {
        struct candidate *candidate = &provision->candidates[i];

        if (candidate->occupancy != OCCUPANCY_ABSENT || candidate->keeps_id)
            continue;
        if (with_parents)
            rc = provide_parents(provision, candidate, err);
        add_call(provision, candidate, METHOD_MKDIR, "");
    }
    if (rc == 0)
        rc = run_calls(provision, -EEXIST, err);
    else
        clear_calls(provision);
    for (size_t i = 0; i < provision->count; i++) {
        struct candidate *candidate = &provision->candidates[i];

        if (!candidate->call)
            continue;
        /* A call that was cut short may have taken effect. */
        candidate->made_root = candidate->call->rc != -EEXIST;
        if (candidate->call->rc == 0 || candidate->call->rc == -EEXIST)
            candidate->occupancy = OCCUPANCY_EMPTY;
    }
    clear_calls(provision);
    return rc;
}

/* The ids of one command count up from a random one, which keeps the roster small. */
static void draw_ids(struct provision *provision)
{
    struct id id = id_random(provision->cluster->shared->os);

    for (size_t i = 0; i < provision->count; i++) {
        if (!provision->candidates[i].keeps_id)
            provision->candidates[i].id = id;
        store_le32(id.bytes, load_le32(id.bytes) + 1);
    }
}

static int make_below_ids(struct provision *provision, const char *below, struct error *err)
{
    char path[FRAGMENT_PATH_MAX];
    int rc;

    for (size_t i = 0; i < provision->count; i++) {
        struct candidate *candidate = &provision->candidates[i];

        snprintf(path, sizeof(path), "%s%s", id_hex(&candidate->id).text, below);
        if (!candidate->keeps_id)
            add_call(provision, candidate, METHOD_MKDIR, path);
    }
    rc = run_calls(provision, -EEXIST, err);
    clear_calls(provision);
    return rc;
}

static int check_root(struct candidate *candidate, const struct call *listing,
                      const struct table *by_id, struct error *err)
{
    const char *location = candidate->address->location;
    bool has_own = false;
    struct id id;

    candidate->facts = listing->facts;
    for (const char *name = NULL; (name = listing_next(listing, name));) {
        const struct candidate *owner =
            names_a_node(name, &id) ? table_get(by_id, load_le64(id.bytes)) : NULL;

        if (owner && owner != candidate)
            return error_set(err, -EEXIST,
                             "%s and %s are the same node, listed twice; give it only once",
                             location, owner->address->location);
        has_own |= owner != NULL;
    }
    if (!has_own)
        return error_set(err, -EPROTO,
                         "node %s does not list what was written to it; check its server's setup",
                         location);
    return 0;
}

static int check_distinct(struct provision *provision, struct error *err)
{
    struct table by_id = { 0 };
    int rc;

    for (size_t i = 0; i < provision->count; i++) {
        struct candidate *candidate = &provision->candidates[i];

        if (candidate->keeps_id)
            continue;
        table_put(&by_id, load_le64(candidate->id.bytes), candidate);
        add_call(provision, candidate, METHOD_LIST, "");
    }
    rc = run_calls(provision, 0, err);
    for (size_t i = 0; i < provision->count && rc == 0; i++)
        if (provision->candidates[i].call)
            rc = check_root(&provision->candidates[i], provision->candidates[i].call, &by_id, err);
    table_free(&by_id);
    clear_calls(provision);
    return rc;
}

int provision_prepare(struct provision *provision, struct error *err)
{
    int rc = make_roots(provision, false, err);

    if (rc == -ENOENT)
        rc = make_roots(provision, true, err);
    if (rc < 0)
        return rc;
    draw_ids(provision);
    rc = make_below_ids(provision, "", err);
    if (rc == 0)
        rc = check_distinct(provision, err);
    return rc < 0 ? rc : make_below_ids(provision, "/" FRAGMENT_DIRECTORY, err);
}

/* Shortens address->location, and stops at the top of a server or a filesystem. */
static int measure_parent(struct provision *provision, struct candidate *candidate,
                          struct address *address, struct error *err)
{
    char *scheme_end = strstr(address->location, "://"), *slash = strrchr(address->location, '/');
    struct endpoint *parent;
    struct call listing;
    int rc;

    if (!slash || (scheme_end && slash < scheme_end + strlen("://")))
        return 0;
    slash[slash == address->location] = '\0';
    rc = transport_endpoint(provision->cluster->shared->transport, address, &parent, err);
    if (rc < 0)
        return rc;
    listing = call_to(parent, METHOD_LIST, "");
    send_calls(provision, &listing, 1);
    buffer_free(&listing.reply);
    candidate->facts = listing.facts;
    if (listing.rc != -ENOENT)
        return 0;
    return address->kind == ADDRESS_DIRECTORY ? refuse_missing_parent(candidate, err)
                                              : measure_parent(provision, candidate, address, err);
}

int provision_pretend(struct provision *provision, struct error *err)
{
    int rc = 0;

    draw_ids(provision);
    provision->kept = true;
    for (size_t i = 0; i < provision->count && rc == 0; i++) {
        struct candidate *candidate = &provision->candidates[i];
        struct address address = candidate->address->parsed;

        if (candidate->occupancy != OCCUPANCY_ABSENT || address.kind == ADDRESS_S3)
            continue;
        address.location = xstrdup(address.location);
        rc = measure_parent(provision, candidate, &address, err);
        free(address.location);
    }
    return rc;
}

int provision_erase(struct provision *provision, struct error *err)
{
    struct node_directory *directories = NULL;
    size_t count = 0, capacity = 0;
    int rc;

    for (size_t i = 0; i < provision->count; i++) {
        const struct candidate *candidate = &provision->candidates[i];

        directories =
            xgrow(directories, &capacity, count + candidate->directory_count, sizeof(*directories));
        for (size_t j = 0; j < candidate->directory_count; j++)
            directories[count++] =
                (struct node_directory){ candidate->address->endpoint, candidate->directories[j] };
    }
    rc = erase_directories(provision->cluster->shared->transport, directories, count,
                           provision->job, err);
    free(directories);
    return rc < 0 ? rc : check_distinct(provision, err);
}

int provision_label(struct provision *provision, struct error *err)
{
    struct shared_state *shared = provision->cluster->shared;
    struct buffer *labels = xcalloc(provision->count, sizeof(*labels));
    struct buffer wrapped_key = { 0 };
    int rc = meta_explain(shared->meta, volume_wrapped_key(shared, &wrapped_key), err);

    for (size_t i = 0; i < provision->count && rc == 0; i++) {
        struct candidate *candidate = &provision->candidates[i];
        struct call *call;

        if (candidate->keeps_id)
            continue;
        label_seal(shared->keys, &wrapped_key, &candidate->id, &labels[i]);
        call = add_call(provision, candidate, METHOD_PUT, LABEL_NAME);
        call->body = labels[i].data;
        call->body_bytes = labels[i].size;
        candidate->labelled = true;
    }
    if (rc == 0)
        rc = run_calls(provision, 0, err);
    for (size_t i = 0; i < provision->count; i++)
        buffer_free(&labels[i]);
    free(labels);
    buffer_free(&wrapped_key);
    clear_calls(provision);
    return rc;
}

/* Deletes the labels that were written, and so finds out which candidates still answer. */
static void unlabel(struct provision *provision)
{
    for (size_t i = 0; i < provision->count; i++) {
        struct candidate *candidate = &provision->candidates[i];

        if (candidate->made_root || !id_is_none(&candidate->id))
            add_call(provision, candidate, candidate->labelled ? METHOD_DELETE : METHOD_HEAD,
                     LABEL_NAME);
    }
    send_calls(provision, provision->calls, provision->call_count);
    for (size_t i = 0; i < provision->count; i++) {
        struct candidate *candidate = &provision->candidates[i];
        int rc = candidate->call ? candidate->call->rc : 0;

        if (rc == -ETIMEDOUT || rc == -EHOSTUNREACH) {
            log_warning("some files may be left on a node that does not answer");
            candidate->id = (struct id){ 0 };
            candidate->made_root = false;
        }
    }
    clear_calls(provision);
}

static void undo(struct provision *provision)
{
    struct node_directory *directories = xcalloc(provision->count, sizeof(*directories));
    struct transport *transport = provision->cluster->shared->transport;
    struct error err;
    size_t count = 0;

    provision->job = NULL; /* the job may be what was cancelled */
    unlabel(provision);
    for (size_t i = 0; i < provision->count; i++) {
        struct candidate *candidate = &provision->candidates[i];

        if (!id_is_none(&candidate->id))
            directories[count++] =
                (struct node_directory){ candidate->address->endpoint, candidate->id };
        if (candidate->made_root)
            add_call(provision, candidate, METHOD_DELETE, "");
    }
    if (erase_directories(transport, directories, count, NULL, &err) < 0)
        log_warning("some files may be left behind: %s", err.message);
    send_calls(provision, provision->calls, provision->call_count);
    for (size_t i = provision->parent_count; i-- > 0;)
        call_directory(provision, METHOD_DELETE, provision->made_parents[i]);
    free(directories);
}

void provision_end(struct provision *provision)
{
    if (!provision->kept)
        undo(provision);
    calls_free(provision->calls, provision->call_count);
    for (size_t i = 0; i < provision->count; i++)
        free(provision->candidates[i].directories);
    free(provision->candidates);
    free(provision->made_parents);
    *provision = (struct provision){ 0 };
}
