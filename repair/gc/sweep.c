#include "repair/gc/sweep.h"

#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "commit/publisher.h"
#include "repair/gc/internal.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/table.h"

#define ROUND_CALLS 2048
#define ROUND_NAMES 256
#define GRACE_MS (5 * SECOND_MS)

_Static_assert(sizeof((struct call){ 0 }.path) >= FRAGMENT_PATH_MAX, "a call must hold a path");

/* The DELETE requests for some names. */
struct purge {
    struct collector *collector;
    struct sweep *sweep;
    struct peer *peers;
    struct table up; /* of those, by number */
    struct group_state *groups;
    size_t group_count;
    struct call *calls;
    size_t count, capacity;
};

static void purge_open(struct purge *purge)
{
    size_t count;

    purge->peers = cluster_peers(purge->collector->cluster, &count);
    for (struct peer *peer = purge->peers; peer < purge->peers + count; peer++)
        if (peer->condition == CONDITION_UP)
            table_put(&purge->up, peer->number, peer);
    purge->groups = cluster_groups(purge->collector->cluster, &purge->group_count);
}

static void purge_close(struct purge *purge)
{
    free(purge->calls);
    cluster_groups_free(purge->groups, purge->group_count);
    table_free(&purge->up);
    free(purge->peers);
}

static void add_fragment(struct purge *purge, const struct id *name, uint32_t node, uint32_t slot)
{
    const struct peer *peer = table_get(&purge->up, node);
    struct call *call;

    purge->sweep->left_orphans |= !peer;
    if (!peer)
        return;
    purge->calls = xgrow(purge->calls, &purge->capacity, purge->count + 1, sizeof(*call));
    call = &purge->calls[purge->count++];
    *call = (struct call){ .method = METHOD_DELETE, .endpoint = peer->endpoint };
    fragment_path(&peer->id, name, slot, call->path);
}

static void add_garbage(struct purge *purge, const struct garbage *garbage)
{
    const struct group_state *group =
        cluster_find_group(purge->groups, purge->group_count, garbage->group);

    if (garbage->group == 0)
        add_fragment(purge, &garbage->name, garbage->node, garbage->slot);
    for (uint32_t slot = 0; group && slot < group->code.n; slot++)
        add_fragment(purge, &garbage->name, group->nodes[slot], slot);
}

/* What a node fails to delete is forgotten all the same. It is an orphan then, which a listing
 * finds, and one dead node holds up nothing. */
static int account(struct purge *purge, const struct garbage *garbage, size_t first, size_t end)
{
    struct collection *tally = purge->sweep->tally;
    uint64_t deleted = 0;

    for (size_t i = first; i < end; i++) {
        deleted += purge->calls[i].rc == 0;
        purge->sweep->left_orphans |= purge->calls[i].rc < 0 && purge->calls[i].rc != -ENOENT;
    }
    tally->deleted_objects += garbage->group != 0 && deleted > 0;
    tally->freed_bytes += deleted * garbage->fragment_bytes;
    return meta_garbage_forget(purge->collector->meta, garbage);
}

static int delete_round(struct collector *collector, struct sweep *sweep,
                        const struct garbage *garbage, size_t *count, const struct cancel *cancel,
                        struct error *err)
{
    struct purge purge = { .collector = collector, .sweep = sweep };
    size_t starts[ROUND_NAMES + 1] = { 0 }, taken = 0;
    int rc = 0;

    purge_open(&purge);
    while (taken < *count && purge.count < ROUND_CALLS) {
        add_garbage(&purge, &garbage[taken]);
        starts[++taken] = purge.count;
    }
    if (purge.count > 0)
        transport_call(collector->shared->transport, purge.calls, purge.count,
                       &(struct call_limits){ collector->shared->settings.io_timeout_ms,
                                              purge.count / 2 + 1, GRACE_MS, cancel });
    if (cancelled(cancel))
        rc = error_set(err, -EINTR, "interrupted");
    for (size_t i = 0; rc == 0 && i < taken; i++) {
        rc = account(&purge, &garbage[i], starts[i], starts[i + 1]);
        rc = rc == -ENOENT ? 0 : meta_explain(collector->meta, rc, err);
    }
    *count = taken;
    purge_close(&purge);
    return rc;
}

int sweep_garbage(struct collector *collector, struct sweep *sweep, struct job *job,
                  struct error *err)
{
    const struct cancel *cancel = job_cancel(job);
    struct garbage garbage[ROUND_NAMES];
    struct meta_totals totals;
    uint64_t era, done = 0;
    int rc = meta_explain(collector->meta, meta_totals(collector->meta, &totals), err);

    sweep->settling = false;
    if (rc < 0 || !publisher_settled_era(collector->publisher, cancel, &era, &sweep->settling))
        return rc;
    for (size_t count = totals.garbage_names; rc == 0 && count > 0; done += count) {
        rc = meta_garbage_due(collector->meta, era, garbage, ROUND_NAMES, &count);
        rc = meta_explain(collector->meta, rc, err);
        if (rc < 0 || count == 0)
            break;
        job_progress(job, "deleting", done, totals.garbage_names);
        rc = fence_check(collector->fence, cancel, err);
        if (rc == 0)
            rc = delete_round(collector, sweep, garbage, &count, cancel, err);
    }
    return rc;
}
