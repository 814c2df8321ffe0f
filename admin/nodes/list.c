/* liquidctl node list. */
#include <inttypes.h>

#include "admin/nodes/nodes.h"
#include "cluster/goal.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

static const char *const role_names[] = {
    [ROLE_MEMBER] = "member",
    [ROLE_SPARE] = "spare",
    [ROLE_LEAVING] = "leaving",
    [ROLE_RETIRED] = "retired",
};

static const char *const condition_names[] = {
    [CONDITION_UP] = "up",
    [CONDITION_SUSPECT] = "suspect",
    [CONDITION_LOST] = "lost",
};

static bool can_unplug(const struct peer *peer)
{
    return peer->role == ROLE_RETIRED && !peer->needed;
}

static json_t *describe(const struct peer *peer, uint32_t slots)
{
    json_t *node = json_object();

    json_put_count(node, "number", peer->number);
    json_put_text(node, "id", id_hex(&peer->id).text);
    json_put_text(node, "location", peer->location);
    json_put_text(node, "domain", peer->domain);
    json_put_text(node, "host", peer->facts.drive.host);
    json_put_text(node, "path", peer->facts.drive.path);
    json_put_text(node, "model", peer->facts.drive.model);
    json_put_text(node, "serial", peer->facts.drive.serial);
    json_put_text(node, "role", role_names[peer->role]);
    json_put_count(node, "slots", slots);
    json_put_text(node, "state", condition_names[peer->condition]);
    json_put_text(node, "trouble", trouble_name(peer->trouble));
    json_put_text(node, "reason", peer->reason);
    json_put_real(node, "trouble_seconds", (double)peer->silent_ms / 1e3);
    json_object_set_new(node, "full", json_boolean(peer->write_refusal != REFUSAL_NONE));
    json_put_text(node, "read_refusal", refusal_name(peer->read_refusal));
    json_put_text(node, "write_refusal", refusal_name(peer->write_refusal));
    json_object_set_new(node, "syncs", json_boolean(peer->facts.durable));
    json_object_set_new(node, "can_unplug", json_boolean(can_unplug(peer)));
    json_object_set_new(node, "total_bytes", json_null());
    json_object_set_new(node, "free_bytes", json_null());
    if (peer->facts.has_space) {
        json_put_count(node, "total_bytes", peer->facts.total_bytes);
        json_put_count(node, "free_bytes", peer->facts.free_bytes);
    }
    json_put_real(node, "latency_seconds", (double)peer->latency_us / 1e6);
    json_put_count(node, "errors", peer->errors);
    json_put_count(node, "bad_symbols", peer->bad_symbols);
    return node;
}

static void put_drive(struct buffer *text, const struct drive *drive)
{
    char *name = xasprintf("%s%s%s", drive->model, drive->model[0] && drive->serial[0] ? " " : "",
                           drive->serial);
    char *printable = text_printable(name, strlen(name));

    if (printable[0])
        buffer_printf(text, "  [%s]", printable);
    free(printable);
    free(name);
}

static void put_remark(struct buffer *text, const struct peer *peer)
{
    char *reason = text_printable(peer->reason, strlen(peer->reason));

    if (can_unplug(peer))
        buffer_printf(text, "  can be unplugged");
    else if (peer->role == ROLE_RETIRED && peer->trouble == TROUBLE_FOREIGN)
        buffer_printf(text, "  another disk is at its address; if you can reach it at a new one, "
                            "run 'liquidctl node attach TARGET NODE' (see liquidfs-disasters(7))");
    else if (peer->trouble != TROUBLE_NONE)
        buffer_printf(text, "  %s for %s%s%s", trouble_name(peer->trouble),
                      units_duration(peer->silent_ms).text, reason[0] ? ": " : "", reason);
    else if (peer->read_refusal != REFUSAL_NONE)
        buffer_printf(text, "  refuses to serve fragments: %s", reason);
    else if (peer->write_refusal != REFUSAL_NONE)
        buffer_printf(text, "  takes no writes: %s", reason);
    else if (peer->role == ROLE_LEAVING || peer->role == ROLE_RETIRED)
        buffer_printf(text, "  still needed");
    free(reason);
}

struct node_row {
    const struct peer *peer;
    char *location, *domain;    /* safe for a terminal */
    uint32_t slots, first_slot; /* in the group for new objects; the first is UINT32_MAX for none */
};

/* A successor has its predecessor's slots, and so its place in the list. */
static int by_place(const void *a, const void *b)
{
    const struct node_row *left = a, *right = b;

    if (left->first_slot != right->first_slot)
        return left->first_slot < right->first_slot ? -1 : 1;
    return (left->peer->number > right->peer->number) - (left->peer->number < right->peer->number);
}

static struct node_row *make_rows(struct cluster *cluster, const struct peer *peers, size_t count)
{
    size_t group_count;
    struct group_state *groups = cluster_groups(cluster, &group_count);
    const struct group_state *wide = goal_main_group(groups, group_count);
    struct node_row *rows = xcalloc(count, sizeof(*rows));

    for (size_t i = 0; i < count; i++)
        rows[i] = (struct node_row){
            .peer = &peers[i],
            .location = text_printable(peers[i].location, strlen(peers[i].location)),
            .domain = text_printable(peers[i].domain, strlen(peers[i].domain)),
            .first_slot = UINT32_MAX,
        };
    for (uint32_t slot = 0; wide && slot < wide->code.n; slot++) {
        const struct peer *peer = cluster_find_peer(peers, count, wide->nodes[slot]);

        if (peer && rows[peer - peers].slots++ == 0)
            rows[peer - peers].first_slot = slot;
    }
    cluster_groups_free(groups, group_count);
    return rows;
}

/* The slots get a column only where some node holds several. */
static void put_table(struct buffer *text, const struct node_row *rows, size_t count)
{
    int location_width = (int)strlen("LOCATION"), domain_width = (int)strlen("DOMAIN");
    bool weighted = false;

    for (const struct node_row *row = rows; row < rows + count; row++) {
        location_width = MAX(location_width, (int)strlen(row->location));
        domain_width = MAX(domain_width, (int)strlen(row->domain));
        weighted |= row->slots > 1;
    }
    buffer_printf(text, "%4s  %-*s  %-*s  %-7s  %-7s  %10s  %9s  %6s  %3s%s\n", "NODE",
                  location_width, "LOCATION", domain_width, "DOMAIN", "ROLE", "STATE", "FREE",
                  "LATENCY", "ERRORS", "BAD", weighted ? "  SLOTS" : "");
    for (const struct node_row *row = rows; row < rows + count; row++) {
        const struct peer *peer = row->peer;

        buffer_printf(text, "%4u  %-*s  %-*s  %-7s  %-7s  %10s  %6.1f ms  %6" PRIu64 "  %3" PRIu64,
                      peer->number, location_width, row->location, domain_width, row->domain,
                      role_names[peer->role], condition_names[peer->condition],
                      peer->facts.has_space ? units_size(peer->facts.free_bytes).text : "-",
                      (double)peer->latency_us / 1e3, peer->errors, peer->bad_symbols);
        if (weighted)
            buffer_printf(text, "  %5u", row->slots);
        put_drive(text, &peer->facts.drive);
        put_remark(text, peer);
        buffer_printf(text, "\n");
    }
}

int nodes_list(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
               struct error *err)
{
    struct buffer text = { 0 };
    struct peer *peers;
    struct node_row *rows;
    json_t *nodes;
    size_t count;
    int rc = cluster_probe(volume->cluster, job_cancel(job));

    (void)request;
    if (rc < 0)
        return rc == -EINTR ? error_set(err, rc, "interrupted")
                            : meta_explain(volume->shared.meta, rc, err);
    peers = cluster_peers(volume->cluster, &count);
    nodes = json_put_array(reply, "nodes");
    rows = make_rows(volume->cluster, peers, count);
    for (const struct node_row *row = rows; row < rows + count; row++)
        json_array_append_new(nodes, describe(row->peer, row->slots));
    qsort(rows, count, sizeof(*rows), by_place);
    put_table(&text, rows, count);
    for (struct node_row *row = rows; row < rows + count; row++) {
        free(row->location);
        free(row->domain);
    }
    free(rows);
    json_object_set_new(reply, "text", json_lines((const char *)text.data));
    buffer_free(&text);
    free(peers);
    return 0;
}
