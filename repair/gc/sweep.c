#include "repair/gc/sweep.h"

#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "commit/publisher.h"
#include "util/mem.h"
#include "util/table.h"

#define ROUND_CALLS 2048
#define ROUND_NAMES 256
#define GRACE_MS (5 * SECOND_MS)

_Static_assert(sizeof((struct call){ 0 }.path) >= FRAGMENT_PATH_MAX, "a call must hold a path");

/* The DELETE requests for some names. */
struct deletion {
    const struct repair_env *env;
    struct sweep *sweep;
    struct peer *peers;
    struct table up; /* of those, by number */
    struct group_state *groups;
    size_t group_count;
    struct call *calls;
    const struct peer **asked; /* by each call */
    size_t count, capacity, asked_capacity;
};

static void deletion_open(struct deletion *deletion)
{
    size_t count;

    deletion->peers = cluster_peers(deletion->env->cluster, &count);
    for (struct peer *peer = deletion->peers; peer < deletion->peers + count; peer++)
        if (peer->condition == CONDITION_UP)
            table_put(&deletion->up, peer->number, peer);
    deletion->groups = cluster_groups(deletion->env->cluster, &deletion->group_count);
}

static void deletion_close(struct deletion *deletion)
{
    free(deletion->calls);
    free(deletion->asked);
    cluster_groups_free(deletion->groups, deletion->group_count);
    table_free(&deletion->up);
    free(deletion->peers);
}

static void add_fragment(struct deletion *deletion, const struct id *name, uint32_t node,
                         uint32_t slot)
{
    const struct peer *peer = table_get(&deletion->up, node);
    struct call *call;

    deletion->sweep->left_orphans |= !peer;
    if (!peer)
        return;
    deletion->calls =
        xgrow(deletion->calls, &deletion->capacity, deletion->count + 1, sizeof(*call));
    deletion->asked = xgrow(deletion->asked, &deletion->asked_capacity, deletion->count + 1,
                            sizeof(const struct peer *));
    deletion->asked[deletion->count] = peer;
    call = &deletion->calls[deletion->count++];
    *call = (struct call){ .method = METHOD_DELETE, .endpoint = peer->endpoint };
    fragment_path(&peer->id, name, slot, call->path);
}

static void add_garbage(struct deletion *deletion, const struct garbage *garbage)
{
    const struct group_state *group =
        cluster_find_group(deletion->groups, deletion->group_count, garbage->group);

    if (garbage->group == 0)
        add_fragment(deletion, &garbage->name, garbage->node, garbage->slot);
    for (uint32_t slot = 0; group && slot < group->code.n; slot++)
        add_fragment(deletion, &garbage->name, group->nodes[slot], slot);
}

/* What a node fails to delete is forgotten all the same. It is an orphan then, which a listing
 * finds, and one dead node holds up nothing. */
static int account(struct deletion *deletion, const struct garbage *garbage, size_t first,
                   size_t end)
{
    struct collection *tally = deletion->sweep->tally;
    uint64_t deleted = 0, kept = 0;

    for (size_t i = first; i < end; i++) {
        const struct peer *peer = deletion->asked[i];

        deleted += deletion->calls[i].rc == 0;
        if (deletion->calls[i].rc == 0 && peer->facts.keeps_deleted) {
            cluster_note_kept(deletion->env->cluster, peer->number, garbage->fragment_bytes);
            kept++;
        }
        deletion->sweep->left_orphans |=
            deletion->calls[i].rc < 0 && deletion->calls[i].rc != -ENOENT;
    }
    tally->deleted_objects += garbage->group != 0 && deleted > 0;
    tally->freed_bytes += (deleted - kept) * garbage->fragment_bytes;
    return meta_garbage_forget(deletion->env->meta, garbage);
}

static int delete_round(const struct repair_env *env, struct sweep *sweep,
                        const struct garbage *garbage, size_t *count, const struct cancel *cancel,
                        struct error *err)
{
    struct deletion deletion = { .env = env, .sweep = sweep };
    size_t starts[ROUND_NAMES + 1] = { 0 }, taken = 0;
    int rc = 0;

    deletion_open(&deletion);
    while (taken < *count && deletion.count < ROUND_CALLS) {
        add_garbage(&deletion, &garbage[taken]);
        starts[++taken] = deletion.count;
    }
    cluster_note_deleting(env->cluster);
    if (deletion.count > 0)
        transport_call(env->shared->transport, deletion.calls, deletion.count,
                       &(struct call_limits){ .timeout_ms = env->shared->settings.io_timeout_ms,
                                              .enough = deletion.count / 2 + 1,
                                              .grace_ms = GRACE_MS,
                                              .cancel = cancel });
    if (cancelled(cancel))
        rc = error_set(err, -EINTR, "interrupted");
    for (size_t i = 0; rc == 0 && i < taken; i++) {
        rc = account(&deletion, &garbage[i], starts[i], starts[i + 1]);
        rc = rc == -ENOENT ? 0 : meta_explain(env->meta, rc, err);
    }
    cluster_note_deleting(env->cluster);
    *count = taken;
    deletion_close(&deletion);
    return rc;
}

int sweep_garbage(const struct repair_env *env, struct sweep *sweep, struct job *job,
                  struct error *err)
{
    const struct cancel *cancel = job_cancel(job);
    struct garbage garbage[ROUND_NAMES];
    struct meta_totals totals;
    uint64_t done = 0;
    int rc = meta_explain(env->meta, meta_totals(env->meta, &totals), err);

    sweep->settling = false;
    if (rc < 0 || !publisher_settled_era(env->publisher, cancel, &sweep->era, &sweep->settling))
        return rc;
    for (size_t count = totals.garbage_names; rc == 0 && count > 0; done += count) {
        rc = meta_garbage_due(env->meta, sweep->era, garbage, ROUND_NAMES, &count);
        rc = meta_explain(env->meta, rc, err);
        if (rc < 0 || count == 0)
            break;
        job_progress(job, "deleting", done, totals.garbage_names);
        rc = fence_check(env->fence, cancel, err);
        if (rc == 0)
            rc = delete_round(env, sweep, garbage, &count, cancel, err);
    }
    return rc;
}
