/* Listing what the nodes hold, so that the record of missing fragments is the truth. */
#include "cluster/internal.h"

#include <stdio.h>

#include "cluster/holders.h"
#include "cluster/label.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/text.h"

#define LISTINGS_AT_ONCE 16
#define LIST_EVERY_MS (7 * DAY_MS)
#define LISTING_GAP_MS SECOND_MS
#define LISTING_TIMEOUT_MS (10 * SECOND_MS)

/* A listing that crawls or never ends is given up. Each entry earns it time, up to a few more than
 * the records expect; all the others together get so many times io_timeout. */
#define SLOWEST_ENTRY_MS 10
#define FEW_STRAY_ENTRIES 1000
#define STRAY_TIMEOUTS 4
#define MAX_STRAY_ENTRIES (UINT64_C(1) << 24)

#define SPOT_CHECK_ROUNDS 2
#define SPOT_CHECK_CANDIDATES 16

struct inventory {
    struct os *os;
    struct request request;
    char path[FRAGMENT_PATH_MAX];
    struct node *node; /* NULL while this entry is free */
    uint32_t wanted;
    uint64_t version; /* the cluster's, when it began */
    struct meta_listing *listing;
    uint64_t entries, expected_entries;
    int64_t deadline_ms, stray_ms, ended_ms;
    bool ended;
    int rc, meta_rc;
};

struct surveyor {
    struct cluster *cluster;
    struct session *session;
    bool collect;
    uint64_t expected_entries;
    int64_t timeout_ms;
    int64_t update_ms; /* when a follower last began to update its tree */
    int update_rc;
    struct survey *result;
    struct inventory inventories[LISTINGS_AT_ONCE];
};

static void take_entry(struct request *request, const char *entry, uint64_t size, bool is_directory)
{
    struct inventory *inventory = CONTAINER_OF(request, struct inventory, request);
    struct id name;
    uint32_t slot;

    if (++inventory->entries < inventory->expected_entries)
        inventory->deadline_ms += SLOWEST_ENTRY_MS;
    else if (inventory->entries == inventory->expected_entries)
        inventory->deadline_ms = os_now_ms(inventory->os) + inventory->stray_ms;
    if (inventory->meta_rc == 0 && !is_directory && fragment_name_parse(entry, &name, &slot))
        inventory->meta_rc = meta_listing_add(inventory->listing, &name, slot, size);
}

static void listing_done(struct request *request, int rc)
{
    struct inventory *inventory = CONTAINER_OF(request, struct inventory, request);

    inventory->ended = true;
    inventory->ended_ms = os_now_ms(inventory->os);
    inventory->rc = rc;
}

static int begin_inventory(struct surveyor *surveyor, struct inventory *inventory,
                           struct node *node)
{
    struct cluster *cluster = surveyor->cluster;
    int rc;

    *inventory = (struct inventory){
        .request = {
            .method = METHOD_LIST,
            .path = inventory->path,
            .timeout_ms = surveyor->timeout_ms,
            .on_entry = take_entry,
            .on_done = listing_done,
        },
        .os = cluster->os,
        .deadline_ms = os_now_ms(cluster->os) + 2 * surveyor->timeout_ms,
        .expected_entries = surveyor->expected_entries,
        .stray_ms = STRAY_TIMEOUTS * cluster->shared->settings.io_timeout_ms,
    };
    snprintf(inventory->path, sizeof(inventory->path), "%s/" FRAGMENT_DIRECTORY "/",
             id_hex(&node->id).text);
    cluster_lock(cluster);
    inventory->request.endpoint = node->site->endpoint;
    inventory->wanted = node->listings_wanted;
    inventory->version = cluster->version;
    cluster_unlock(cluster);
    rc = meta_listing_begin(cluster->meta, node->number, &inventory->listing);
    if (rc < 0)
        return rc;
    inventory->node = node;
    session_start(surveyor->session, &inventory->request);
    return 0;
}

/* The directory of fragments is gone. That is an empty listing if the node's own is still there,
 * and making it anew then fills no stranger's disk. */
static bool only_fragments_are_gone(struct surveyor *surveyor, const struct inventory *inventory)
{
    struct cluster *cluster = surveyor->cluster;
    const struct call_limits limits = { .timeout_ms = LISTING_TIMEOUT_MS };
    struct call call = {
        .method = METHOD_LIST,
        .endpoint = inventory->request.endpoint,
        .max_reply_bytes = MIB,
    };
    bool there;

    snprintf(call.path, sizeof(call.path), "%s/", id_hex(&inventory->node->id).text);
    there =
        transport_call(cluster->shared->transport, &call, 1, &limits) == 1 && call.reply.size > 0;
    buffer_free(&call.reply);
    if (there && volume_is_writer(cluster->shared)) {
        call = (struct call){ .method = METHOD_MKDIR, .endpoint = inventory->request.endpoint };
        memcpy(call.path, inventory->path, strlen(inventory->path) - 1);
        transport_call(cluster->shared->transport, &call, 1, &limits);
        buffer_free(&call.reply);
    }
    return there;
}

static void note_listing(struct surveyor *surveyor, const struct inventory *inventory, bool whole,
                         const struct listing_result *found)
{
    struct cluster *cluster = surveyor->cluster;
    struct survey *result = surveyor->result;
    struct node *node = inventory->node;

    cluster_lock(cluster);
    node->listing_due_ms = os_now_ms(inventory->os) + LISTING_GAP_MS;
    if (whole) {
        node->listings_done = inventory->wanted;
        node->newly_lost = found->lost;
        node->listed_ms = volume_time_ms(cluster->shared);
        node->dirty = true;
    } else {
        node->errors++;
        node->listing_due_ms += cluster->shared->settings.probe_interval_ms;
        health_question(cluster, node);
    }
    if (!inventory->ended && inventory->entries >= inventory->expected_entries)
        log_warning("node %s lists far more than it should hold; if that is all left over, a "
                    "longer io_timeout lets liquidctl gc delete it",
                    node->site->address.location);
    if (found->lost > 0 && cluster->lister)
        log_warning("node %s has lost %ju fragment%s", node->site->address.location,
                    (uintmax_t)found->lost, plural(found->lost));
    cluster->version += found->lost > 0 || found->found > 0;
    cluster_unlock(cluster);
    *(whole ? &result->listed : &result->failed) += 1;
    result->found.lost += found->lost;
    result->found.found += found->found;
    result->found.orphans += found->orphans;
}

static void drop_inventory(struct surveyor *surveyor, struct inventory *inventory)
{
    session_cancel(surveyor->session, &inventory->request);
    meta_listing_free(inventory->listing);
    inventory->node = NULL;
}

/* Nothing is collected from a retired node. Its room is of no use, and it may be all that is left
 * of a commit that a recovery passed over. */
static int apply_inventory(struct surveyor *surveyor, const struct inventory *inventory,
                           struct listing_result *found)
{
    struct cluster *cluster = surveyor->cluster;
    bool retired;
    int rc;

    cluster_lock(cluster);
    retired = inventory->node->role == ROLE_RETIRED;
    cluster_unlock(cluster);
    rc = meta_listing_apply(inventory->listing, surveyor->collect && !retired, found);
    if (retired)
        found->orphans = 0;
    return rc < 0 ? rc
                  : formers_learn(cluster, inventory->node, inventory->listing, inventory->version);
}

/* A listing lacks what the writer has rightly deleted, so a follower may compare it only with a
 * tree that is no older. Listings that end together share one update of the tree. A VOLUME that is
 * still being made keeps to its commit. */
static bool tree_is_as_new(struct surveyor *surveyor, int64_t listed_ms,
                           const struct cancel *cancel)
{
    struct shared_state *shared = surveyor->cluster->shared;

    if (!shared->follower || shared->unfinished)
        return true;
    if (surveyor->update_ms <= listed_ms) {
        surveyor->update_ms = os_now_ms(shared->os);
        surveyor->update_rc = event_wait(&shared->events, EVENT_FOLLOWER_BEHIND, cancel, NULL);
    }
    return surveyor->update_rc == 0;
}

/* The node is not to blame, and is listed again later. */
static void postpone_inventory(struct surveyor *surveyor, struct inventory *inventory)
{
    struct cluster *cluster = surveyor->cluster;

    cluster_lock(cluster);
    inventory->node->listing_due_ms =
        os_now_ms(inventory->os) + cluster->shared->settings.probe_interval_ms;
    cluster_unlock(cluster);
    surveyor->result->failed++;
    drop_inventory(surveyor, inventory);
}

static int end_inventory(struct surveyor *surveyor, struct inventory *inventory,
                         const struct cancel *cancel)
{
    struct listing_result found = { 0 };
    bool whole = inventory->ended && inventory->rc == 0;
    int rc = inventory->meta_rc;

    if (inventory->ended && inventory->rc == -ENOENT && inventory->entries == 0)
        whole = only_fragments_are_gone(surveyor, inventory);
    if (whole && rc == 0 && !tree_is_as_new(surveyor, inventory->ended_ms, cancel)) {
        postpone_inventory(surveyor, inventory);
        return 0;
    }
    if (whole && rc == 0)
        rc = apply_inventory(surveyor, inventory, &found);
    if (rc == 0)
        note_listing(surveyor, inventory, whole, &found);
    drop_inventory(surveyor, inventory);
    return rc;
}

static bool is_over(const struct surveyor *surveyor, const struct inventory *inventory)
{
    return inventory->ended || inventory->meta_rc < 0 ||
           os_now_ms(inventory->os) > inventory->deadline_ms ||
           inventory->entries > surveyor->expected_entries + MAX_STRAY_ENTRIES;
}

static int list_nodes(struct surveyor *surveyor, struct node *const *nodes, size_t count,
                      struct job *job)
{
    struct inventory *const first = surveyor->inventories, *const end = first + LISTINGS_AT_ONCE;
    size_t begun = 0, ended = 0;
    int rc = 0;

    while (ended < count && rc == 0) {
        for (struct inventory *idle = first; idle < end && begun < count && rc == 0; idle++)
            if (!idle->node)
                rc = begin_inventory(surveyor, idle, nodes[begun++]);
        session_poll(surveyor->session, CANCEL_POLL_MS * 1000);
        for (struct inventory *inventory = first; inventory < end && rc == 0; inventory++) {
            int64_t before_ms = os_now_ms(first->os);

            if (!inventory->node || !is_over(surveyor, inventory))
                continue;
            rc = end_inventory(surveyor, inventory, job_cancel(job));
            job_progress(job, "listing nodes", ++ended, count);
            for (struct inventory *waiting = first; waiting < end; waiting++)
                waiting->deadline_ms += os_now_ms(first->os) - before_ms;
        }
        if (rc == 0 && cancelled(job_cancel(job)))
            rc = -EINTR;
    }
    for (struct inventory *inventory = first; inventory < end; inventory++)
        if (inventory->node)
            drop_inventory(surveyor, inventory);
    return rc;
}

enum scope {
    SCOPE_DUE, /* the thread's: it leaves a gap between two listings of one node */
    SCOPE_WANTED,
    SCOPE_ALL,
};

static bool is_in_scope(struct os *os, const struct node *node, enum scope scope, int64_t volume_ms)
{
    /* Nodes differ in their periods, so that they do not all come due in the same hour. */
    int64_t period_ms = LIST_EVERY_MS / 2 + LIST_EVERY_MS / 512 * node->id.bytes[0];
    bool wanted = node_awaits_listing(node);

    if (node->trouble != TROUBLE_NONE)
        return false;
    if (scope != SCOPE_DUE)
        return wanted || scope == SCOPE_ALL;
    return node->identified && node->listing_due_ms <= os_now_ms(os) &&
           (wanted || volume_ms - node->listed_ms > period_ms);
}

static int survey(struct cluster *cluster, enum scope scope, bool collect, struct survey *out,
                  struct job *job)
{
    struct surveyor surveyor = { .cluster = cluster, .collect = collect, .result = out };
    int64_t volume_ms = volume_time_ms(cluster->shared);
    struct meta_totals totals;
    struct node **nodes;
    size_t count = 0;
    int rc = 0;

    cluster_lock(cluster);
    nodes = xcalloc(cluster->node_count, sizeof(*nodes));
    for (size_t i = 0; i < cluster->node_count; i++)
        if (is_in_scope(cluster->os, cluster->nodes[i], scope, volume_ms))
            nodes[count++] = cluster->nodes[i];
    cluster_unlock(cluster);
    if (count > 0)
        rc = meta_totals(cluster->meta, &totals);
    if (count > 0 && rc == 0) {
        /* A server may read a whole directory before it sends the first name. */
        surveyor.timeout_ms = LISTING_TIMEOUT_MS + (int64_t)totals.objects;
        surveyor.expected_entries = totals.objects + totals.garbage_names + FEW_STRAY_ENTRIES;
        surveyor.session = session_borrow(cluster->shared->transport, MIN(count, LISTINGS_AT_ONCE));
        rc = list_nodes(&surveyor, nodes, count, job);
        session_return(surveyor.session);
        if (rc == 0)
            rc = records_save(cluster);
    }
    free(nodes);
    return rc;
}

int survey_wanted(struct cluster *cluster, struct job *job)
{
    return survey(cluster, SCOPE_WANTED, false, &(struct survey){ 0 }, job);
}

static int take_stored(void *context, const struct meta_object *object)
{
    *(struct meta_object *)context = *object;
    return object->state == OBJECT_STORED;
}

static bool next_spot(struct cluster *cluster, struct meta_object *object)
{
    struct meta *meta = cluster->meta;
    int found;

    *object = (struct meta_object){ 0 };
    found = meta_objects(meta, cluster->spot_object, SPOT_CHECK_CANDIDATES, take_stored, object);
    if (found == 0 && object->id == 0)
        found = meta_objects(meta, 0, SPOT_CHECK_CANDIDATES, take_stored, object);
    cluster->spot_object = object->id;
    return found > 0;
}

/* A node can lose its fragments and keep its head, or list them and not serve them. Looking for
 * those of one object, a different one each time, finds that out for one small request each. */
static void spot_check(struct cluster *cluster, const struct cancel *cancel)
{
    struct call_limits limits = { .timeout_ms = 2 * SECOND_MS, .cancel = cancel };
    struct placement *placement;
    struct meta_object object;
    struct error ignored;
    struct call *calls;
    struct id *ids;
    size_t count = 0;

    if (!next_spot(cluster, &object) || cluster_place(cluster, &object, &placement, &ignored) < 0)
        return;
    calls = xcalloc(placement->code.n, sizeof(*calls));
    ids = xcalloc(placement->code.n, sizeof(*ids));
    for (uint32_t slot = 0; slot < placement->code.n; slot++) {
        struct route route = placement->source(placement, slot);

        if (route.quality != ROUTE_GOOD)
            continue;
        ids[count] = route.node;
        calls[count] = (struct call){ .method = METHOD_HEAD, .endpoint = route.endpoint };
        fragment_path(&route.node, &object.name, slot, calls[count++].path);
    }
    cluster_unplace(placement);
    if (count > 0)
        transport_call(cluster->shared->transport, calls, count, &limits);
    cluster_lock(cluster);
    for (size_t i = 0; i < count; i++) {
        bool wrong = calls[i].rc == -ENOENT ||
                     (calls[i].rc == 0 && calls[i].file_bytes != object.fragment_bytes);
        struct node *node = node_by_id(cluster, &ids[i]);

        if (node && wrong)
            health_want_listing(cluster, node);
        else if (node)
            refusals_note(cluster, node, object.id, calls[i].refusal, calls[i].reason);
    }
    cluster_unlock(cluster);
    calls_free(calls, count);
    free(ids);
}

/* What a command without threads fails to list, or is stopped from listing, the next mount does. */
static void want_all_listings(struct cluster *cluster)
{
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count && !cluster->lister; i++)
        health_want_listing(cluster, cluster->nodes[i]);
    cluster_unlock(cluster);
}

int cluster_survey(struct cluster *cluster, bool all, bool collect, struct survey *out,
                   struct job *job, struct error *err)
{
    int rc;

    *out = (struct survey){ 0 };
    if (all)
        want_all_listings(cluster);
    rc = cluster_probe(cluster, job_cancel(job));
    if (rc == 0) {
        spot_check(cluster, job_cancel(job));
        cluster_retry_refused(cluster, job_cancel(job));
    }
    if (rc == 0)
        rc = survey(cluster, all ? SCOPE_ALL : SCOPE_WANTED, collect, out, job);
    if (rc == -EINTR)
        return error_set(err, rc, "interrupted");
    return rc < 0 ? meta_explain(cluster->meta, rc, err) : 0;
}

int64_t lister_step(void *context, const struct cancel *stop)
{
    struct cluster *cluster = context;
    struct job job = { .cancel = stop };
    struct survey result = { 0 };
    uint64_t rounds = cluster->rounds;

    if (rounds >= cluster->spot_round + SPOT_CHECK_ROUNDS && !cluster->shared->follower) {
        cluster->spot_round = rounds;
        spot_check(cluster, stop);
    }
    survey(cluster, SCOPE_DUE, false, &result, &job);
    return LISTING_GAP_MS;
}
