/* Connection pools: libcurl's multi handles, with their open connections.
 *
 * libcurl walks all connections of a multi handle for every request, so one handle for thousands
 * of nodes would cost time that grows with the square of their number. A pool serves one shard of
 * the endpoints. A session takes the pools that it needs and gives them back when it is returned,
 * so wide and narrow sessions use the same connections. */
#pragma once

#include <curl/curl.h>
#include <sys/epoll.h>

#include "backend/transport/internal.h"

/* In an epoll event's data: the event is not for a connection pool. */
#define POOL_EVENT_NONE UINT64_MAX

struct connection_pool;

/* An easy handle with the right to one connection. */
struct http_connection {
    struct connection_pool *pool;
    struct list link;
    CURL *easy;
    const struct endpoint *endpoint; /* whose options the handle has */
    bool added;
    void (*on_done)(struct http_connection *connection, CURLcode code);
    void *owner;
};

/* Returns NULL if there is no descriptor to spare. */
struct http_connection *connection_take(struct session *session, const struct endpoint *endpoint);
void connection_run(struct http_connection *connection);
void connection_stop(struct http_connection *connection);
void connection_give(struct http_connection *connection);

/* Returns whether any timer was due, and cuts the wait short for the next. */
bool connection_pools_run_timers(struct session *session, int64_t *wait_us);
void connection_pools_handle(struct session *session, const struct epoll_event *event);

/* Calls on_done() of the connections whose exchange has ended. */
void connection_pools_collect(struct session *session);

/* Both return whether there was any such pool. */
bool connection_pools_return_unused(struct session *session);
bool connection_pool_close_idle(struct transport *transport);
