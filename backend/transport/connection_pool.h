/* Lanes: libcurl's multi handles, with their open connections.
 *
 * libcurl walks all connections of a multi handle for every request, so one handle for thousands
 * of nodes would cost time that grows with the square of their number. A lane serves one shard of
 * the endpoints. A session takes the lanes that it needs and gives them back when it is returned,
 * so wide and narrow sessions use the same connections. */
#pragma once

#include <curl/curl.h>
#include <sys/epoll.h>

#include "backend/transport/internal.h"

/* In an epoll event's data: not one of a lane. */
#define LANE_EVENT_NONE UINT64_MAX

struct lane;

/* An easy handle with the right to one connection. */
struct seat {
    struct lane *lane;
    struct list link;
    CURL *easy;
    const struct endpoint *endpoint; /* whose options the handle has */
    bool added;
    void (*on_done)(struct seat *seat, CURLcode code);
    void *owner;
};

/* Returns NULL if there is no descriptor to spare. */
struct seat *seat_take(struct session *session, const struct endpoint *endpoint);
void seat_run(struct seat *seat);
void seat_stop(struct seat *seat);
void seat_give(struct seat *seat);

/* Returns whether any timer was due, and cuts the wait short for the next. */
bool lanes_run_timers(struct session *session, int64_t *wait_us);
void lanes_handle(struct session *session, const struct epoll_event *event);

/* Calls on_done() of the seats whose exchange has ended. */
void lanes_collect(struct session *session);

/* Both return whether there was any such lane. */
bool lanes_return_unused(struct session *session);
bool lane_close_idle(struct transport *transport);
