#include "admin/status/node_alerts.h"

#include "admin/status/advice.h"
#include "cluster/confine.h"
#include "policy/weights.h"
#include "util/units.h"

#define NAMED_MAX 6   /* nodes that each get a sentence; beyond that, addresses must do */
#define LISTED_MAX 12 /* addresses */

static const struct node_alert {
    enum alert_kind kind;
    bool gives_reason;
    const char *singular, *plural;
} node_alerts[] = {
    { ALERT_NODE_LOST, true, "is lost", "are lost" },
    { ALERT_NODE_EMPTY, false, "is empty, or its disk is not mounted",
      "are empty, or their disks are not mounted" },
    { ALERT_NODE_UNLABELLED, false, "has lost its label", "have lost their labels" },
    { ALERT_NODE_WRONG_DISK, true, "shows the wrong disk", "show the wrong disks" },
    { ALERT_NODE_SILENT, true, "does not answer", "do not answer" },
    { ALERT_NODE_SLOW, true, "is too slow", "are too slow" },
    { ALERT_NODE_READ_ONLY, false, "is read-only", "are read-only" },
    { ALERT_NODE_REFUSING, true, "refuses requests", "refuse requests" },
    { ALERT_NODE_FULL, true, "is full", "are full" },
    { ALERT_NODE_BAD_DATA, false, "has returned bad data", "have returned bad data" },
    { ALERT_SPARE_MISSING, true, "is a spare, and is missing", "are spares, and are missing" },
};

static enum alert_kind kind_of_trouble(const struct peer *peer)
{
    if (peer->condition == CONDITION_LOST || location_is_left_out(peer->location))
        return ALERT_NODE_LOST;
    if (peer->lacks_only_label)
        return ALERT_NODE_UNLABELLED;
    switch (peer->trouble) {
    case TROUBLE_BLANK:
        return ALERT_NODE_EMPTY;
    case TROUBLE_FOREIGN:
        return ALERT_NODE_WRONG_DISK;
    case TROUBLE_SLOW:
        return ALERT_NODE_SLOW;
    case TROUBLE_REFUSING:
        return ALERT_NODE_REFUSING;
    default:
        return ALERT_NODE_SILENT;
    }
}

static enum alert_kind kind_of_write_refusal(enum refusal refusal)
{
    if (refusal == REFUSAL_READ_ONLY)
        return ALERT_NODE_READ_ONLY;
    return refusal_is_for_room(refusal) ? ALERT_NODE_FULL : ALERT_NODE_REFUSING;
}

static bool is_about(enum alert_kind kind, const struct peer *peer)
{
    if (peer->role == ROLE_RETIRED)
        return false;
    if (peer->role == ROLE_SPARE)
        return kind == ALERT_SPARE_MISSING && peer->condition != CONDITION_UP;
    if (kind == ALERT_NODE_BAD_DATA)
        return peer->bad_symbols > 0;
    if (peer->condition != CONDITION_UP)
        return kind == kind_of_trouble(peer);
    return (peer->read_refusal != REFUSAL_NONE && kind == ALERT_NODE_REFUSING) ||
           (peer->write_refusal != REFUSAL_NONE &&
            kind == kind_of_write_refusal(peer->write_refusal));
}

void node_name(const struct peer *peer, struct buffer *text)
{
    const struct drive *drive = &peer->facts.drive;

    buffer_printf(text, "%u (%s", peer->number, peer->location);
    if (drive->model[0])
        buffer_printf(text, ", %s", drive->model);
    if (drive->serial[0])
        buffer_printf(text, ", serial %s", drive->serial);
    if (drive->path[0] && drive->host[0])
        buffer_printf(text, ", disk at %s on %s", drive->path, drive->host);
    buffer_printf(text, ")");
}

static const struct peer *member(const struct volume_status *status, const struct number_set *nodes,
                                 size_t index)
{
    return cluster_find_peer(status->peers, status->peer_count, (uint32_t)nodes->items[index]);
}

static void say_reason(const struct node_alert *type, const struct peer *peer, struct buffer *text)
{
    bool gives_reason = type->gives_reason && peer->reason[0];

    buffer_printf(text, "%s%s. ", gives_reason ? ": " : "", gives_reason ? peer->reason : "");
}

/* The one failure domain that has all of these nodes and no others; or NULL. */
static const char *whole_domain(const struct volume_status *status, const struct number_set *nodes)
{
    const char *domain = member(status, nodes, 0)->domain;

    for (const struct peer *peer = status->peers; peer < status->peers + status->peer_count; peer++)
        if ((peer->role == ROLE_MEMBER || peer->role == ROLE_LEAVING) &&
            number_set_has(nodes, peer->number) != (strcmp(peer->domain, domain) == 0))
            return NULL;
    return domain;
}

static void describe_many(const struct volume_status *status, const struct node_alert *type,
                          const struct number_set *nodes, struct buffer *text)
{
    const char *domain = whole_domain(status, nodes);

    if (domain)
        buffer_printf(text, "All %zu nodes on %s %s", nodes->count, domain, type->plural);
    else
        buffer_printf(text, "%zu nodes %s", nodes->count, type->plural);
    say_reason(type, member(status, nodes, 0), text);
    for (size_t i = 0; i < MIN(nodes->count, LISTED_MAX); i++)
        buffer_printf(text, "%s%s", i == 0 ? "They are " : ", ",
                      member(status, nodes, i)->location);
    if (nodes->count > LISTED_MAX)
        buffer_printf(text, " and %zu more", nodes->count - LISTED_MAX);
    buffer_printf(text, ".");
}

static void describe(const struct volume_status *status, const struct node_alert *type,
                     const struct number_set *nodes, struct buffer *text)
{
    if (nodes->count > NAMED_MAX) {
        describe_many(status, type, nodes, text);
        return;
    }
    for (size_t i = 0; i < nodes->count; i++) {
        buffer_printf(text, "Node ");
        node_name(member(status, nodes, i), text);
        buffer_printf(text, " %s", type->singular);
        say_reason(type, member(status, nodes, i), text);
    }
}

static void advise(const struct volume_status *status, enum alert_kind kind,
                   const struct number_set *nodes, struct buffer *text)
{
    const char *target = status->target;
    uint32_t first = member(status, nodes, 0)->number;

    if (kind == ALERT_NODE_BAD_DATA)
        buffer_printf(text,
                      "No bad data has reached a program. Run 'liquidctl scrub %s' to find and "
                      "mend the rest. Then reset the count with 'liquidctl node clear %s', and "
                      "replace the disk if it comes back.",
                      target, target);
    else if (kind == ALERT_SPARE_MISSING)
        buffer_printf(text,
                      "Bring the spare back, or give it up with 'liquidctl node remove %s %u'.",
                      target, first);
    else
        advice_mend_nodes(status, nodes, text);
}

static void add_alert(struct volume_status *status, const struct node_alert *type)
{
    struct buffer summary = { 0 }, action = { 0 };
    struct number_set nodes = { 0 };
    struct alert *alert;

    for (size_t i = 0; i < status->peer_count; i++)
        if (is_about(type->kind, &status->peers[i]))
            number_set_add(&nodes, status->peers[i].number);
    if (nodes.count == 0)
        return;
    describe(status, type, &nodes, &summary);
    advise(status, type->kind, &nodes, &action);
    alert = alerts_add(&status->alerts, type->kind, ALERT_WARNING, &summary, &action);
    alert->nodes = nodes;
    if (type->kind == ALERT_NODE_BAD_DATA)
        alert->extent = alert_extent_of(status->nodes.bad_symbols);
}

/* A spare takes a lost node's slots as they are, whatever its size and its place. */
static void check_layout(struct volume_status *status)
{
    uint32_t number = status->small_member.number;
    const struct peer *small =
        number ? cluster_find_peer(status->peers, status->peer_count, number) : NULL;
    struct buffer summary = { 0 }, action = { 0 };

    if (status->misses_survive) {
        buffer_printf(&summary,
                      "The nodes have changed, and the layout no longer survives what was asked.");
        buffer_printf(&action, "Run");
    } else if (small) {
        buffer_printf(&summary, "Node ");
        node_name(small, &summary);
        buffer_printf(&summary, " is too small for its slots, which costs the volume space.");
        buffer_printf(&action,
                      "Put a disk of %s or more in its place with 'liquidctl node replace %s %u "
                      "NODE'. If the volume is far from full, you can instead run",
                      units_size(status->small_member.needed_bytes).text, status->target,
                      small->number);
    } else {
        return;
    }
    buffer_printf(&action, " 'liquidctl reshape %s %u %s'.", survive_option(status->survive),
                  status->survive.count, status->target);
    alerts_add(&status->alerts, ALERT_LAYOUT_OUTDATED, ALERT_WARNING, &summary, &action);
}

void node_alerts_add(struct volume_status *status)
{
    for (size_t i = 0; i < ARRAY_COUNT(node_alerts); i++)
        add_alert(status, &node_alerts[i]);
    check_layout(status);
}
