#include "admin/alerts/changes.h"

#include <syslog.h>

#include "admin/status/node_alerts.h"
#include "state/eventlog.h"
#include "util/units.h"

static void record_rebuild(struct shared_state *shared, const struct volume_status *before,
                           const struct volume_status *now)
{
    uint64_t was_bytes = before->repair.repairer.rebuild.total_bytes;
    uint64_t is_bytes = now->repair.repairer.rebuild.total_bytes;

    if (now->follower || (was_bytes > 0) == (is_bytes > 0))
        return;
    if (is_bytes > 0)
        eventlog_add(shared, LOG_INFO, "repair", "rebuilding %s", units_size(is_bytes).text);
    else
        eventlog_add(shared, LOG_INFO, "repair", "the rebuild %s",
                     now->objects.degraded == 0 ? "is done" : "has done all that it can for now");
}

static bool has_changed_role(const struct volume_status *before, const struct peer *peer,
                             enum node_role from, enum node_role to)
{
    const struct peer *was = cluster_find_peer(before->peers, before->peer_count, peer->number);

    return was && was->role == from && peer->role == to;
}

/* The alert for a lost node ends when a spare takes over, perhaps before anybody has heard of it.
 */
static void announce_spares(struct tracker *tracker, const struct volume_status *before,
                            const struct volume_status *now)
{
    struct buffer summary = { 0 }, action = { 0 };
    struct alerts alerts = { 0 };
    bool is_used = false;

    for (const struct peer *peer = now->peers; peer < now->peers + now->peer_count; peer++) {
        is_used |= has_changed_role(before, peer, ROLE_SPARE, ROLE_MEMBER);
        if (peer->condition == CONDITION_LOST &&
            has_changed_role(before, peer, ROLE_MEMBER, ROLE_RETIRED)) {
            buffer_printf(&summary, "Node ");
            node_name(peer, &summary);
            buffer_printf(&summary, " is lost, and a spare has taken its place. ");
        }
    }
    if (is_used && summary.size > 0) {
        buffer_printf(&action,
                      "Pull its disk once 'liquidctl node list %s' says that you can. Add a new "
                      "spare with 'liquidctl node add --spare %s NODE'.",
                      now->target, now->target);
        tracker_announce(tracker,
                         alerts_add(&alerts, ALERT_SPARE_USED, ALERT_WARNING, &summary, &action));
    }
    alerts_free(&alerts);
    buffer_free(&summary);
}

void changes_record(struct shared_state *shared, struct tracker *tracker,
                    const struct volume_status *before, const struct volume_status *now)
{
    if (now->health != before->health)
        eventlog_add(shared, now->health == HEALTH_OK ? LOG_INFO : LOG_ERR, "health",
                     "health is %s: %s", health_names[now->health], now->summary);
    if (alerts_find(&now->alerts, ALERT_NO_STATUS))
        return;
    record_rebuild(shared, before, now);
    if (before->peer_count > 0)
        announce_spares(tracker, before, now);
}
