/* Which part handles each event. */
#include "cluster/fence/fence.h"
#include "commit/follower.h"
#include "commit/publisher.h"
#include "repair/gc/collector.h"
#include "repair/repairer.h"
#include "volume/internal.h"

/* A part that is not open yet finds out for itself when it starts. */
int volume_handle_event(struct events *events, enum event event, const struct cancel *cancel,
                        struct error *err)
{
    struct volume *volume = CONTAINER_OF(events, struct volume, shared.events);

    switch (event) {
    case EVENT_FRAGMENTS_MISSING:
    case EVENT_CLUSTER_CHANGED:
        if (volume->repairer)
            repairer_wake(volume->repairer);
        break;
    case EVENT_ROSTER_CHANGED:
    case EVENT_HEAD_MISSING:
        if (volume->publisher)
            publisher_wake(volume->publisher);
        break;
    case EVENT_COMMITTED:
        collector_wake(volume->collector);
        break;
    case EVENT_FLUSH_NEEDED:
        return volume_flush(volume, err);
    case EVENT_SETTINGS_OUTDATED:
        return volume_refresh_settings(volume, err);
    case EVENT_STAGING_FULL:
        return publisher_sync(volume->publisher, &(struct job){ .cancel = cancel }, err);
    case EVENT_NODES_FULL:
        return collector_reclaim(volume->collector, cancel) ? 0 : -ENOSPC;
    case EVENT_FENCE_CHECK_NEEDED:
        return fence_check(volume->fence, cancel, err);
    case EVENT_CLAIM_NEEDED:
    case EVENT_CLAIM_IF_IDLE:
        return fence_claim_again(volume->fence, event == EVENT_CLAIM_NEEDED, cancel, err);
    case EVENT_FOLLOWER_BEHIND:
        return follower_update(volume->follower, cancel, err);
    }
    return 0;
}
