#include "backend/transport/connection_pool.h"

#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"

/* A multi handle keeps a pair of sockets for waking itself. */
#define POOL_OWN_DESCRIPTORS 2

struct connection_pool {
    struct shard *shard;
    struct session *session; /* NULL while idle */
    struct list link;        /* in its session, or among its shard's idle pools */
    struct list age_link;    /* among the transport's idle pools */
    CURLM *multi;
    struct list free_connections;
    size_t in_use;
    size_t connections; /* how many it may have; they are charged to the budget */
    int64_t due_us;
    bool may_have_results; /* an exchange may have ended */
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
    struct connection_pool *pool = context;
    struct epoll_event event = {
        .events = (what & CURL_POLL_IN ? EPOLLIN : 0) | (what & CURL_POLL_OUT ? EPOLLOUT : 0),
    };

    (void)easy;
    if (!pool->session)
        return 0;
    event.data.u64 = (uint64_t)pool->shard->number << 32 | (uint32_t)fd;
    if (what == CURL_POLL_REMOVE) {
        epoll_ctl(pool->session->epoll_fd, EPOLL_CTL_DEL, fd, NULL);
    } else if (!watched || epoll_ctl(pool->session->epoll_fd, EPOLL_CTL_MOD, fd, &event) < 0) {
        epoll_ctl(pool->session->epoll_fd, EPOLL_CTL_ADD, fd, &event);
        curl_multi_assign(pool->multi, fd, pool);
    }
    return 0;
}

static int on_timer(CURLM *multi, long timeout_ms, void *context)
{
    struct connection_pool *pool = context;

    (void)multi;
    pool->due_us =
        timeout_ms < 0 ? NO_DEADLINE : os_now_us(pool->session->transport->os) + timeout_ms * 1000;
    return 0;
}

static struct connection_pool *connection_pool_new(struct shard *shard)
{
    struct connection_pool *pool = xcalloc(1, sizeof(*pool));

    pool->shard = shard;
    pool->due_us = NO_DEADLINE;
    list_init(&pool->free_connections);
    list_init(&pool->age_link);
    pool->multi = created(curl_multi_init());
    curl_multi_setopt(pool->multi, CURLMOPT_SOCKETFUNCTION, on_socket);
    curl_multi_setopt(pool->multi, CURLMOPT_SOCKETDATA, pool);
    curl_multi_setopt(pool->multi, CURLMOPT_TIMERFUNCTION, on_timer);
    curl_multi_setopt(pool->multi, CURLMOPT_TIMERDATA, pool);

    /* One HTTP/2 stream to a connection. On a shared one libcurl must go on reading for the
     * others, and keeps up to 32 MiB for each stream that is paused. */
    curl_multi_setopt(pool->multi, CURLMOPT_PIPELINING, (long)CURLPIPE_NOTHING);
    return pool;
}

/* Call it under the transport's mutex. */
static struct connection_pool *take_idle(struct connection_pool *pool)
{
    list_remove(&pool->link);
    list_remove(&pool->age_link);
    return pool;
}

bool connection_pool_close_idle(struct transport *transport)
{
    struct connection_pool *pool = NULL;

    mutex_lock(&transport->mutex);
    if (!list_is_empty(&transport->idle_pools))
        pool =
            take_idle(CONTAINER_OF(transport->idle_pools.next, struct connection_pool, age_link));
    mutex_unlock(&transport->mutex);
    if (!pool)
        return false;
    LIST_FOR_EACH (link, &pool->free_connections) {
        struct http_connection *connection = CONTAINER_OF(link, struct http_connection, link);

        curl_easy_cleanup(connection->easy);
        free(connection);
    }
    curl_multi_cleanup(pool->multi);
    descriptors_give(transport, POOL_OWN_DESCRIPTORS + pool->connections);
    free(pool);
    return true;
}

bool connection_pools_return_unused(struct session *session)
{
    bool any = false;

    mutex_lock(&session->transport->mutex);
    LIST_FOR_EACH (link, &session->pools) {
        struct connection_pool *pool = CONTAINER_OF(link, struct connection_pool, link);

        if (pool->in_use > 0)
            continue;
        pool->session = NULL;
        list_remove(link);
        list_append(&pool->shard->idle_pools, link);
        list_append(&session->transport->idle_pools, &pool->age_link);
        any = true;
    }
    mutex_unlock(&session->transport->mutex);
    return any;
}

static struct connection_pool *find_pool(const struct session *session, size_t shard_number)
{
    LIST_FOR_EACH (link, &session->pools) {
        struct connection_pool *pool = CONTAINER_OF(link, struct connection_pool, link);

        if (pool->shard->number == shard_number)
            return pool;
    }
    return NULL;
}

/* A wide session gets the idle pool with the most connections, and a narrow one that with the
 * fewest, so that not every pool grows wide in time. */
static struct connection_pool *take_best_idle(struct session *session, struct shard *shard)
{
    bool wide = session->width >= shard->endpoint_count / 2;
    struct connection_pool *best = NULL;

    mutex_lock(&session->transport->mutex);
    LIST_FOR_EACH (link, &shard->idle_pools) {
        struct connection_pool *pool = CONTAINER_OF(link, struct connection_pool, link);

        if (!best || (wide ? pool->connections >= best->connections
                           : pool->connections <= best->connections))
            best = pool;
    }
    if (best)
        take_idle(best);
    mutex_unlock(&session->transport->mutex);
    return best;
}

static struct connection_pool *connection_pool_for(struct session *session, struct shard *shard)
{
    struct connection_pool *pool = find_pool(session, shard->number);

    if (pool)
        return pool;
    pool = take_best_idle(session, shard);
    if (!pool && descriptors_take(session, POOL_OWN_DESCRIPTORS))
        pool = connection_pool_new(shard);
    if (pool) {
        pool->session = session;
        list_append(&session->pools, &pool->link);
    }
    return pool;
}

static bool allow_connections(struct connection_pool *pool, size_t count)
{
    if (count <= pool->connections)
        return true;
    if (!descriptors_take(pool->session, count - pool->connections))
        return false;
    pool->connections = count;
    curl_multi_setopt(pool->multi, CURLMOPT_MAXCONNECTS, (long)count);
    curl_multi_setopt(pool->multi, CURLMOPT_MAX_TOTAL_CONNECTIONS, (long)count);
    return true;
}

struct http_connection *connection_take(struct session *session, const struct endpoint *endpoint)
{
    struct connection_pool *pool = connection_pool_for(session, endpoint->shard);
    struct http_connection *connection;

    if (!pool)
        return NULL;
    if (!allow_connections(pool, ++pool->in_use)) {
        pool->in_use--;
        return NULL;
    }
    /* If it can be had, room to keep a connection to each server. */
    allow_connections(pool, endpoint->origin_rank + 1);
    if (list_is_empty(&pool->free_connections)) {
        connection = xcalloc(1, sizeof(*connection));
        connection->pool = pool;
        connection->easy = created(curl_easy_init());
        curl_easy_setopt(connection->easy, CURLOPT_PRIVATE, connection);
        return connection;
    }
    connection = CONTAINER_OF(pool->free_connections.prev, struct http_connection, link);
    list_remove(&connection->link);
    return connection;
}

void connection_run(struct http_connection *connection)
{
    connection->added =
        curl_multi_add_handle(connection->pool->multi, connection->easy) == CURLM_OK;
    connection->pool->due_us = 0;
    if (!connection->added)
        connection->on_done(connection, CURLE_FAILED_INIT);
}

void connection_stop(struct http_connection *connection)
{
    if (connection->added)
        curl_multi_remove_handle(connection->pool->multi, connection->easy);
    connection->added = false;
}

void connection_give(struct http_connection *connection)
{
    connection_stop(connection);
    connection->pool->in_use--;
    list_append(&connection->pool->free_connections, &connection->link);
}

static void drive(struct connection_pool *pool, curl_socket_t fd, int events)
{
    int running;

    curl_multi_socket_action(pool->multi, fd, events, &running);
    pool->may_have_results = true;
}

bool connection_pools_run_timers(struct session *session, int64_t *wait_us)
{
    int64_t now_us = os_now_us(session->transport->os);
    bool any = false;

    LIST_FOR_EACH (link, &session->pools) {
        struct connection_pool *pool = CONTAINER_OF(link, struct connection_pool, link);

        if (pool->due_us <= now_us) {
            long next_ms;

            drive(pool, CURL_SOCKET_TIMEOUT, 0);
            /* libcurl does not repeat a time that it has announced before. */
            curl_multi_timeout(pool->multi, &next_ms);
            on_timer(pool->multi, next_ms, pool);
            any = true;
        }
        *wait_us = MIN(*wait_us, MAX(pool->due_us - now_us, 0));
    }
    return any;
}

void connection_pools_handle(struct session *session, const struct epoll_event *event)
{
    struct connection_pool *pool = find_pool(session, (size_t)(event->data.u64 >> 32));

    /* An error is left for a read or a write to find: an answer may have come before it. */
    uint32_t ready = event->events & (EPOLLERR | EPOLLHUP) ? EPOLLIN | EPOLLOUT : event->events;

    if (pool)
        drive(pool, (curl_socket_t)(uint32_t)event->data.u64,
              (ready & EPOLLIN ? CURL_CSELECT_IN : 0) | (ready & EPOLLOUT ? CURL_CSELECT_OUT : 0));
}

void connection_pools_collect(struct session *session)
{
    LIST_FOR_EACH (link, &session->pools) {
        struct connection_pool *pool = CONTAINER_OF(link, struct connection_pool, link);
        const CURLMsg *message;
        int left;

        while (pool->may_have_results && (message = curl_multi_info_read(pool->multi, &left))) {
            CURLcode code = message->data.result;
            char *private;

            curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &private);
            connection_stop((struct http_connection *)private);
            ((struct http_connection *)private)->on_done((struct http_connection *)private, code);
        }
        pool->may_have_results = false;
    }
}
