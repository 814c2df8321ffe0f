#include "cluster/survey.h"

#include <stdio.h>

#include "cluster/health.h"
#include "cluster/holders.h"
#include "cluster/records.h"
#include "cluster/refusals.h"
#include "util/log.h"
#include "util/mem.h"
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

struct node_listing {
    struct os *os;
    struct request request;
    char path[FRAGMENT_PATH_MAX];
    struct node *node; /* NULL while this entry is free */
    uint32_t wanted;
    uint64_t version; /* the cluster's, when it began */
    struct meta_listing *seen;
    uint64_t entries, expected_entries;
    int64_t deadline_ms, stray_ms, ended_ms;
    bool ended;
    int rc, meta_rc;
};

struct survey_run {
    struct cluster *cluster;
    struct session *session;
    bool collect;
    uint64_t expected_entries;
    int64_t timeout_ms;
    int64_t update_ms; /* when a follower last began to update its tree */
    int update_rc;
    struct survey *result;
    struct node_listing listings[LISTINGS_AT_ONCE];
};

static void take_entry(struct request *request, const char *entry, uint64_t size, bool is_directory)
{
    struct node_listing *listing = CONTAINER_OF(request, struct node_listing, request);
    struct id name;
    uint32_t slot;

    if (++listing->entries < listing->expected_entries)
        listing->deadline_ms += SLOWEST_ENTRY_MS;
    else if (listing->entries == listing->expected_entries)
        listing->deadline_ms = os_now_ms(listing->os) + listing->stray_ms;
    if (listing->meta_rc == 0 && !is_directory && fragment_name_parse(entry, &name, &slot))
        listing->meta_rc = meta_listing_add(listing->seen, &name, slot, size);
}

static void listing_done(struct request *request, int rc)
{
    struct node_listing *listing = CONTAINER_OF(request, struct node_listing, request);

    listing->ended = true;
    listing->ended_ms = os_now_ms(listing->os);
    listing->rc = rc;
}

static int begin_listing(struct survey_run *run, struct node_listing *listing, struct node *node)
{
    struct cluster *cluster = run->cluster;
    int rc;

    *listing = (struct node_listing){
        .request = {
            .method = METHOD_LIST,
            .path = listing->path,
            .timeout_ms = run->timeout_ms,
            .on_entry = take_entry,
            .on_done = listing_done,
        },
        .os = cluster->os,
        .deadline_ms = os_now_ms(cluster->os) + 2 * run->timeout_ms,
        .expected_entries = run->expected_entries,
        .stray_ms = STRAY_TIMEOUTS * cluster->shared->settings.io_timeout_ms,
    };
    snprintf(listing->path, sizeof(listing->path), "%s/" FRAGMENT_DIRECTORY "/",
             id_hex(&node->id).text);
    cluster_lock(cluster);
    listing->request.endpoint = node->address->endpoint;
    listing->wanted = node->listings_wanted;
    listing->version = cluster->version;
    cluster_unlock(cluster);
    rc = meta_listing_begin(cluster->meta, node->number, &listing->seen);
    if (rc < 0)
        return rc;
    listing->node = node;
    session_start(run->session, &listing->request);
    return 0;
}

/* The directory of fragments is gone. That is an empty listing if the node's own is still there,
 * and making it anew then fills no stranger's disk. */
static bool only_fragments_are_gone(struct survey_run *run, const struct node_listing *listing)
{
    struct cluster *cluster = run->cluster;
    const struct call_limits limits = { .timeout_ms = LISTING_TIMEOUT_MS };
    struct call call = {
        .method = METHOD_LIST,
        .endpoint = listing->request.endpoint,
        .max_reply_bytes = MIB,
    };
    bool there;

    snprintf(call.path, sizeof(call.path), "%s/", id_hex(&listing->node->id).text);
    there =
        transport_call(cluster->shared->transport, &call, 1, &limits) == 1 && call.reply.size > 0;
    buffer_free(&call.reply);
    if (there && volume_is_writer(cluster->shared)) {
        call = (struct call){ .method = METHOD_MKDIR, .endpoint = listing->request.endpoint };
        memcpy(call.path, listing->path, strlen(listing->path) - 1);
        transport_call(cluster->shared->transport, &call, 1, &limits);
        buffer_free(&call.reply);
    }
    return there;
}

static void note_listing(struct survey_run *run, const struct node_listing *listing, bool whole,
                         const struct listing_result *found)
{
    struct cluster *cluster = run->cluster;
    struct survey *result = run->result;
    struct node *node = listing->node;

    cluster_lock(cluster);
    node->listing_due_ms = os_now_ms(listing->os) + LISTING_GAP_MS;
    if (whole) {
        node->listings_done = listing->wanted;
        node->newly_lost = found->lost;
        node->listed_ms = volume_time_ms(cluster->shared);
        node->dirty = true;
    } else {
        node->errors++;
        node->listing_due_ms += cluster->shared->settings.probe_interval_ms;
        health_want_probe(cluster, node);
    }
    if (!listing->ended && listing->entries >= listing->expected_entries)
        log_warning("node %s lists far more than it should hold; if that is all left over, a "
                    "longer io_timeout lets 'liquidctl gc TARGET' delete it",
                    node->address->location);
    if (found->lost > 0 && cluster->lister)
        log_warning("node %s has lost %ju fragment%s", node->address->location,
                    (uintmax_t)found->lost, plural(found->lost));
    cluster->version += found->lost > 0 || found->found > 0;
    cluster_unlock(cluster);
    *(whole ? &result->listed : &result->failed) += 1;
    result->found.lost += found->lost;
    result->found.found += found->found;
    result->found.orphans += found->orphans;
}

static void drop_listing(struct survey_run *run, struct node_listing *listing)
{
    session_cancel(run->session, &listing->request);
    meta_listing_free(listing->seen);
    listing->node = NULL;
}

/* Nothing is collected from a retired node. Its room is of no use, and it may be all that is left
 * of a commit that a recovery passed over. */
static int apply_listing(struct survey_run *run, const struct node_listing *listing,
                         struct listing_result *found)
{
    struct cluster *cluster = run->cluster;
    bool retired;
    int rc;

    cluster_lock(cluster);
    retired = listing->node->role == ROLE_RETIRED;
    cluster_unlock(cluster);
    rc = meta_listing_apply(listing->seen, run->collect && !retired, found);
    if (retired)
        found->orphans = 0;
    return rc < 0 ? rc : holders_learn(cluster, listing->node, listing->seen, listing->version);
}

/* A listing lacks what the writer has rightly deleted, so a follower may compare it only with a
 * tree that is no older. Listings that end together share one update of the tree. A VOLUME that is
 * still being made keeps to its commit. */
static bool tree_is_as_new(struct survey_run *run, int64_t listed_ms, const struct cancel *cancel)
{
    struct shared_state *shared = run->cluster->shared;

    if (!shared->follower || shared->unfinished)
        return true;
    if (run->update_ms <= listed_ms) {
        run->update_ms = os_now_ms(shared->os);
        run->update_rc = event_wait(&shared->events, EVENT_FOLLOWER_BEHIND, cancel, NULL);
    }
    return run->update_rc == 0;
}

/* The node is not to blame, and is listed again later. */
static void postpone_listing(struct survey_run *run, struct node_listing *listing)
{
    struct cluster *cluster = run->cluster;

    cluster_lock(cluster);
    listing->node->listing_due_ms =
        os_now_ms(listing->os) + cluster->shared->settings.probe_interval_ms;
    cluster_unlock(cluster);
    run->result->failed++;
    drop_listing(run, listing);
}

static int end_listing(struct survey_run *run, struct node_listing *listing,
                       const struct cancel *cancel)
{
    struct listing_result found = { 0 };
    bool whole = listing->ended && listing->rc == 0;
    int rc = listing->meta_rc;

    if (listing->ended && listing->rc == -ENOENT && listing->entries == 0)
        whole = only_fragments_are_gone(run, listing);
    if (whole && rc == 0 && !tree_is_as_new(run, listing->ended_ms, cancel)) {
        postpone_listing(run, listing);
        return 0;
    }
    if (whole && rc == 0)
        rc = apply_listing(run, listing, &found);
    if (rc == 0)
        note_listing(run, listing, whole, &found);
    drop_listing(run, listing);
    return rc;
}

static bool is_over(const struct survey_run *run, const struct node_listing *listing)
{
    return listing->ended || listing->meta_rc < 0 ||
           os_now_ms(listing->os) > listing->deadline_ms ||
           listing->entries > run->expected_entries + MAX_STRAY_ENTRIES;
}

static int list_nodes(struct survey_run *run, struct node *const *nodes, size_t count,
                      struct job *job)
{
    struct node_listing *const first = run->listings, *const end = first + LISTINGS_AT_ONCE;
    size_t begun = 0, ended = 0;
    int rc = 0;

    while (ended < count && rc == 0) {
        for (struct node_listing *idle = first; idle < end && begun < count && rc == 0; idle++)
            if (!idle->node)
                rc = begin_listing(run, idle, nodes[begun++]);
        session_poll(run->session, CANCEL_POLL_MS * 1000);
        for (struct node_listing *listing = first; listing < end && rc == 0; listing++) {
            int64_t before_ms = os_now_ms(first->os);

            if (!listing->node || !is_over(run, listing))
                continue;
            rc = end_listing(run, listing, job_cancel(job));
            job_progress(job, "listing nodes", ++ended, count);
            for (struct node_listing *waiting = first; waiting < end; waiting++)
                waiting->deadline_ms += os_now_ms(first->os) - before_ms;
        }
        if (rc == 0 && cancelled(job_cancel(job)))
            rc = -EINTR;
    }
    for (struct node_listing *listing = first; listing < end; listing++)
        if (listing->node)
            drop_listing(run, listing);
    return rc;
}

enum survey_scope {
    SCOPE_DUE, /* the thread's: it leaves a gap between two listings of one node */
    SCOPE_WANTED,
    SCOPE_ALL,
};

static bool is_in_scope(struct os *os, const struct node *node, enum survey_scope scope,
                        int64_t volume_ms)
{
    /* Nodes differ in their periods, so that they do not all come due in the same hour. */
    int64_t period_ms = LIST_EVERY_MS / 2 + LIST_EVERY_MS / 512 * node->id.bytes[0];
    bool wanted = node_awaits_listing(node);

    if (node->trouble != TROUBLE_NONE)
        return false;
    if (scope != SCOPE_DUE)
        return wanted || scope == SCOPE_ALL;
    return node->identity == IDENTITY_CONFIRMED && node->listing_due_ms <= os_now_ms(os) &&
           (wanted || volume_ms - node->listed_ms > period_ms);
}

static int survey(struct cluster *cluster, enum survey_scope scope, bool collect,
                  struct survey *out, struct job *job)
{
    struct survey_run run = { .cluster = cluster, .collect = collect, .result = out };
    int64_t volume_ms = volume_time_ms(cluster->shared);
    struct meta_totals totals;
    struct node **nodes;
    size_t count = 0;
    uint32_t slots;
    int rc = 0;

    cluster_lock(cluster);
    nodes = xcalloc(cluster->node_count, sizeof(*nodes));
    for (size_t i = 0; i < cluster->node_count; i++)
        if (is_in_scope(cluster->os, cluster->nodes[i], scope, volume_ms))
            nodes[count++] = cluster->nodes[i];
    slots = count > 0 ? most_slots_on_a_node(cluster) : 0;
    cluster_unlock(cluster);
    if (count > 0)
        rc = meta_totals(cluster->meta, &totals);
    if (count > 0 && rc == 0) {
        /* A server may read a whole directory before it sends the first name. */
        run.timeout_ms = LISTING_TIMEOUT_MS + (int64_t)(totals.objects * slots);
        run.expected_entries = (totals.objects + totals.garbage_names) * slots + FEW_STRAY_ENTRIES;
        run.session = session_borrow(cluster->shared->transport, MIN(count, LISTINGS_AT_ONCE));
        rc = list_nodes(&run, nodes, count, job);
        session_return(run.session);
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
