/* How a part of a volume reaches one in a later folder. volume/volume.c says who handles each. */
#pragma once

#include "util/cancel.h"
#include "util/error.h"

enum event {
    /* For event_post(). These only wake a thread, so they are safe under any lock. */
    EVENT_FRAGMENTS_MISSING,
    EVENT_CLUSTER_CHANGED, /* a node's condition, a slot or a group */
    EVENT_ROSTER_CHANGED,
    EVENT_HEAD_MISSING, /* on a node that had it */
    EVENT_COMMITTED,

    /* For event_wait(). These are handled on the caller's thread, and may take long. */
    EVENT_FLUSH_NEEDED,       /* what the database was told must be durable */
    EVENT_SETTINGS_OUTDATED,  /* a commit was replayed */
    EVENT_STAGING_FULL,       /* of copies that only a commit can release */
    EVENT_COMMIT_UNSETTLED,   /* staged copies wait for a published commit to settle */
    EVENT_NODES_FULL,         /* -ENOSPC if nothing could be freed */
    EVENT_MOVE_LACKS_ROOM,    /* until garbage is deleted */
    EVENT_FOLLOWER_BEHIND,    /* the tree may be older than what the nodes hold */
    EVENT_FENCE_CHECK_NEEDED, /* labels are about to be rewritten */
    EVENT_CLAIM_NEEDED,       /* the same, and for a new key file */
    EVENT_CLAIM_IF_IDLE,      /* the same, but -EBUSY while a commit is under way */
};

struct events {
    int (*handle)(struct events *events, enum event event, const struct cancel *cancel,
                  struct error *err);
};

static inline void event_post(struct events *events, enum event event)
{
    events->handle(events, event, NULL, NULL);
}

static inline int event_wait(struct events *events, enum event event, const struct cancel *cancel,
                             struct error *err)
{
    return events->handle(events, event, cancel, err);
}
