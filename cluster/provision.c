#include "cluster/provision.h"

#include <stdio.h>

#include "cluster/erase.h"
#include "admin/nodes/volley.h"
#include "cluster/label.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/target.h"
#include "volume/volume.h"

static bool names_a_node(const char *entry, struct id *id)
{
    return strlen(entry) == ID_HEX_LENGTH && id_parse(entry, id);
}

/* Returns whether there is a label to read. */
static bool take_root(struct recruit *recruit, const struct call *listing)
{
    bool has_label = false;
    size_t capacity = 0;
    struct id id;

    for (const char *name = NULL; (name = listing_next(listing, name));) {
        has_label |= strcmp(name, LABEL_NAME) == 0;
        if (!names_a_node(name, &id))
            continue;
        recruit->directories =
            xgrow(recruit->directories, &capacity, recruit->directory_count + 1, sizeof(id));
        recruit->directories[recruit->directory_count++] = id;
    }
    recruit->facts = listing->facts;
    recruit->occupancy = listing->rc < 0            ? OCCUPANCY_ABSENT
                         : recruit->directory_count ? OCCUPANCY_REMAINS
                                                    : OCCUPANCY_EMPTY;
    return has_label;
}

/* A label of a newer format must not pass for a damaged one, which may be erased or replaced. */
static int take_label(struct recruit *recruit, const struct keyring *keys, const struct call *call,
                      struct error *err)
{
    struct error why;
    int rc = call->rc;

    if (rc == 0)
        rc = envelope_peek(ENVELOPE_LABEL, &call->reply, &recruit->volume, NULL, &why);
    if (call->rc == 0 && rc == -EPROTONOSUPPORT)
        return error_set(err, rc, "node %s: %s", recruit->site->address.location, why.message);
    if (rc == 0 && !id_equal(&recruit->volume, keyring_volume(keys)))
        recruit->occupancy = OCCUPANCY_VOLUME;
    else if (rc == 0 && label_open(keys, &call->reply, &recruit->node, &why) == 0)
        recruit->occupancy = OCCUPANCY_OURS;
    else if (recruit->directory_count == 0)
        recruit->occupancy = OCCUPANCY_STRANGER;
    return 0;
}

static bool lists_only(const struct call *listing, const char *allowed)
{
    for (const char *name = NULL; (name = listing_next(listing, name));)
        if (!allowed || strcmp(name, allowed) != 0)
            return false;
    return listing->rc == 0 || listing->rc == -ENOENT;
}

static bool is_bare_directory(struct enlistment *enlistment, struct recruit *recruit,
                              const struct id *id)
{
    char path[FRAGMENT_PATH_MAX];
    bool bare = true;

    for (int depth = 0; depth < 2 && bare; depth++) {
        struct volley volley = volley_new(enlistment);

        snprintf(path, sizeof(path), "%s/%s", id_hex(id).text, depth ? FRAGMENT_DIRECTORY "/" : "");
        volley_add(&volley, recruit, METHOD_LIST, path);
        volley_send(&volley);
        bare = lists_only(volley.calls, depth ? NULL : FRAGMENT_DIRECTORY);
        volley_free(&volley);
    }
    return bare;
}

/* A command that was killed before it wrote the label has left only directories without files. */
static void overlook_bare_directories(struct enlistment *enlistment, struct recruit *recruit)
{
    for (size_t i = 0; i < recruit->directory_count; i++)
        if (!is_bare_directory(enlistment, recruit, &recruit->directories[i]))
            return;
    recruit->occupancy = OCCUPANCY_EMPTY;
}

static int inspect(struct enlistment *enlistment, struct error *err)
{
    struct volley roots = volley_new(enlistment), labels = volley_new(enlistment);
    int rc;

    for (size_t i = 0; i < enlistment->count; i++)
        volley_add(&roots, &enlistment->recruits[i], METHOD_LIST, "");
    rc = volley_read(&roots, -ENOENT, err);
    for (size_t i = 0; i < roots.count && rc == 0; i++)
        if (take_root(roots.recruits[i], &roots.calls[i]))
            volley_add(&labels, roots.recruits[i], METHOD_GET, LABEL_NAME)->max_reply_bytes =
                LABEL_MAX_BYTES;
        else if (roots.recruits[i]->occupancy == OCCUPANCY_REMAINS)
            overlook_bare_directories(enlistment, roots.recruits[i]);
    if (rc == 0)
        rc = volley_read(&labels, -EPROTO, err);
    for (size_t i = 0; i < labels.count && rc == 0; i++)
        rc = take_label(labels.recruits[i], enlistment->cluster->shared->keys, &labels.calls[i],
                        err);
    volley_free(&roots);
    volley_free(&labels);
    return rc;
}

/* People are told that VOLUME may be thrown away and recovered; and no volume can hold itself. */
static int check_outside(const struct node_address *site, const char *dir, struct error *err)
{
    const char *location = site->address.location;

    if (site->address.kind != ADDRESS_DIRECTORY || !target_holds(dir, location))
        return 0;
    return error_set(err, -EINVAL,
                     "node %s is inside VOLUME or its mount; give it a directory of its own",
                     location);
}

int enlist_begin(struct enlistment *enlistment, struct cluster *cluster, char *const *lines,
                 size_t count, struct job *job, struct error *err)
{
    *enlistment = (struct enlistment){
        .cluster = cluster,
        .job = job,
        .recruits = xcalloc(count, sizeof(struct recruit)),
        .count = count,
    };
    for (size_t i = 0; i < count; i++) {
        int rc = site_new(cluster, lines[i], &enlistment->recruits[i].site, err);

        if (rc == 0)
            rc = check_outside(enlistment->recruits[i].site, cluster->shared->dir, err);
        if (rc < 0)
            return rc;
    }
    return inspect(enlistment, err);
}

bool recruit_has_directory(const struct recruit *recruit, const struct id *node)
{
    for (size_t i = 0; i < recruit->directory_count; i++)
        if (id_equal(&recruit->directories[i], node))
            return true;
    return false;
}

bool recruit_is_our_disk(const struct recruit *recruit)
{
    return recruit->occupancy == OCCUPANCY_OURS && recruit_has_directory(recruit, &recruit->node);
}

int recruit_check_empty(const struct recruit *recruit, const char *remedy, struct error *err)
{
    const char *location = recruit->site->address.location;

    switch (recruit->occupancy) {
    case OCCUPANCY_OURS:
        return error_set(err, -EEXIST, "node %s already holds data of this volume; %s", location,
                         remedy);
    case OCCUPANCY_VOLUME:
        return error_set(err, -EEXIST, "node %s holds data of another volume, %s; %s", location,
                         id_hex(&recruit->volume).text, remedy);
    case OCCUPANCY_REMAINS:
        return error_set(err, -EEXIST,
                         "node %s holds data of a volume whose label is missing or damaged; %s",
                         location, remedy);
    case OCCUPANCY_STRANGER:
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
static void make_parents(struct enlistment *enlistment, struct address *address)
{
    struct endpoint *parent = parent_endpoint(enlistment->cluster->shared->transport, address);
    size_t count = enlistment->parent_count;
    int rc;

    if (!parent || (count > 0 && enlistment->made_parents[count - 1] == parent))
        return;
    rc = volley_of_one(enlistment, METHOD_MKDIR, parent);
    if (rc == -ENOENT) {
        make_parents(enlistment, address);
        rc = volley_of_one(enlistment, METHOD_MKDIR, parent);
    }
    if (rc < 0)
        return;
    enlistment->made_parents = xgrow(enlistment->made_parents, &enlistment->parent_capacity,
                                     enlistment->parent_count + 1, sizeof(parent));
    enlistment->made_parents[enlistment->parent_count++] = parent;
}

/* A local directory gets no parents: they are missing when its disk is not mounted. */
static int provide_parents(struct enlistment *enlistment, const struct recruit *recruit,
                           struct error *err)
{
    struct address address = recruit->site->address;

    if (address.kind == ADDRESS_DIRECTORY)
        return error_set(err, -ENOENT,
                         "cannot create node %s: the directory above it does not exist; "
                         "mount its disk, or create that directory",
                         address.location);
    if (address.kind == ADDRESS_HTTP) {
        address.location = xstrdup(address.location);
        make_parents(enlistment, &address);
        free(address.location);
    }
    return 0;
}

static int make_roots(struct enlistment *enlistment, bool with_parents, struct error *err)
{
    struct volley volley = volley_new(enlistment);
    int rc = 0;

    for (size_t i = 0; i < enlistment->count && rc == 0; i++) {
        struct recruit *recruit = &enlistment->recruits[i];

        if (recruit->occupancy != OCCUPANCY_ABSENT || recruit->passed_over)
            continue;
        if (with_parents)
            rc = provide_parents(enlistment, recruit, err);
        volley_add(&volley, recruit, METHOD_MKDIR, "");
    }
    if (rc == 0)
        rc = volley_write(&volley, -EEXIST, err);
    else
        volley.count = 0;
    for (size_t i = 0; i < volley.count; i++) {
        /* A call that was cut short may have taken effect. */
        volley.recruits[i]->made_root = volley.calls[i].rc != -EEXIST;
        if (volley.calls[i].rc == 0 || volley.calls[i].rc == -EEXIST)
            volley.recruits[i]->occupancy = OCCUPANCY_EMPTY;
    }
    volley_free(&volley);
    return rc;
}

/* The ids of one enlistment count up from a random one, which keeps the roster small. */
static void draw_ids(struct enlistment *enlistment)
{
    struct id id = id_random(enlistment->cluster->shared->os);

    for (size_t i = 0; i < enlistment->count; i++) {
        if (!enlistment->recruits[i].passed_over)
            enlistment->recruits[i].id = id;
        store_le32(id.bytes, load_le32(id.bytes) + 1);
    }
}

static int make_below_ids(struct enlistment *enlistment, const char *below, struct error *err)
{
    struct volley volley = volley_new(enlistment);
    char path[FRAGMENT_PATH_MAX];
    int rc;

    for (size_t i = 0; i < enlistment->count; i++) {
        struct recruit *recruit = &enlistment->recruits[i];

        snprintf(path, sizeof(path), "%s%s", id_hex(&recruit->id).text, below);
        if (!recruit->passed_over)
            volley_add(&volley, recruit, METHOD_MKDIR, path);
    }
    rc = volley_write(&volley, -EEXIST, err);
    volley_free(&volley);
    return rc;
}

static int check_root(struct recruit *recruit, const struct call *listing,
                      const struct table *by_id, struct error *err)
{
    const char *location = recruit->site->address.location;
    bool has_own = false;
    struct id id;

    recruit->facts = listing->facts;
    for (const char *name = NULL; (name = listing_next(listing, name));) {
        const struct recruit *owner =
            names_a_node(name, &id) ? table_get(by_id, load_le64(id.bytes)) : NULL;

        if (owner && owner != recruit)
            return error_set(err, -EEXIST,
                             "%s and %s are the same node, listed twice; give it only once",
                             location, owner->site->address.location);
        has_own |= owner != NULL;
    }
    if (!has_own)
        return error_set(err, -EPROTO,
                         "node %s does not list what was written to it; check its server's setup",
                         location);
    return 0;
}

static int check_distinct(struct enlistment *enlistment, struct error *err)
{
    struct volley volley = volley_new(enlistment);
    struct table by_id = { 0 };
    int rc;

    for (size_t i = 0; i < enlistment->count; i++) {
        struct recruit *recruit = &enlistment->recruits[i];

        if (recruit->passed_over)
            continue;
        table_put(&by_id, load_le64(recruit->id.bytes), recruit);
        volley_add(&volley, recruit, METHOD_LIST, "");
    }
    rc = volley_read(&volley, 0, err);
    for (size_t i = 0; i < volley.count && rc == 0; i++)
        rc = check_root(volley.recruits[i], &volley.calls[i], &by_id, err);
    table_free(&by_id);
    volley_free(&volley);
    return rc;
}

int enlist_prepare(struct enlistment *enlistment, struct error *err)
{
    int rc = make_roots(enlistment, false, err);

    if (rc == -ENOENT)
        rc = make_roots(enlistment, true, err);
    if (rc < 0)
        return rc;
    draw_ids(enlistment);
    rc = make_below_ids(enlistment, "", err);
    if (rc == 0)
        rc = check_distinct(enlistment, err);
    return rc < 0 ? rc : make_below_ids(enlistment, "/" FRAGMENT_DIRECTORY, err);
}

int enlist_erase(struct enlistment *enlistment, struct error *err)
{
    struct node_directory *directories = NULL;
    size_t count = 0, capacity = 0;
    int rc;

    for (size_t i = 0; i < enlistment->count; i++) {
        const struct recruit *recruit = &enlistment->recruits[i];

        directories =
            xgrow(directories, &capacity, count + recruit->directory_count, sizeof(*directories));
        for (size_t j = 0; j < recruit->directory_count; j++)
            directories[count++] =
                (struct node_directory){ recruit->site->endpoint, recruit->directories[j] };
    }
    rc = erase_directories(enlistment->cluster->shared->transport, directories, count,
                           enlistment->job, err);
    free(directories);
    return rc;
}

int enlist_label(struct enlistment *enlistment, struct error *err)
{
    struct shared_state *shared = enlistment->cluster->shared;
    struct buffer *labels = xcalloc(enlistment->count, sizeof(*labels));
    struct volley volley = volley_new(enlistment);
    struct buffer wrapped_key = { 0 };
    int rc = meta_explain(shared->meta, volume_wrapped_key(shared, &wrapped_key), err);

    for (size_t i = 0; i < enlistment->count && rc == 0; i++) {
        struct recruit *recruit = &enlistment->recruits[i];
        struct call *call;

        if (recruit->passed_over)
            continue;
        label_seal(shared->keys, &wrapped_key, &recruit->id, &labels[i]);
        call = volley_add(&volley, recruit, METHOD_PUT, LABEL_NAME);
        call->body = labels[i].data;
        call->body_bytes = labels[i].size;
        recruit->labelled = true;
    }
    if (rc == 0)
        rc = volley_write(&volley, 0, err);
    for (size_t i = 0; i < enlistment->count; i++)
        buffer_free(&labels[i]);
    free(labels);
    buffer_free(&wrapped_key);
    volley_free(&volley);
    return rc;
}

struct node *enlist_node(struct enlistment *enlistment, const struct recruit *recruit,
                         enum node_role role)
{
    struct cluster *cluster = enlistment->cluster;
    struct node *node =
        node_add(cluster, cluster->header.last_node + 1, &recruit->id, role, recruit->site);

    node->identified = true;
    node->heard_ms = os_now_ms(cluster->shared->os);
    node->facts = recruit->facts;
    node->listed_ms = volume_time_ms(cluster->shared);
    return node;
}

static void take_back(struct enlistment *enlistment)
{
    struct node_directory *directories = xcalloc(enlistment->count, sizeof(*directories));
    struct volley labels = volley_new(enlistment), roots = volley_new(enlistment);
    struct error err;
    size_t count = 0;

    enlistment->job = NULL; /* the job may be what was cancelled */
    for (size_t i = 0; i < enlistment->count; i++) {
        struct recruit *recruit = &enlistment->recruits[i];

        if (recruit->made_root || !id_is_none(&recruit->id))
            volley_add(&labels, recruit, recruit->labelled ? METHOD_DELETE : METHOD_HEAD,
                       LABEL_NAME);
    }
    volley_send(&labels);
    for (size_t i = 0; i < labels.count; i++) {
        struct recruit *recruit = labels.recruits[i];

        if (labels.calls[i].rc == -ETIMEDOUT || labels.calls[i].rc == -EHOSTUNREACH) {
            log_warning("some files may be left on a node that does not answer");
            continue;
        }
        if (!id_is_none(&recruit->id))
            directories[count++] = (struct node_directory){ recruit->site->endpoint, recruit->id };
        if (recruit->made_root)
            volley_add(&roots, recruit, METHOD_DELETE, "");
    }
    if (erase_directories(enlistment->cluster->shared->transport, directories, count, NULL, &err) <
        0)
        log_warning("some files may be left behind: %s", err.message);
    volley_send(&roots);
    for (size_t i = enlistment->parent_count; i-- > 0;)
        volley_of_one(enlistment, METHOD_DELETE, enlistment->made_parents[i]);
    volley_free(&labels);
    volley_free(&roots);
    free(directories);
}

void enlist_end(struct enlistment *enlistment)
{
    if (enlistment->cluster && !enlistment->kept)
        take_back(enlistment);
    for (size_t i = 0; i < enlistment->count; i++)
        free(enlistment->recruits[i].directories);
    free(enlistment->recruits);
    free(enlistment->made_parents);
    *enlistment = (struct enlistment){ 0 };
}
