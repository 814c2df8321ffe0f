/* Follows the alerts from one status to the next, and decides what the owner is told.
 *
 * (1) Changes that come together are taken together, once the alerts have held still for a moment.
 * (2) News stays until a message with it has been delivered, also across mounts.
 *
 * It is told the time, runs no command, and is for one thread. */
#pragma once

#include "admin/alerts/alert.h"
#include "state/shared.h"

struct tracker;

struct tracker *tracker_open(struct shared_state *shared);
void tracker_close(struct tracker *tracker);

/* Takes the alerts at a volume time. Returns how soon it wants the next; INT64_MAX if it need not
 * be soon. */
int64_t tracker_observe(struct tracker *tracker, const struct alerts *alerts, int64_t now_ms);

/* For an alert that does not stand, but is told once. */
void tracker_announce(struct tracker *tracker, const struct alert *alert);

/* All the news, as one message. Returns false if there is none. */
struct alert_message {
    const char *id, *level, *change; /* of the most important part */
    struct buffer summary, action;
    struct buffer changes; /* ID=LEVEL for each part */
};

bool tracker_compose(struct tracker *tracker, struct alert_message *out);
void alert_message_free(struct alert_message *message);

/* The last message that was composed has reached the owner. */
void tracker_delivered(struct tracker *tracker, int64_t now_ms);

/* Nobody is listening. One who begins to will hear only of what stands then. */
void tracker_drop_past(struct tracker *tracker);
