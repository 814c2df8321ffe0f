#include "cluster/placement.h"

#include "cluster/health.h"
#include "cluster/holders.h"
#include "cluster/iotest.h"
#include "cluster/probe.h"
#include "cluster/refusals.h"
#include "cluster/view.h"
#include "util/log.h"
#include "util/mem.h"

#define NAMED_NODES 5

/* How long a new object waits for the probe of nodes that have only just come under suspicion. */
#define PROBE_WAIT_MS 250

struct group_placement {
    struct placement base;
    struct cluster *cluster;
    struct group *group;
    uint64_t version; /* the cluster's, when it was made */
    bool is_new;
    bool tries_full; /* metadata is small, and it takes a commit to free space */
    uint64_t object;
    struct id name;
    uint64_t fragment_bytes;
    struct slots missing;
    struct slots targeted; /* reports on these are about uploads */
};

static struct group_placement *placement_of(struct placement *base)
{
    return CONTAINER_OF(base, struct group_placement, base);
}

static struct route route_to(const struct node *node, enum route_quality quality)
{
    return (
        struct route){ .quality = quality, .endpoint = node->address->endpoint, .node = node->id };
}

static bool has_changed(const struct group_placement *placement, uint32_t slot)
{
    return placement->group->slots[slot].since > placement->version;
}

static bool is_writable(const struct node *node, bool tries_full)
{
    return node->trouble == TROUBLE_NONE && (tries_full || node->write_refusal == REFUSAL_NONE);
}

/* A fragment that is on record as missing is still worth a try as the last resort: the record may
 * be out of date, or only a part of the fragment damaged. */
static struct route find_source(struct placement *base, uint32_t index)
{
    struct group_placement *placement = placement_of(base);
    const struct slot *slot = &placement->group->slots[index];
    const struct node *node;
    struct route route;
    bool good;

    cluster_lock(placement->cluster);
    good = !slots_has(&placement->missing, index) && !has_changed(placement, index);
    node = !good || node_is_gone(slot->node) ? slot_old_holder_up(slot) : NULL;
    good = good && !node;
    node = node ? node : slot->node;
    good = good && node->trouble == TROUBLE_NONE && node->doubt == DOUBT_NONE &&
           !(node->test.pending & IO_READ);
    route = route_to(node, good ? ROUTE_GOOD : ROUTE_DOUBTFUL);
    cluster_unlock(placement->cluster);
    return route;
}

/* Until a retired node has been listed, it may have anything. */
static bool may_have(const struct slot *slot, const struct node *node)
{
    if (node == slot->node)
        return true;
    if (slot_has_old_holder(slot, node))
        return node->loss == LOSS_NONE || node->trouble != TROUBLE_SILENT;
    return node->role == ROLE_RETIRED && node->trouble == TROUBLE_NONE && node_awaits_listing(node);
}

/* `position` runs through the nodes, and then through the disks that are not nodes. */
static struct route find_next_source(struct placement *base, uint32_t index, size_t *position)
{
    struct cluster *cluster = placement_of(base)->cluster;
    const struct slot *slot = &placement_of(base)->group->slots[index];
    struct route route = { .quality = ROUTE_NONE };

    cluster_lock(cluster);
    while (route.quality == ROUTE_NONE && *position < cluster->node_count) {
        const struct node *node = cluster->nodes[(*position)++];

        if (may_have(slot, node))
            route = route_to(node, ROUTE_DOUBTFUL);
    }
    while (route.quality == ROUTE_NONE &&
           *position < cluster->node_count + cluster->unknown_count) {
        const struct unknown_disk *disk = &cluster->unknown[(*position)++ - cluster->node_count];

        if (!node_by_id(cluster, &disk->id))
            route = (struct route){ ROUTE_DOUBTFUL, disk->address->endpoint, disk->id };
    }
    cluster_unlock(cluster);
    return route;
}

static struct route find_target(struct placement *base, uint32_t slot)
{
    struct group_placement *placement = placement_of(base);
    const struct node *node;
    struct route route;
    bool good;

    cluster_lock(placement->cluster);
    node = placement->group->slots[slot].node;
    good = volume_is_writer(placement->cluster->shared) && !has_changed(placement, slot) &&
           is_writable(node, placement->tries_full);
    if (good)
        slots_add(&placement->targeted, slot);
    route = route_to(node, good ? ROUTE_GOOD : ROUTE_NONE);
    cluster_unlock(placement->cluster);
    return route;
}

static void judge_upload(struct cluster *cluster, struct node *node, enum fragment_event event,
                         enum refusal refusal, const char *reason)
{
    switch (event) {
    case FRAGMENT_OK:
        node->heard_ms = os_now_ms(cluster->os);
        if (node->write_refusal == REFUSAL_NONE)
            node->test.backoff_ms = 0;
        break;
    case FRAGMENT_SLOW:
        health_lagged(cluster, node, NULL, 0);
        break;
    case FRAGMENT_ABSENT:
        health_want_probe(cluster, node);
        break;
    default:
        node->errors += event != FRAGMENT_NO_ROOM;
        health_cannot_write(cluster, node, refusal, reason);
    }
}

/* Returns whether the fragment should go on record as lost. */
static bool judge_download(struct group_placement *placement, uint32_t slot, struct node *node,
                           enum fragment_event event, int64_t latency_us)
{
    struct cluster *cluster = placement->cluster;
    bool expected = node == placement->group->slots[slot].node && !has_changed(placement, slot) &&
                    !slots_has(&placement->missing, slot);
    char path[FRAGMENT_PATH_MAX];

    switch (event) {
    case FRAGMENT_OK:
        if (node->trouble != TROUBLE_NONE && node->trouble != TROUBLE_SLOW)
            health_want_probe(cluster, node);
        health_note_latency(node, latency_us);
        health_set(cluster, node, TROUBLE_NONE, NULL);
        return false;
    case FRAGMENT_SLOW:
        fragment_path(&node->id, &placement->name, slot, path);
        health_lagged(cluster, node, path, placement->fragment_bytes);
        return false;
    case FRAGMENT_CORRUPT:
        node->bad_symbols++;
        node->dirty = true;
        log_warning("node %s has a damaged fragment of object %s", node->address->location,
                    id_hex(&placement->name).text);
        return expected;
    case FRAGMENT_ABSENT:
        if (!expected || node->trouble != TROUBLE_NONE)
            return false;
        health_want_probe(cluster, node);
        if (cluster->shared->follower) /* the writer deletes without asking it */
            return false;
        /* The disk may only have moved. Where a thread will look into that, nothing is rebuilt
         * before it has. */
        health_want_listing(cluster, node);
        if (cluster->prober)
            node_raise_doubt(node);
        return !cluster->prober;
    default:
        node->errors++;
        health_want_probe(cluster, node);
        return false;
    }
}

static struct node *node_of(const struct cluster *cluster, const struct slot *slot,
                            const struct route *route)
{
    struct node *node =
        id_equal(&slot->node->id, &route->node) ? slot->node : node_by_id(cluster, &route->node);

    return node && node->address->endpoint == route->endpoint ? node : NULL;
}

static void take_report(struct placement *base, uint32_t index, const struct route *route,
                        enum fragment_event event, enum refusal refusal, int64_t latency_us,
                        const char *reason)
{
    struct group_placement *placement = placement_of(base);
    struct cluster *cluster = placement->cluster;
    const struct slot *slot = &placement->group->slots[index];
    struct node *node;
    bool lost = false;

    reason = reason ? reason : "a transfer failed";
    cluster_lock(cluster);
    node = node_of(cluster, slot, route);
    if (node && event == FRAGMENT_SILENT) {
        node->errors += node->trouble == TROUBLE_NONE;
        node->identity = IDENTITY_UNCONFIRMED;
        health_set(cluster, node, TROUBLE_SILENT, reason);
    } else if (node == slot->node && route->quality == ROUTE_GOOD &&
               slots_has(&placement->targeted, index)) {
        judge_upload(cluster, node, event, refusal, reason);
    } else if (node) {
        lost = judge_download(placement, index, node, event, latency_us);
    }
    /* A disk's error in the middle of an answer shows as a broken connection. */
    if ((event == FRAGMENT_REFUSED || event == FRAGMENT_SILENT) && node == slot->node &&
        !placement->is_new && !slots_has(&placement->missing, index))
        refusals_note(cluster, node, placement->object,
                      event == FRAGMENT_SILENT ? REFUSAL_UNAVAILABLE : refusal, reason);
    if (lost)
        slots_add(&placement->missing, index);
    cluster_unlock(cluster);
    if (lost &&
        meta_fragment_lost(cluster->meta, &placement->name, index, event == FRAGMENT_CORRUPT) == 0)
        event_post(&cluster->shared->events, EVENT_FRAGMENTS_MISSING);
}

/* Requires `membership`. */
static struct group_placement *placement_new(struct cluster *cluster, struct group *group)
{
    struct group_placement *placement = xcalloc(1, sizeof(*placement));

    placement->base = (struct placement){
        .code = group->code,
        .source = find_source,
        .next_source = find_next_source,
        .target = find_target,
        .report = take_report,
    };
    placement->cluster = cluster;
    placement->group = group;
    placement->version = cluster->version;
    group->placements++;
    return placement;
}

void cluster_unplace(struct placement *placement)
{
    if (!placement)
        return;
    placement_of(placement)->group->placements--;
    free(placement_of(placement));
}

/* The caller's record may be old, and the objects that a recovery reads first have none. */
static int find_missing(struct meta *meta, const struct meta_object *object, struct slots *missing)
{
    struct meta_object now;
    struct slots missing_now;
    struct cohort cohort;
    int rc = meta_cohort_get(meta, object->cohort, &cohort);

    if (rc == 0 && cohort.group == object->group)
        *missing = cohort.missing;
    if (rc != -ENOENT)
        return rc;
    rc = meta_object_missing(meta, object->id, &now, &missing_now);
    if (rc == 0 && id_equal(&now.name, &object->name) && now.group == object->group)
        *missing = missing_now;
    return rc == -ENOENT ? 0 : rc;
}

int cluster_place(struct cluster *cluster, const struct meta_object *object, struct placement **out,
                  struct error *err)
{
    struct group_placement *placement = NULL;
    struct group *group;
    int rc = 0;

    cluster_lock_membership(cluster);
    group = group_by_number(cluster, object->group);
    if (group) {
        placement = placement_new(cluster, group);
        rc = find_missing(cluster->meta, object, &placement->missing);
    }
    cluster_unlock_membership(cluster);
    if (!placement)
        return error_set(err, -ESTALE, "object %s has left its placement group",
                         id_hex(&object->name).text);
    if (rc < 0) {
        cluster_unplace(&placement->base);
        return meta_explain(cluster->meta, rc, err);
    }
    placement->object = object->id;
    placement->name = object->name;
    placement->fragment_bytes = object->fragment_bytes;
    *out = &placement->base;
    return 0;
}

static void name_missing(const struct group *group, const struct group_state *state,
                         const struct slots *missing, struct buffer *names, uint32_t *count)
{
    struct table named = { 0 };

    for (uint32_t slot = 0; slot < state->code.n; slot++) {
        struct node *node = group->slots[slot].node;
        const char *why = node->trouble != TROUBLE_NONE         ? trouble_name(node->trouble)
                          : node->write_refusal != REFUSAL_NONE ? node_reason(node)
                                                                : "failed";

        if (!slots_has(missing, slot) || table_get(&named, (uintptr_t)node))
            continue;
        table_put(&named, (uintptr_t)node, node);
        if (named.count <= NAMED_NODES)
            buffer_printf(names, "%s%s (%s)", named.count > 1 ? ", " : "", node->address->location,
                          why);
    }
    *count = (uint32_t)named.count;
    if (*count > NAMED_NODES)
        buffer_printf(names, " and %u more", *count - NAMED_NODES);
    table_free(&named);
}

static int explain_shortage(const struct group *group, const struct group_state *state,
                            const struct slots *missing, struct error *err)
{
    struct code code =
        group_is_weighted(state) ? code_surviving(state->counted.survived) : group->code;
    uint32_t may_lack = code.n - code_write_quorum(&code).min_fragments, count;
    struct buffer names = { 0 };
    struct slots down = *missing;
    bool for_room;
    int rc;

    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        const struct node *node = group->slots[slot].node;

        if (node->trouble == TROUBLE_NONE && refusal_is_for_room(node->write_refusal))
            slots_remove(&down, slot);
    }
    for_room = group_is_stored(state, &down);
    name_missing(group, state, missing, &names, &count);
    rc = error_set(err, for_room ? -ENOSPC : -EHOSTUNREACH,
                   "only %u of %u nodes can take a fragment, and %u are needed; missing: %s; %s",
                   state->node_count - count, state->node_count, state->node_count - may_lack,
                   (char *)names.data,
                   for_room ? "make room on them"
                            : "bring them back, and use 'liquidctl node replace TARGET OLD NEW' "
                              "only for dead disks");
    buffer_free(&names);
    return rc;
}

/* Requires the mutex. Fails unless an upload that lacks these counts as stored. */
static int check_enough(const struct group *group, const struct slots *missing, struct error *err)
{
    struct group_state *state;
    int rc;

    if (slots_count(missing) == 0)
        return 0;
    state = group_describe(group);
    rc = group_is_stored(state, missing) ? 0 : explain_shortage(group, state, missing, err);
    cluster_groups_free(state, 1);
    return rc;
}

int group_check_writable(const struct group *group, bool tries_full, struct error *err)
{
    struct slots missing = { 0 };

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (!is_writable(group->slots[slot].node, tries_full))
            slots_add(&missing, slot);
    return check_enough(group, &missing, err);
}

/* The narrow groups take turns. Small files that none can take go to the wide one. */
static int choose_group(struct cluster *cluster, enum object_class class, struct group **out,
                        struct error *err)
{
    for (size_t i = 0; class == CLASS_SMALL && i < cluster->group_count; i++) {
        *out = cluster->groups[cluster->next_narrow++ % cluster->group_count];
        if ((*out)->current && (*out)->class == CLASS_SMALL &&
            group_check_writable(*out, false, NULL) == 0)
            return 0;
    }
    *out = wide_group(cluster);
    if (!*out)
        return error_set(err, -EHOSTUNREACH, "the volume has no nodes");
    return group_check_writable(*out, class == CLASS_LOG, err);
}

/* The fewest fragments with which an upload may still count. cluster_confirm() decides. */
static uint32_t fewest_fragments(const struct group *group)
{
    struct group_state *state = group_describe(group);
    uint32_t fewest = group_fewest_fragments(state);

    cluster_groups_free(state, 1);
    return fewest;
}

static bool probe_is_awaited(const struct cluster *cluster)
{
    int64_t now_ms = os_now_ms(cluster->os);

    for (size_t i = 0; i < cluster->node_count; i++) {
        const struct node *node = cluster->nodes[i];

        if (node->write_refusal != REFUSAL_NONE && node->trouble == TROUBLE_NONE &&
            node->test.backoff_ms == 0)
            return true;
        if (node->trouble != TROUBLE_NONE &&
            (cluster->round_ms == 0 ||
             (node->retries == 0 && now_ms - node->troubled_ms < PROBE_WAIT_MS)))
            return true;
    }
    return false;
}

/* A hiccup should not cost the next object its fragments. Returns whether a thread is probing the
 * nodes, or none awaits a probe. */
static bool await_probes(struct cluster *cluster)
{
    int64_t deadline_ms = os_now_ms(cluster->os) + PROBE_WAIT_MS;
    bool attended;

    cluster_lock(cluster);
    attended = cluster->prober || !probe_is_awaited(cluster);
    while (cluster->prober && probe_is_awaited(cluster) &&
           cond_wait_until(&cluster->probed, &cluster->mutex, deadline_ms))
        continue;
    cluster_unlock(cluster);
    return attended;
}

static int try_place_new(struct cluster *cluster, enum object_class class, struct placement **out,
                         uint32_t *number, uint32_t *min_fragments, struct error *err)
{
    struct group *group;
    int rc;

    cluster_lock_membership(cluster);
    cluster_lock(cluster);
    rc = choose_group(cluster, class, &group, err);
    if (rc == 0) {
        struct group_placement *placement = placement_new(cluster, group);

        placement->is_new = true;
        placement->tries_full = class == CLASS_LOG;
        *out = &placement->base;
        *number = group->number;
        *min_fragments = fewest_fragments(group);
    }
    cluster_unlock(cluster);
    cluster_unlock_membership(cluster);
    return rc;
}

int cluster_place_new(struct cluster *cluster, enum object_class class, struct placement **out,
                      uint32_t *group, uint32_t *min_fragments, struct error *err)
{
    if (!volume_is_writer(cluster->shared))
        return error_set(err, -EROFS, "the volume is read-only");
    if (await_probes(cluster) && try_place_new(cluster, class, out, group, min_fragments, err) == 0)
        return 0;
    cluster_probe(cluster, &cluster->shared->closing);
    if (try_place_new(cluster, class, out, group, min_fragments, err) == 0)
        return 0;
    probe_nodes(cluster, PROBE_LONG_WAIT, &cluster->shared->closing);
    io_tests_run(cluster, true, &cluster->shared->closing);
    return try_place_new(cluster, class, out, group, min_fragments, err);
}

int cluster_confirm(struct placement *placement, struct slots *written, struct slots *missing,
                    struct error *err)
{
    struct group_placement *own = placement_of(placement);
    int rc = 0;

    *missing = (struct slots){ 0 };
    cluster_lock(own->cluster);
    for (uint32_t slot = 0; slot < placement->code.n; slot++) {
        if (has_changed(own, slot))
            slots_remove(written, slot);
        if (!slots_has(written, slot))
            slots_add(missing, slot);
    }
    if (own->is_new)
        rc = check_enough(own->group, missing, err);
    cluster_unlock(own->cluster);
    return rc;
}
