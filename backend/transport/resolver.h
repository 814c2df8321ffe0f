/* The addresses of hosts, looked up in the background.
 *
 * libcurl would look a name up for each connection, and makes whoever gives up on that wait for
 * the lookup to end. Here nobody waits, a name has one lookup at a time, and a host keeps its
 * addresses while the name server is down.
 *
 * Locking: any thread may call. */
#pragma once

#include "util/base.h"

struct resolver;
struct host;

struct resolver *resolver_new(void);

/* Lookups that are under way end on their own. */
void resolver_free(struct resolver *resolver);

/* The host of "scheme://name:port", which lives as long as the resolver. NULL if it needs no
 * lookup. */
struct host *resolver_host(struct resolver *resolver, const char *origin);

enum lookup {
    LOOKUP_PENDING,
    LOOKUP_FOUND,
    LOOKUP_FAILED,
};

/* Starts a lookup if one is due, and tells what is known so far. `*text` is the caller's to free.
 * If found, it is an entry for CURLOPT_RESOLVE, or NULL if none can express the addresses. If
 * failed, it is the reason. */
enum lookup host_look_up(struct host *host, char **text);
