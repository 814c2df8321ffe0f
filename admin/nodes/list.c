/* liquidctl node list. */
#include <inttypes.h>

#include "admin/nodes/nodes.h"
#include "cluster/cluster.h"
#include "util/json.h"
#include "util/mem.h"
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

static json_t *describe(const struct peer *peer)
{
    json_t *node = json_object();

    json_put_count(node, "number", peer->number);
    json_put_text(node, "id", id_hex(&peer->id).text);
    json_put_text(node, "location", peer->location);
    json_put_text(node, "domain", peer->domain);
    json_put_text(node, "role", role_names[peer->role]);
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

static void put_remark(struct buffer *text, const struct peer *peer, const json_t *node)
{
    const char *reason = json_text_at(node, "reason");

    if (can_unplug(peer))
        buffer_printf(text, "  can be unplugged");
    else if (peer->role == ROLE_RETIRED && peer->trouble == TROUBLE_FOREIGN)
        buffer_printf(text, "  another disk is at its address; if you can reach it at a new one, "
                            "run 'liquidctl node attach' (see liquidfs-disasters(7))");
    else if (peer->trouble != TROUBLE_NONE)
        buffer_printf(text, "  %s for %s%s%s", trouble_name(peer->trouble),
                      units_duration(peer->silent_ms).text, reason[0] ? ": " : "", reason);
    else if (peer->read_refusal != REFUSAL_NONE)
        buffer_printf(text, "  refuses to serve fragments: %s", reason);
    else if (peer->write_refusal != REFUSAL_NONE)
        buffer_printf(text, "  takes no writes: %s", reason);
    else if (peer->role == ROLE_LEAVING || peer->role == ROLE_RETIRED)
        buffer_printf(text, "  still needed");
}

static int column_width(const json_t *nodes, const char *key, const char *heading)
{
    size_t width = strlen(heading);

    for (size_t i = 0; i < json_array_size(nodes); i++)
        width = MAX(width, strlen(json_text_at(json_array_get(nodes, i), key)));
    return (int)width;
}

static void put_table(struct buffer *text, const struct peer *peers, const json_t *nodes)
{
    int location_width = column_width(nodes, "location", "LOCATION");
    int domain_width = column_width(nodes, "domain", "DOMAIN");

    buffer_printf(text, "%4s  %-*s  %-*s  %-7s  %-7s  %10s  %9s  %6s  %3s\n", "NODE",
                  location_width, "LOCATION", domain_width, "DOMAIN", "ROLE", "STATE", "FREE",
                  "LATENCY", "ERRORS", "BAD");
    for (size_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *node = json_array_get(nodes, i);
        const struct peer *peer = &peers[i];

        buffer_printf(text, "%4u  %-*s  %-*s  %-7s  %-7s  %10s  %6.1f ms  %6" PRIu64 "  %3" PRIu64,
                      peer->number, location_width, json_text_at(node, "location"), domain_width,
                      json_text_at(node, "domain"), role_names[peer->role],
                      condition_names[peer->condition],
                      peer->facts.has_space ? units_size(peer->facts.free_bytes).text : "-",
                      (double)peer->latency_us / 1e3, peer->errors, peer->bad_symbols);
        put_remark(text, peer, node);
        buffer_printf(text, "\n");
    }
}

int nodes_list(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
               struct error *err)
{
    struct buffer text = { 0 };
    struct peer *peers;
    json_t *nodes;
    size_t count;
    int rc = cluster_probe(volume->cluster, job_cancel(job));

    (void)request;
    if (rc < 0)
        return rc == -EINTR ? error_set(err, rc, "interrupted")
                            : meta_explain(volume->shared.meta, rc, err);
    peers = cluster_peers(volume->cluster, &count);
    nodes = json_put_array(reply, "nodes");
    for (size_t i = 0; i < count; i++)
        json_array_append_new(nodes, describe(&peers[i]));
    put_table(&text, peers, nodes);
    json_object_set_new(reply, "text", json_lines((const char *)text.data));
    buffer_free(&text);
    free(peers);
    return 0;
}
