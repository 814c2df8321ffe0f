#include "cluster/presence.h"

#include "cluster/health.h"
#include "policy/layout.h"
#include "util/mem.h"

#define ROUND_CALLS 2048
#define GRACE_MS (2 * SECOND_MS)

/* One request, for one fragment. */
struct fragment_query {
    struct presence *presence;
    uint32_t slot;
    struct id node;
};

struct query_round {
    struct cluster *cluster;
    struct call_limits limits;
    struct call *calls;
    struct fragment_query *queries;
    size_t count, call_capacity, query_capacity;
};

void presence_add(struct presence_list *list, const struct meta_object *object)
{
    list->items = xgrow(list->items, &list->capacity, list->count + 1, sizeof(*list->items));
    list->items[list->count++] = (struct presence){ .object = *object };
}

bool presence_suffices(const struct presence *presence)
{
    const struct code *code = &presence->code;

    return code->n > 0 && slots_count(&presence->shown) >= code->n - code_tolerance(code);
}

bool presence_is_lost(const struct presence *presence)
{
    return !presence_suffices(presence) && slots_count(&presence->denied) > 0;
}

static void add_query(struct query_round *round, struct presence *presence, uint32_t slot,
                      const struct route *route)
{
    size_t index = round->count++;

    round->calls = xgrow(round->calls, &round->call_capacity, round->count, sizeof(struct call));
    round->queries =
        xgrow(round->queries, &round->query_capacity, round->count, sizeof(struct fragment_query));
    round->queries[index] = (struct fragment_query){ presence, slot, route->node };
    round->calls[index] = (struct call){ .method = METHOD_HEAD, .endpoint = route->endpoint };
    fragment_path(&route->node, &presence->object.name, slot, round->calls[index].path);
}

/* A fragment that is on record as missing may have the right size and be corrupt, so it is left
 * out. The record is read again, since the list may be older than a repair or a move. */
static void add_object(struct query_round *round, struct presence *presence,
                       enum route_quality quality)
{
    struct placement *placement;
    struct slots missing;

    if (meta_object_missing(round->cluster->meta, presence->object.id, &presence->object,
                            &missing) < 0 ||
        presence->object.state != OBJECT_STORED ||
        cluster_place(round->cluster, &presence->object, &placement, NULL) < 0)
        return;
    presence->code = placement->code;
    for (uint32_t slot = 0; slot < placement->code.n; slot++) {
        struct route route = placement->source(placement, slot);

        if (route.quality >= quality && !slots_has(&missing, slot) &&
            !slots_has(&presence->shown, slot) && !slots_has(&presence->denied, slot))
            add_query(round, presence, slot, &route);
    }
    cluster_unplace(placement);
}

static void take_answer(struct cluster *cluster, const struct fragment_query *query,
                        const struct call *call)
{
    struct presence *presence = query->presence;
    struct node *node;

    if (call->rc == 0 && call->file_bytes == presence->object.fragment_bytes) {
        slots_add(&presence->shown, query->slot);
        return;
    }
    if (call->rc < 0 && call->rc != -ENOENT)
        return;
    cluster_lock(cluster);
    node = node_by_id(cluster, &query->node);
    /* A disk that is not mounted has no files either. */
    if (node && node->trouble == TROUBLE_NONE) {
        slots_add(&presence->denied, query->slot);
        health_want_listing(cluster, node);
    }
    cluster_unlock(cluster);
}

static void run_round(struct query_round *round)
{
    round->limits.enough = round->count / 2 + 1;
    transport_call(round->cluster->shared->transport, round->calls, round->count, &round->limits);
    for (size_t i = 0; i < round->count; i++) {
        take_answer(round->cluster, &round->queries[i], &round->calls[i]);
        buffer_free(&round->calls[i].reply);
    }
    round->count = 0;
}

static void ask_about_all(struct query_round *round, struct presence_list *list,
                          enum route_quality quality)
{
    for (size_t i = 0; i < list->count && !cancelled(round->limits.cancel); i++) {
        if (!presence_suffices(&list->items[i]))
            add_object(round, &list->items[i], quality);
        if (round->count >= ROUND_CALLS)
            run_round(round);
    }
    run_round(round);
}

void presence_ask(struct cluster *cluster, struct presence_list *list, int64_t timeout_ms,
                  const struct cancel *cancel)
{
    struct query_round round = {
        .cluster = cluster,
        .limits = { .timeout_ms = timeout_ms, .grace_ms = GRACE_MS, .cancel = cancel },
    };

    ask_about_all(&round, list, ROUTE_GOOD);
    ask_about_all(&round, list, ROUTE_DOUBTFUL);
    free(round.calls);
    free(round.queries);
}

void presence_doubt_all(struct cluster *cluster)
{
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        health_want_listing(cluster, cluster->nodes[i]);
    cluster_unlock(cluster);
}
