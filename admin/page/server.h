/* Serves the page and /metrics where the setting status_listen says, from one thread of its own.
 *
 * No client can burden the mount: connections are few, small and short, and all of them share one
 * copy of each answer, which is made anew only so often.
 *
 * Locking: any thread may call. */
#pragma once

#include "volume/volume.h"

struct page_server;

/* An address that cannot be had does not fail the mount. It is an event, and is tried again. */
struct page_server *page_server_start(struct volume *volume);
void page_server_stop(struct page_server *server);

/* If the setting has changed, waits briefly until the server has taken that up. */
void page_server_update(struct page_server *server);

/* If KEY=VALUE sets status_listen, refuses an address that cannot be had now. */
int page_server_check_setting(struct settings *current, const char *assignment, struct error *err);
