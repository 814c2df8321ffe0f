/* The connections of one event loop, and which of them wait for their next request. Clients keep
 * theirs open, so a server that is nearly full closes those idle longest to let others in.
 *
 * Only the loop's thread may call. */
#pragma once

#include <microhttpd.h>

#include "util/list.h"

struct lobby {
    unsigned guests, comfortable_guests;
    struct list idle; /* the longest first */
};

/* `limit` is how many connections the loop accepts. */
void lobby_init(struct lobby *lobby, unsigned limit);

/* `guest` is the connection's socket context. */
void lobby_enter(struct lobby *lobby, struct MHD_Connection *connection, void **guest);
void lobby_leave(void *guest);

void lobby_note_busy(struct MHD_Connection *connection);
void lobby_note_idle(struct MHD_Connection *connection);

void lobby_make_room(struct lobby *lobby);
