#include "backend/transport/connection_pool.h"

#include "util/clock.h"
#include "util/log.h"
#include "util/mem.h"

/* A multi handle keeps a pair of sockets for waking itself. */
#define LANE_OWN_DESCRIPTORS 2

struct lane {
    struct shard *shard;
    struct session *session; /* NULL while idle */
    struct list link;        /* in its session, or among its shard's idle lanes */
    struct list age_link;    /* among the transport's idle lanes */
    CURLM *multi;
    struct list free_seats;
    size_t taken_seats;
    size_t connections; /* how many it may have; they are charged to the budget */
    int64_t due_us;
    bool stirred; /* an exchange may have ended */
};

static void *created(void *handle)
{
    if (!handle) {
        log_error("out of memory in libcurl");
        abort();
    }
    return handle;
}

static int on_socket(CURL *easy, curl_socket_t fd, int what, void *context, void *watched)
{
    struct lane *lane = context;
    struct epoll_event event = {
        .events = (what & CURL_POLL_IN ? EPOLLIN : 0) | (what & CURL_POLL_OUT ? EPOLLOUT : 0),
    };

    (void)easy;
    if (!lane->session)
        return 0;
    event.data.u64 = (uint64_t)lane->shard->number << 32 | (uint32_t)fd;
    if (what == CURL_POLL_REMOVE) {
        epoll_ctl(lane->session->epoll_fd, EPOLL_CTL_DEL, fd, NULL);
    } else if (!watched || epoll_ctl(lane->session->epoll_fd, EPOLL_CTL_MOD, fd, &event) < 0) {
        epoll_ctl(lane->session->epoll_fd, EPOLL_CTL_ADD, fd, &event);
        curl_multi_assign(lane->multi, fd, lane);
    }
    return 0;
}

static int on_timer(CURLM *multi, long timeout_ms, void *context)
{
    struct lane *lane = context;

    (void)multi;
    lane->due_us = timeout_ms < 0 ? NO_DEADLINE : clock_us() + timeout_ms * 1000;
    return 0;
}

static struct lane *lane_new(struct shard *shard)
{
    struct lane *lane = xcalloc(1, sizeof(*lane));

    lane->shard = shard;
    lane->due_us = NO_DEADLINE;
    list_init(&lane->free_seats);
    list_init(&lane->age_link);
    lane->multi = created(curl_multi_init());
    curl_multi_setopt(lane->multi, CURLMOPT_SOCKETFUNCTION, on_socket);
    curl_multi_setopt(lane->multi, CURLMOPT_SOCKETDATA, lane);
    curl_multi_setopt(lane->multi, CURLMOPT_TIMERFUNCTION, on_timer);
    curl_multi_setopt(lane->multi, CURLMOPT_TIMERDATA, lane);

    /* One HTTP/2 stream to a connection. On a shared one libcurl must go on reading for the
     * others, and keeps up to 32 MiB for each stream that is paused. */
    curl_multi_setopt(lane->multi, CURLMOPT_PIPELINING, (long)CURLPIPE_NOTHING);
    return lane;
}

/* Call it under the transport's mutex. */
static struct lane *claim(struct lane *lane)
{
    list_remove(&lane->link);
    list_remove(&lane->age_link);
    return lane;
}

bool lane_close_idle(struct transport *transport)
{
    struct lane *lane = NULL;

    pthread_mutex_lock(&transport->mutex);
    if (!list_is_empty(&transport->idle_lanes))
        lane = claim(CONTAINER_OF(transport->idle_lanes.next, struct lane, age_link));
    pthread_mutex_unlock(&transport->mutex);
    if (!lane)
        return false;
    LIST_FOR_EACH (link, &lane->free_seats) {
        struct seat *seat = CONTAINER_OF(link, struct seat, link);

        curl_easy_cleanup(seat->easy);
        free(seat);
    }
    curl_multi_cleanup(lane->multi);
    descriptors_give(transport, LANE_OWN_DESCRIPTORS + lane->connections);
    free(lane);
    return true;
}

bool lanes_return_unused(struct session *session)
{
    bool any = false;

    pthread_mutex_lock(&session->transport->mutex);
    LIST_FOR_EACH (link, &session->lanes) {
        struct lane *lane = CONTAINER_OF(link, struct lane, link);

        if (lane->taken_seats > 0)
            continue;
        lane->session = NULL;
        list_remove(link);
        list_append(&lane->shard->idle_lanes, link);
        list_append(&session->transport->idle_lanes, &lane->age_link);
        any = true;
    }
    pthread_mutex_unlock(&session->transport->mutex);
    return any;
}

static struct lane *find_lane(const struct session *session, size_t shard_number)
{
    LIST_FOR_EACH (link, &session->lanes) {
        struct lane *lane = CONTAINER_OF(link, struct lane, link);

        if (lane->shard->number == shard_number)
            return lane;
    }
    return NULL;
}

/* A wide session gets the idle lane with the most connections, and a narrow one that with the
 * fewest, so that not every lane grows wide in time. */
static struct lane *claim_best(struct session *session, struct shard *shard)
{
    bool wide = session->width >= shard->endpoint_count / 2;
    struct lane *best = NULL;

    pthread_mutex_lock(&session->transport->mutex);
    LIST_FOR_EACH (link, &shard->idle_lanes) {
        struct lane *lane = CONTAINER_OF(link, struct lane, link);

        if (!best || (wide ? lane->connections >= best->connections
                           : lane->connections <= best->connections))
            best = lane;
    }
    if (best)
        claim(best);
    pthread_mutex_unlock(&session->transport->mutex);
    return best;
}

static struct lane *lane_for(struct session *session, struct shard *shard)
{
    struct lane *lane = find_lane(session, shard->number);

    if (lane)
        return lane;
    lane = claim_best(session, shard);
    if (!lane && descriptors_take(session, LANE_OWN_DESCRIPTORS))
        lane = lane_new(shard);
    if (lane) {
        lane->session = session;
        list_append(&session->lanes, &lane->link);
    }
    return lane;
}

static bool allow_connections(struct lane *lane, size_t count)
{
    if (count <= lane->connections)
        return true;
    if (!descriptors_take(lane->session, count - lane->connections))
        return false;
    lane->connections = count;
    curl_multi_setopt(lane->multi, CURLMOPT_MAXCONNECTS, (long)count);
    curl_multi_setopt(lane->multi, CURLMOPT_MAX_TOTAL_CONNECTIONS, (long)count);
    return true;
}

struct seat *seat_take(struct session *session, const struct endpoint *endpoint)
{
    struct lane *lane = lane_for(session, endpoint->shard);
    struct seat *seat;

    if (!lane)
        return NULL;
    if (!allow_connections(lane, ++lane->taken_seats)) {
        lane->taken_seats--;
        return NULL;
    }
    /* If it can be had, room to keep a connection to each server. */
    allow_connections(lane, endpoint->origin_rank + 1);
    if (list_is_empty(&lane->free_seats)) {
        seat = xcalloc(1, sizeof(*seat));
        seat->lane = lane;
        seat->easy = created(curl_easy_init());
        curl_easy_setopt(seat->easy, CURLOPT_PRIVATE, seat);
        return seat;
    }
    seat = CONTAINER_OF(lane->free_seats.prev, struct seat, link);
    list_remove(&seat->link);
    return seat;
}

void seat_run(struct seat *seat)
{
    seat->added = curl_multi_add_handle(seat->lane->multi, seat->easy) == CURLM_OK;
    seat->lane->due_us = 0;
    if (!seat->added)
        seat->on_done(seat, CURLE_FAILED_INIT);
}

void seat_stop(struct seat *seat)
{
    if (seat->added)
        curl_multi_remove_handle(seat->lane->multi, seat->easy);
    seat->added = false;
}

void seat_give(struct seat *seat)
{
    seat_stop(seat);
    seat->lane->taken_seats--;
    list_append(&seat->lane->free_seats, &seat->link);
}

static void drive(struct lane *lane, curl_socket_t fd, int events)
{
    int running;

    curl_multi_socket_action(lane->multi, fd, events, &running);
    lane->stirred = true;
}

bool lanes_run_timers(struct session *session, int64_t *wait_us)
{
    int64_t now_us = clock_us();
    bool any = false;

    LIST_FOR_EACH (link, &session->lanes) {
        struct lane *lane = CONTAINER_OF(link, struct lane, link);

        if (lane->due_us <= now_us) {
            long next_ms;

            drive(lane, CURL_SOCKET_TIMEOUT, 0);
            /* libcurl does not repeat a time that it has announced before. */
            curl_multi_timeout(lane->multi, &next_ms);
            on_timer(lane->multi, next_ms, lane);
            any = true;
        }
        *wait_us = MIN(*wait_us, MAX(lane->due_us - now_us, 0));
    }
    return any;
}

void lanes_handle(struct session *session, const struct epoll_event *event)
{
    struct lane *lane = find_lane(session, (size_t)(event->data.u64 >> 32));

    /* An error is left for a read or a write to find: an answer may have come before it. */
    uint32_t ready = event->events & (EPOLLERR | EPOLLHUP) ? EPOLLIN | EPOLLOUT : event->events;

    if (lane)
        drive(lane, (curl_socket_t)(uint32_t)event->data.u64,
              (ready & EPOLLIN ? CURL_CSELECT_IN : 0) | (ready & EPOLLOUT ? CURL_CSELECT_OUT : 0));
}

void lanes_collect(struct session *session)
{
    LIST_FOR_EACH (link, &session->lanes) {
        struct lane *lane = CONTAINER_OF(link, struct lane, link);
        const CURLMsg *message;
        int left;

        while (lane->stirred && (message = curl_multi_info_read(lane->multi, &left))) {
            CURLcode code = message->data.result;
            char *private;

            curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &private);
            seat_stop((struct seat *)private);
            ((struct seat *)private)->on_done((struct seat *)private, code);
        }
        lane->stirred = false;
    }
}
