#include "cluster/confine.h"

#include <stdio.h>

#include "cluster/internal.h"
#include "util/mem.h"

#define NOWHERE "/dev/null/left-out"
#define CALL_TIMEOUT_MS (10 * SECOND_MS)
#define CALL_GRACE_MS (2 * SECOND_MS)

/* One of the roster's nodes. */
struct listed_node {
    struct meta_node *node;
    struct address listed;
    const struct address *given; /* or NULL */
    bool displaced;
};

struct comparison {
    struct cluster *cluster;
    struct roster roster;
    struct listed_node *entries;
    size_t members, displaced_members, other_members, displaced, others;
};

static bool is_listed(const struct comparison *comparison, const struct address *address)
{
    for (size_t i = 0; i < comparison->roster.node_count; i++)
        if (address_same_place(&comparison->entries[i].listed, address))
            return true;
    return false;
}

static const struct address *find_given(const struct given_nodes *given, const struct id *id)
{
    for (size_t i = 0; i < given->addresses->count; i++)
        if (id_equal(&given->ids[i], id))
            return &given->addresses->items[i];
    return NULL;
}

static int compare(struct comparison *comparison, const struct given_nodes *given,
                   struct error *err)
{
    size_t count = comparison->roster.node_count;

    comparison->entries = xcalloc(count, sizeof(*comparison->entries));
    for (size_t i = 0; i < count; i++) {
        struct listed_node *entry = &comparison->entries[i];

        entry->node = &comparison->roster.nodes[i];
        entry->given = find_given(given, &entry->node->id);
        if (address_parse(entry->node->address, &entry->listed, err) < 0)
            return error_prefix(err, "the roster has a bad address");
    }
    for (struct listed_node *entry = comparison->entries; entry < comparison->entries + count;
         entry++) {
        bool member = entry->node->role == ROLE_MEMBER;

        entry->displaced = entry->given && !is_listed(comparison, entry->given);
        comparison->members += member;
        comparison->displaced_members += member && entry->displaced;
        comparison->displaced += entry->displaced;
        comparison->other_members += member && !entry->given;
        comparison->others += !entry->given;
    }
    return 0;
}

static void comparison_free(struct comparison *comparison)
{
    for (size_t i = 0; i < comparison->roster.node_count; i++)
        address_free(&comparison->entries[i].listed);
    free(comparison->entries);
    roster_free(&comparison->roster);
}

enum callees {
    DISPLACED,     /* at the given addresses */
    ORIGINALS,     /* the same nodes, at the roster's */
    OTHER_MEMBERS, /* those that were not given */
};

/* Makes one call to each. The pattern's path is within the node's own directory. Returns how many
 * succeeded. */
static size_t call_each(const struct comparison *comparison, enum callees callees,
                        struct call pattern)
{
    struct transport *transport = comparison->cluster->shared->transport;
    struct call_limits limits = { .timeout_ms = CALL_TIMEOUT_MS, .grace_ms = CALL_GRACE_MS };
    struct call *calls = xcalloc(comparison->roster.node_count, sizeof(*calls));
    size_t count = 0, successes;

    for (size_t i = 0; i < comparison->roster.node_count; i++) {
        const struct listed_node *entry = &comparison->entries[i];
        bool called = callees == OTHER_MEMBERS ? !entry->given && entry->node->role == ROLE_MEMBER
                                               : entry->displaced;
        struct address listed = entry->listed;

        /* Only this machine says which of its files go to a server. */
        listed.token_file = listed.ca_file = NULL;
        if (!called || transport_endpoint(transport, callees == DISPLACED ? entry->given : &listed,
                                          &pattern.endpoint, NULL) < 0)
            continue;
        calls[count] = pattern;
        snprintf(calls[count++].path, sizeof(pattern.path), "%s/%.64s",
                 id_hex(&entry->node->id).text, pattern.path);
    }
    limits.enough = count / 2 + 1;
    successes = count > 0 ? transport_call(transport, calls, count, &limits) : 0;
    calls_free(calls, count);
    return successes;
}

/* How many displaced nodes are the originals under a second name: a file that is put at the given
 * address then shows at the roster's. */
static size_t count_second_names(const struct comparison *comparison)
{
    struct call call = { .method = METHOD_PUT, .body = "?", .body_bytes = 1 };
    struct id name = id_random(comparison->cluster->os);
    size_t count;

    snprintf(call.path, sizeof(call.path), IO_TEST_NAME "-%s", id_hex(&name).text);
    call_each(comparison, DISPLACED, call);
    call.body = NULL;
    call.body_bytes = 0;
    call.method = METHOD_HEAD;
    count = call_each(comparison, ORIGINALS, call);
    call.method = METHOD_DELETE;
    call_each(comparison, DISPLACED, call);
    return count;
}

static size_t count_answering(const struct comparison *comparison, enum callees callees)
{
    return call_each(comparison, callees,
                     (struct call){ .method = METHOD_LIST, .max_reply_bytes = MIB });
}

static bool may_be_a_copy(const struct comparison *comparison, bool may_write)
{
    bool most = 2 * comparison->displaced_members > comparison->members;
    size_t originals;

    if (comparison->displaced == 0 || comparison->others == 0)
        return false;
    if (!may_write || comparison->displaced_members == comparison->members)
        return most;
    originals = count_answering(comparison, ORIGINALS);
    /* Then they have moved, unless all of the original volume is down. */
    if (originals == 0)
        return most ||
               (comparison->other_members > 0 && count_answering(comparison, OTHER_MEMBERS) == 0);
    return count_second_names(comparison) < originals;
}

bool location_is_left_out(const char *location)
{
    return strncmp(location, NOWHERE "/", strlen(NOWHERE "/")) == 0;
}

static void leave_out(struct listed_node *entry)
{
    struct address nowhere = { .kind = ADDRESS_DIRECTORY,
                               .location = xasprintf(NOWHERE "/%u", entry->node->number),
                               .domain = address_domain(&entry->listed) };

    free((void *)entry->node->address);
    entry->node->address = address_format(&nowhere, false);
    address_free(&nowhere);
}

int cluster_confine(struct cluster *cluster, struct buffer *roster, const struct given_nodes *given,
                    bool may_write, size_t *left_out, struct error *err)
{
    struct comparison comparison = { .cluster = cluster };
    int rc = roster_decode(roster, &comparison.roster, err);

    *left_out = 0;
    if (rc < 0)
        return rc;
    rc = compare(&comparison, given, err);
    if (rc == 0 && may_be_a_copy(&comparison, may_write)) {
        for (size_t i = 0; i < comparison.roster.node_count; i++)
            if (!comparison.entries[i].given)
                leave_out(&comparison.entries[i]);
        *left_out = comparison.others;
        roster->size = 0;
        roster_encode(&comparison.roster, roster);
    }
    comparison_free(&comparison);
    return rc;
}

/* The addresses are borrowed from the nodes. Returns how many nodes have the roster's. */
static size_t find_given_here(struct cluster *cluster, struct address_list *addresses,
                              struct id **ids)
{
    size_t others = 0;

    cluster_lock(cluster);
    addresses->items = xcalloc(cluster->node_count, sizeof(*addresses->items));
    *ids = xcalloc(cluster->node_count, sizeof(**ids));
    for (size_t i = 0; i < cluster->node_count; i++) {
        const struct node *node = cluster->nodes[i];

        if (node->origin == ORIGIN_GIVEN) {
            (*ids)[addresses->count] = node->id;
            addresses->items[addresses->count++] = node->address->parsed;
        } else {
            others += !location_is_left_out(node->address->location);
        }
    }
    cluster_unlock(cluster);
    return others;
}

int cluster_check_unmixed(struct cluster *cluster, const struct buffer *roster, struct error *err)
{
    struct comparison comparison = { .cluster = cluster };
    struct address_list given = { 0 };
    struct id *ids;
    size_t others, originals;
    int rc = roster_decode(roster, &comparison.roster, err);

    if (rc < 0)
        return rc;
    others = find_given_here(cluster, &given, &ids);
    rc = compare(&comparison, &(struct given_nodes){ &given, ids }, err);
    originals = rc == 0 && others > 0 && comparison.displaced > 0
                    ? count_answering(&comparison, ORIGINALS)
                    : 0;
    if (originals > 0 && count_second_names(&comparison) < originals)
        rc = error_set(err, -EXDEV,
                       "this follower reads copies of some nodes, and the originals of others. "
                       "Nothing was changed. Use liquidfsck --recover, with the addresses of "
                       "only the originals or only the copies");
    comparison_free(&comparison);
    free(given.items);
    free(ids);
    return rc;
}
