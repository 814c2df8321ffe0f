/* From the cluster to a roster, and from a roster to the cluster. */
#include "cluster/cluster.h"

#include "cluster/health.h"
#include "cluster/holders.h"
#include "cluster/records.h"
#include "util/mem.h"

static void take_snapshot(const struct cluster *cluster, struct roster *roster)
{
    *roster = (struct roster){
        .header = cluster->header,
        .nodes = xcalloc(cluster->node_count, sizeof(*roster->nodes)),
        .groups = xcalloc(cluster->group_count, sizeof(*roster->groups)),
        .node_count = cluster->node_count,
        .group_count = cluster->group_count,
    };
    for (size_t i = 0; i < cluster->node_count; i++) {
        const struct node *node = cluster->nodes[i];

        roster->nodes[i] = node_record(node);
        roster->nodes[i].address = address_format(&node->address->parsed, false);
    }
    for (size_t i = 0; i < cluster->group_count; i++)
        roster->groups[i] = group_record(cluster->groups[i]);
}

void cluster_roster(struct cluster *cluster, struct buffer *out)
{
    struct roster roster;

    /* The membership lock keeps out a change that is half made. */
    cluster_lock_membership(cluster);
    cluster_lock(cluster);
    if (cluster->roster.size == 0) {
        take_snapshot(cluster, &roster);
        roster_encode(&roster, &cluster->roster);
        roster_free(&roster);
    }
    buffer_put(out, cluster->roster.data, cluster->roster.size);
    cluster_unlock(cluster);
    cluster_unlock_membership(cluster);
}

void cluster_note_settled(struct cluster *cluster, const uint8_t roster_hash[16],
                          int64_t settled_until_ms)
{
    struct buffer roster = { 0 };
    uint8_t hash[16];

    cluster_lock_membership(cluster);
    cluster_roster(cluster, &roster);
    hash128(roster.data, roster.size, 0, hash);
    cluster_lock(cluster);
    if (memcmp(hash, roster_hash, sizeof(hash)) == 0)
        holders_release_settled(cluster, settled_until_ms);
    cluster_unlock(cluster);
    cluster_unlock_membership(cluster);
    buffer_free(&roster);
}

struct adoption {
    struct cluster *cluster;
    struct roster roster;
    const struct node_address **addresses; /* for each of its nodes */
    enum address_origin *origins;

    /* Addresses with tags that name this machine's files. */
    const struct address **credentials;
    size_t credential_count;
};

static const char *server_of(const struct address *address, size_t *length)
{
    const char *url = address->endpoint ? address->endpoint : address->location;
    const char *host = strstr(url, "://");

    *length = host ? (size_t)(host - url) + 3 + strcspn(host + 3, "/") : 0;
    return url;
}

static bool share_server(const struct address *a, const struct address *b)
{
    size_t a_length, b_length;
    const char *a_url = server_of(a, &a_length), *b_url = server_of(b, &b_length);

    return a->kind == b->kind && a_length > 0 && a_length == b_length &&
           memcmp(a_url, b_url, a_length) == 0;
}

static void add_credentials(struct adoption *adoption, const struct address *address)
{
    size_t count = adoption->credential_count;

    if ((address->token_file || address->ca_file) &&
        (count == 0 || !share_server(adoption->credentials[count - 1], address)))
        adoption->credentials[adoption->credential_count++] = address;
}

static void find_credentials(struct adoption *adoption, const struct address_list *given)
{
    struct cluster *cluster = adoption->cluster;

    adoption->credentials = xcalloc(given->count + cluster->node_count, sizeof(struct address *));
    for (size_t i = 0; i < given->count; i++)
        add_credentials(adoption, &given->items[i]);
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        add_credentials(adoption, &cluster->nodes[i]->address->parsed);
    cluster_unlock(cluster);
}

/* `address` is a copy whose strings are borrowed. Only this machine says which of its files go to
 * a server, whatever a roster claims. */
static int make_address(struct adoption *adoption, struct address address,
                        const struct node_address *known, const struct node_address **out,
                        struct error *err)
{
    char *line;
    int rc = 0;

    for (size_t i = 0; i < adoption->credential_count && !address.token_file && !address.ca_file;
         i++) {
        if (share_server(adoption->credentials[i], &address)) {
            address.token_file = adoption->credentials[i]->token_file;
            address.ca_file = adoption->credentials[i]->ca_file;
        }
    }
    line = address_format(&address, true);
    if (known && strcmp(known->line, line) == 0)
        *out = known;
    else
        rc = node_address_new(adoption->cluster, line, out, err);
    free(line);
    return rc;
}

/* What the roster says of a node's domain, size and syncing holds wherever the node is reached. */
static struct address merge_tags(struct address given, const struct address *listed)
{
    given.domain = given.domain ? given.domain : listed->domain;
    given.size_bytes = given.size_bytes ? given.size_bytes : listed->size_bytes;
    given.syncs = given.syncs != SYNCS_AS_SHOWN ? given.syncs : listed->syncs;
    return given;
}

static int choose_address(struct adoption *adoption, size_t index, const struct address *given,
                          struct error *err)
{
    const struct meta_node *entry = &adoption->roster.nodes[index];
    const struct node_address *known = NULL;
    struct address listed, chosen;
    const struct node *node;
    int rc;

    cluster_lock(adoption->cluster);
    node = node_by_number(adoption->cluster, entry->number);
    if (node && id_equal(&node->id, &entry->id))
        known = node->address;
    if (known && node->origin == ORIGIN_GIVEN && !given)
        given = &known->parsed;
    cluster_unlock(adoption->cluster);

    if (address_parse(entry->address, &listed, err) < 0)
        return error_prefix(err, "the roster has a bad address");
    chosen = listed;
    chosen.token_file = chosen.ca_file = NULL;
    if (given)
        chosen = merge_tags(*given, &listed);
    if (given && (given->kind == ADDRESS_S3 || strcmp(given->location, listed.location) != 0))
        adoption->origins[index] = ORIGIN_GIVEN;
    rc = make_address(adoption, chosen, known, &adoption->addresses[index], err);
    address_free(&listed);
    return rc;
}

static int choose_addresses(struct adoption *adoption, const struct address_list *given,
                            struct error *err)
{
    struct cluster *cluster = adoption->cluster;
    struct table by_id = { 0 };
    struct call *labels = NULL;
    int rc = given->count > 0 ? labels_fetch(cluster->shared->transport, given, &labels, err) : 0;

    /* Backwards, so that the first of two addresses of one node wins. */
    for (size_t i = given->count; i-- > 0 && rc == 0;) {
        struct error ignored;
        struct id id;

        if (labels[i].rc == 0 &&
            label_open(cluster->shared->keys, &labels[i].reply, &id, &ignored) == 0)
            table_put(&by_id, hash64(&id, sizeof(id), 0), &given->items[i]);
    }
    for (size_t i = 0; i < adoption->roster.node_count && rc == 0; i++) {
        const struct id *id = &adoption->roster.nodes[i].id;

        rc = choose_address(adoption, i, table_get(&by_id, hash64(id, sizeof(*id), 0)), err);
    }
    calls_free(labels, given->count);
    table_free(&by_id);
    return rc;
}

/* Numbers are reused only where two writers went different ways from one commit. */
static bool contradicts(const struct cluster *cluster, const struct roster *roster)
{
    for (size_t i = 0; i < roster->node_count; i++) {
        const struct node *node = node_by_number(cluster, roster->nodes[i].number);

        if (node && !id_equal(&node->id, &roster->nodes[i].id))
            return true;
    }
    for (size_t i = 0; i < roster->group_count; i++) {
        const struct meta_group *entry = &roster->groups[i];
        const struct group *group = group_by_number(cluster, entry->number);

        if (group && (group->class != entry->class || group->code.kind != entry->codec ||
                      group->code.n != entry->n || group->code.k != entry->k))
            return true;
    }
    return false;
}

static void adopt_nodes(struct adoption *adoption)
{
    struct cluster *cluster = adoption->cluster;

    for (size_t i = 0; i < cluster->node_count; i++)
        node_set_role(cluster, cluster->nodes[i], ROLE_RETIRED);
    for (size_t i = 0; i < adoption->roster.node_count; i++) {
        const struct meta_node *entry = &adoption->roster.nodes[i];
        struct node *node = node_by_number(cluster, entry->number);

        if (!node) {
            node =
                node_add(cluster, entry->number, &entry->id, entry->role, adoption->addresses[i]);
            health_want_listing(cluster, node);
            health_want_probe(cluster, node);
        } else if (node->address != adoption->addresses[i]) {
            node_move(cluster, node, adoption->addresses[i]);
            health_want_probe(cluster, node);
        }
        node_set_role(cluster, node, entry->role);
        node->origin = adoption->origins[i];
    }
}

static void adopt_group(struct cluster *cluster, const struct meta_group *entry)
{
    const struct code code = { .kind = entry->codec, .n = entry->n, .k = entry->k };
    struct group *group = group_by_number(cluster, entry->number);

    if (!group)
        group = group_add(cluster, entry->number, entry->class, &code);
    group->current = entry->current;
    group->dirty = true;
    for (uint32_t i = 0; i < code.n; i++) {
        struct slot *slot = &group->slots[i];
        struct node *node = node_by_number(cluster, entry->slots[i].node);
        bool is_new = slot->node != node;

        if (slot->node && slot->node != node) {
            slot->since = ++cluster->version;
            slots_add(&group->emptied, i);
        }
        slot->node = node;
        /* Only a listing shows how far the writer has come in filling the slot. */
        if (slot_take_record(cluster, slot, &entry->slots[i]) || is_new)
            health_want_listing(cluster, node);
    }
}

static bool lists_node(const struct roster *roster, size_t *at, uint32_t number)
{
    while (*at > 0 && roster->nodes[*at - 1].number > number)
        --*at;
    return *at > 0 && roster->nodes[*at - 1].number == number;
}

/* A group that the roster has dropped stays as long as objects here are still in it. */
static int drop_unlisted(struct cluster *cluster, const struct roster *roster)
{
    size_t group_at = roster->group_count, node_at = roster->node_count;
    struct table needed;
    int rc = 0;

    for (size_t i = cluster->group_count; i-- > 0 && rc == 0;) {
        struct group *group = cluster->groups[i];

        if (group_at > 0 && roster->groups[group_at - 1].number == group->number)
            group_at--;
        else if ((rc = group_drop(cluster, group)) == -EBUSY)
            rc = 0;
    }
    needed = nodes_needed(cluster);
    for (size_t i = cluster->node_count; i-- > 0 && rc == 0;) {
        struct node *node = cluster->nodes[i];

        if (!lists_node(roster, &node_at, node->number) && !table_get(&needed, node->number))
            rc = node_forget(cluster, node);
    }
    table_free(&needed);
    return rc;
}

static int apply(struct adoption *adoption, struct error *err)
{
    struct cluster *cluster = adoption->cluster;
    const struct roster *roster = &adoption->roster;
    int rc;

    if (contradicts(cluster, roster))
        return error_set(err, -ESTALE,
                         "the roster contradicts this VOLUME, as it can after a rollback; "
                         "remove the VOLUME and make it again from the nodes");
    cluster_lock_membership(cluster);
    change_begin(cluster);
    if (cluster->group_count == 0)
        cluster->history_since_ms = volume_time_ms(cluster->shared);
    cluster->header.shape = roster->header.shape;
    cluster->header.last_node = MAX(cluster->header.last_node, roster->header.last_node);
    cluster->header.last_group = MAX(cluster->header.last_group, roster->header.last_group);
    cluster->notes_dirty = true;
    adopt_nodes(adoption);
    for (size_t i = 0; i < cluster->group_count; i++)
        group_set_current(cluster, cluster->groups[i], false);
    for (size_t i = 0; i < roster->group_count; i++)
        adopt_group(cluster, &roster->groups[i]);
    roster_touch(cluster);
    rc = change_end(cluster);
    if (rc == 0)
        rc = drop_unlisted(cluster, roster);
    cluster_unlock_membership(cluster);
    return meta_explain(cluster->meta, rc, err);
}

int cluster_adopt(struct cluster *cluster, const struct buffer *roster,
                  const struct address_list *given, struct error *err)
{
    static const struct address_list none;
    struct adoption adoption = { .cluster = cluster };
    int rc = roster_decode(roster, &adoption.roster, err);

    if (rc < 0)
        return rc;
    given = given ? given : &none;
    adoption.addresses = xcalloc(adoption.roster.node_count, sizeof(*adoption.addresses));
    adoption.origins = xcalloc(adoption.roster.node_count, sizeof(*adoption.origins));
    job_lock_acquire(&cluster->commands, NULL, NULL);
    find_credentials(&adoption, given);
    rc = choose_addresses(&adoption, given, err);
    if (rc == 0)
        rc = apply(&adoption, err);
    job_lock_release(&cluster->commands);
    free(adoption.credentials);
    free(adoption.addresses);
    free(adoption.origins);
    roster_free(&adoption.roster);
    return rc;
}
