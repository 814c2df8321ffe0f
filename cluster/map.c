/* The cluster's nodes and groups in memory, and the views that others get of them. */
#include "cluster/internal.h"

#include <stdio.h>

#include "cluster/holders.h"
#include "cluster/discovery.h"
#include "util/mem.h"
#include "util/text.h"

void cluster_lock(struct cluster *cluster)
{
    mutex_lock(&cluster->mutex);
}

void cluster_unlock(struct cluster *cluster)
{
    mutex_unlock(&cluster->mutex);
}

void cluster_lock_membership(struct cluster *cluster)
{
    mutex_lock(&cluster->membership);
}

void cluster_unlock_membership(struct cluster *cluster)
{
    mutex_unlock(&cluster->membership);
}

int site_new(struct cluster *cluster, const char *line, const struct node_address **out,
             struct error *err)
{
    struct node_address site = { 0 };
    int rc = address_parse(line, &site.address, err);

    if (rc < 0)
        return rc;
    rc = transport_endpoint(cluster->shared->transport, &site.address, &site.endpoint, err);
    if (rc < 0) {
        address_free(&site.address);
        return rc;
    }
    site.line = address_format(&site.address, true);
    site.domain = address_domain(&site.address);
    cluster_lock(cluster);
    site.next = cluster->sites;
    *out = cluster->sites = xmemdup(&site, sizeof(site));
    cluster_unlock(cluster);
    return 0;
}

struct node *node_by_number(const struct cluster *cluster, uint32_t number)
{
    size_t low = 0, high = cluster->node_count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (cluster->nodes[middle]->number == number)
            return cluster->nodes[middle];
        if (cluster->nodes[middle]->number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

struct node *node_by_id(const struct cluster *cluster, const struct id *id)
{
    for (size_t i = 0; i < cluster->node_count; i++)
        if (id_equal(&cluster->nodes[i]->id, id))
            return cluster->nodes[i];
    return NULL;
}

struct group *group_by_number(const struct cluster *cluster, uint32_t number)
{
    for (size_t i = 0; i < cluster->group_count; i++)
        if (cluster->groups[i]->number == number)
            return cluster->groups[i];
    return NULL;
}

struct group *wide_group(const struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->group_count; i++)
        if (cluster->groups[i]->current && cluster->groups[i]->class == CLASS_DATA)
            return cluster->groups[i];
    return NULL;
}

void roster_touch(struct cluster *cluster)
{
    cluster->version++;
    cluster->roster_changed = true;
    cluster->roster.size = 0;
}

struct node *node_add(struct cluster *cluster, uint32_t number, const struct id *id,
                      enum node_role role, const struct node_address *site)
{
    struct node *node = xmalloc(sizeof(*node));
    size_t at = cluster->node_count++;

    *node = (struct node){
        .number = number,
        .id = *id,
        .role = role,
        .site = site,
        .dirty = true,
        .probe_due_ms = NO_DEADLINE,
    };
    cluster->nodes = xgrow(cluster->nodes, &cluster->node_capacity, at + 1, sizeof(node));
    for (; at > 0 && cluster->nodes[at - 1]->number > number; at--)
        cluster->nodes[at] = cluster->nodes[at - 1];
    cluster->nodes[at] = node;
    cluster->header.last_node = MAX(cluster->header.last_node, number);
    cluster->notes_dirty = true;
    roster_touch(cluster);
    return node;
}

void node_move(struct cluster *cluster, struct node *node, const struct node_address *site)
{
    node->site = site;
    node->dirty = true;
    roster_touch(cluster);
}

struct group *group_add(struct cluster *cluster, uint32_t number, enum object_class class,
                        const struct code *code)
{
    struct group *group = xcalloc(1, sizeof(*group) + code->n * sizeof(group->slots[0]));
    size_t at = cluster->group_count++;

    group->number = number;
    group->class = class;
    group->code = *code;
    group->dirty = true;
    cluster->groups = xgrow(cluster->groups, &cluster->group_capacity, at + 1, sizeof(group));
    for (; at > 0 && cluster->groups[at - 1]->number > number; at--)
        cluster->groups[at] = cluster->groups[at - 1];
    cluster->groups[at] = group;
    cluster->header.last_group = MAX(cluster->header.last_group, number);
    cluster->notes_dirty = true;
    roster_touch(cluster);
    return group;
}

uint32_t group_domains(const struct group *group, uint32_t *domains)
{
    const char **names = xcalloc(group->code.n, sizeof(*names));
    uint32_t count;

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        names[slot] = group->slots[slot].node->site->domain;
    count = layout_number_domains(names, group->code.n, domains);
    free(names);
    return count;
}

struct table nodes_needed(const struct cluster *cluster)
{
    struct table needed = { 0 };

    for (size_t i = 0; i < cluster->group_count; i++) {
        const struct group *group = cluster->groups[i];

        for (const struct slot *slot = group->slots; slot < group->slots + group->code.n; slot++) {
            table_put(&needed, slot->node->number, slot->node);
            for (struct former *each = slot->formers; each && slot->needs_formers;
                 each = each->next)
                table_put(&needed, each->node->number, each->node);
        }
    }
    return needed;
}

int cluster_open(struct shared_state *shared, struct cluster **out, struct error *err)
{
    struct cluster *cluster = xcalloc(1, sizeof(*cluster));

    *out = cluster;
    cluster->shared = shared;
    cluster->os = shared->os;
    cluster->meta = shared->meta;
    cluster->version = 1;
    cluster->header.shape = SHAPE_DEFAULT;
    job_lock_init(&cluster->commands, cluster->os, RANK_NODE_COMMAND);
    mutex_init_recursive(&cluster->membership, cluster->os, RANK_MEMBERSHIP);
    mutex_init(&cluster->mutex, cluster->os, RANK_CLUSTER);
    cond_init(&cluster->probed, cluster->os);
    return records_load(cluster, err);
}

void cluster_start(struct cluster *cluster)
{
    cluster_lock(cluster);
    if (!cluster->prober) {
        cluster->prober = worker_start(cluster->os, "prober", prober_step, cluster);
        cluster->examiner = worker_start(cluster->os, "examiner", examiner_step, cluster);
        cluster->lister = worker_start(cluster->os, "lister", lister_step, cluster);
    }
    cluster_unlock(cluster);
}

void cluster_stop(struct cluster *cluster)
{
    struct worker *workers[3];

    if (!cluster)
        return;
    cluster_lock(cluster);
    workers[0] = cluster->prober;
    workers[1] = cluster->examiner;
    workers[2] = cluster->lister;
    cluster->prober = cluster->examiner = cluster->lister = NULL;
    cluster_unlock(cluster);
    for (size_t i = 0; i < ARRAY_COUNT(workers); i++)
        worker_free(workers[i]);

    /* Heads, latencies and space change too often to be saved each time. */
    change_begin(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        cluster->nodes[i]->dirty = true;
    change_end(cluster);
}

void cluster_close(struct cluster *cluster)
{
    if (!cluster)
        return;
    for (size_t i = 0; i < cluster->node_count; i++)
        free(cluster->nodes[i]);
    for (size_t i = 0; i < cluster->group_count; i++)
        group_free(cluster->groups[i]);
    for (struct node *node = cluster->forgotten, *next; node; node = next) {
        next = node->next_forgotten;
        free(node);
    }
    for (struct node_address *site = cluster->sites, *next; site; site = next) {
        next = site->next;
        address_free(&site->address);
        free(site->line);
        free(site->domain);
        free(site);
    }
    free(cluster->nodes);
    free(cluster->groups);
    free(cluster->unknown);
    buffer_free(&cluster->roster);
    cond_destroy(&cluster->probed);
    mutex_destroy(&cluster->mutex);
    mutex_destroy(&cluster->membership);
    job_lock_destroy(&cluster->commands);
    free(cluster);
}

uint64_t cluster_version(struct cluster *cluster)
{
    return cluster->version;
}

static struct peer describe_node(struct os *os, const struct node *node, bool needed)
{
    struct peer peer = {
        .number = node->number,
        .id = node->id,
        .endpoint = node->site->endpoint,
        .location = node->site->address.location,
        .domain = node->site->domain,
        .role = node->role,
        .condition = node_condition(node),
        .trouble = node->trouble,
        .lacks_only_label = node_lacks_only_label(node),
        .needed = needed || (!node_is_gone(node) && (node->unsettled || node_awaits_listing(node))),
        .facts = node->facts,
        .latency_us = node->latency_us,
        .errors = node->errors,
        .bad_symbols = node->bad_symbols,
        .newly_lost = node->newly_lost,
    };

    if (node->trouble != TROUBLE_NONE) {
        peer.silent_ms = MAX(node->timer.counted_ms, os_now_ms(os) - node->troubled_ms);
    } else {
        peer.read_refusal = node->refused.cause;
        peer.write_refusal = node_write_refusal(node);
    }
    text_format(peer.reason, sizeof(peer.reason), "%s", node_reason(node));
    return peer;
}

struct peer *cluster_peers(struct cluster *cluster, size_t *count)
{
    struct table needed;
    struct peer *peers;

    cluster_lock(cluster);
    needed = nodes_needed(cluster);
    *count = cluster->node_count;
    peers = xcalloc(*count, sizeof(*peers));
    for (size_t i = 0; i < *count; i++)
        peers[i] = describe_node(cluster->os, cluster->nodes[i],
                                 table_get(&needed, cluster->nodes[i]->number));
    cluster_unlock(cluster);
    table_free(&needed);
    return peers;
}

static int compare_peer(const void *key, const void *element)
{
    uint32_t a = *(const uint32_t *)key, b = ((const struct peer *)element)->number;

    return (a > b) - (a < b);
}

const struct peer *cluster_find_peer(const struct peer *peers, size_t count, uint32_t number)
{
    return bsearch(&number, peers, count, sizeof(*peers), compare_peer);
}

static uint32_t largest_domain(const struct group_state *state)
{
    uint32_t *sizes = xcalloc(state->domain_count, sizeof(*sizes));
    uint32_t *living = xcalloc(state->domain_count, sizeof(*living));
    uint32_t largest = 0;

    for (uint32_t slot = 0; slot < state->code.n; slot++) {
        sizes[state->domains[slot]]++;
        living[state->domains[slot]] += !slots_has(&state->lost, slot);
    }
    for (uint32_t domain = 0; domain < state->domain_count; domain++)
        if (living[domain] > 0 && sizes[domain] <= state->code.n - state->code.k)
            largest = MAX(largest, sizes[domain]);
    free(sizes);
    free(living);
    return largest;
}

/* Returns the number that `key` already has, or else gives it `*number`. A key of 0 is unknown. */
static uint32_t number_for(struct table *numbers, uint64_t key, uint32_t *number)
{
    const uint32_t *known = key ? table_get(numbers, key) : NULL;

    if (key && !known)
        table_put(numbers, key, number);
    return known ? *known : *number;
}

/* The domain of a directory is its device, which also joins the partitions of a disk. That of a
 * node that is down may be the device under an empty mount point. */
static uint64_t device_key(const struct node *node)
{
    const struct node_address *site = node->site;
    bool known = site->address.kind == ADDRESS_DIRECTORY && !site->address.domain &&
                 node->trouble == TROUBLE_NONE;

    return known ? hash64(site->domain, strlen(site->domain), 0) : 0;
}

void nodes_number_disks(struct node *const *nodes, uint32_t count, uint32_t *disks)
{
    struct table filesystems = { 0 }, devices = { 0 };

    for (uint32_t i = 0; i < count; i++) {
        disks[i] = i;
        disks[i] = number_for(&filesystems, nodes[i]->facts.disk, &disks[i]);
        disks[i] = number_for(&devices, device_key(nodes[i]), &disks[i]);
    }
    table_free(&filesystems);
    table_free(&devices);
}

uint32_t *group_disks(const struct group *group)
{
    struct node **nodes = group_nodes(group);
    uint32_t *disks = xcalloc(group->code.n, sizeof(*disks));

    nodes_number_disks(nodes, group->code.n, disks);
    free(nodes);
    return disks;
}

/* A node without its label may be intact: its directory is still there, or it had a disk that no
 * node shows now, and an empty mount point looks just like a new disk. */
static void describe_given_up(const struct group *group, struct group_state *state)
{
    struct slots mounted = { 0 };

    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (group->slots[slot].node->trouble == TROUBLE_NONE)
            slots_add(&mounted, state->disks[slot]);
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        const struct node *node = group->slots[slot].node;
        bool unmounted = node->trouble == TROUBLE_BLANK && node->loss == LOSS_NONE &&
                         node->housing.apart && !slots_has(&mounted, state->disks[slot]);

        if (node_is_gone(node) && !unmounted && !node_lacks_only_label(node))
            slots_add(&state->given_up, slot);
    }
}

static void describe_refusals(const struct node *node, uint32_t slot, struct group_state *state)
{
    enum refusal writes = node_write_refusal(node);

    if (node->write_refusal != REFUSAL_NONE)
        slots_add(&state->full, slot);
    if (node->refused.cause != REFUSAL_NONE)
        slots_add(&state->unreadable, slot);
    if (node->refused.cause != REFUSAL_NONE ||
        (writes != REFUSAL_NONE && !refusal_is_for_room(writes)))
        slots_add(&state->failing, slot);
}

static void back_slot(struct group_state *state, uint32_t slot, uint64_t newest_object)
{
    slots_add(&state->backed, slot);
    state->backed_until[slot] = MAX(state->backed_until[slot], newest_object);
}

static void describe_group(const struct group *group, struct group_state *state)
{
    state->number = group->number;
    state->class = group->class;
    state->current = group->current;
    state->code = group->code;
    state->nodes = xcalloc(group->code.n, sizeof(*state->nodes));
    state->domains = xcalloc(group->code.n, sizeof(*state->domains));
    state->domain_count = group_domains(group, state->domains);
    state->backed_until = xcalloc(group->code.n, sizeof(*state->backed_until));
    state->disks = group_disks(group);
    state->sharing = sharing_of(state->disks, group->code.n, code_tolerance(&group->code));
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        const struct node *node = group->slots[slot].node;

        state->nodes[slot] = node->number;
        if (node->trouble != TROUBLE_NONE)
            slots_add(&state->down, slot);
        else
            describe_refusals(node, slot, state);
        if (node_is_gone(node))
            slots_add(&state->gone, slot);
        if (node->loss != LOSS_NONE)
            slots_add(&state->lost, slot);
        for (struct former *each = group->slots[slot].formers; each; each = each->next)
            if (each->node->trouble == TROUBLE_NONE)
                back_slot(state, slot, each->newest_object);
    }
    describe_given_up(group, state);
    state->largest_domain = largest_domain(state);
}

struct group_state *cluster_groups(struct cluster *cluster, size_t *count)
{
    struct group_state *states;

    cluster_lock(cluster);
    *count = cluster->group_count;
    states = xcalloc(*count, sizeof(*states));
    for (size_t i = 0; i < *count; i++)
        describe_group(cluster->groups[i], &states[i]);
    /* A recovery cannot list the disks that its roster lacks until it is the writer. */
    if (cluster->shared->unfinished && returns_has_unknown(cluster))
        for (size_t i = 0; i < *count; i++)
            for (uint32_t slot = 0; slot < states[i].code.n; slot++)
                back_slot(&states[i], slot, UINT64_MAX);
    cluster_unlock(cluster);
    return states;
}

const struct group_state *cluster_find_group(const struct group_state *groups, size_t count,
                                             uint64_t number)
{
    for (size_t i = 0; i < count; i++)
        if (groups[i].number == number)
            return &groups[i];
    return NULL;
}

void cluster_groups_free(struct group_state *groups, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        free(groups[i].nodes);
        free(groups[i].domains);
        free(groups[i].disks);
        free(groups[i].backed_until);
    }
    free(groups);
}

struct code cluster_code(struct cluster *cluster)
{
    const struct group *wide;
    struct code code = { 0 };

    cluster_lock(cluster);
    wide = wide_group(cluster);
    if (wide)
        code = wide->code;
    cluster_unlock(cluster);
    return code;
}
