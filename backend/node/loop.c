#include "backend/node/loop.h"

#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "util/list.h"
#include "util/mem.h"

/* A daemon that had reached its limit of connections listens again only in its next run. */
#define LONGEST_SLEEP_MS 1000

struct loop {
    struct MHD_Daemon *daemon;
    unsigned connections, soft_limit;
    struct list idle; /* connections between requests, the longest idle first */
    pthread_t thread;
    int wake_fd;
    atomic_bool stopping;
};

struct loop_connection {
    struct loop *loop; /* NULL once it has been shut down */
    struct list link;
    int fd;
};

static _Thread_local struct loop *current;

void loop_note_opened(struct MHD_Connection *connection, void **context)
{
    struct loop_connection *new = *context = xmalloc(sizeof(*new));

    new->loop = current;
    new->fd = MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    list_init(&new->link);
    current->connections++;
}

static void untrack(struct loop_connection *tracked)
{
    list_remove(&tracked->link);
    if (tracked->loop)
        tracked->loop->connections--;
    tracked->loop = NULL;
}

void loop_note_closed(void *context)
{
    untrack(context);
    free(context);
}

static struct loop_connection *tracking_of(struct MHD_Connection *connection)
{
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
}

void loop_note_busy(struct MHD_Connection *connection)
{
    list_remove(&tracking_of(connection)->link);
}

void loop_note_idle(struct MHD_Connection *connection)
{
    struct loop_connection *tracked = tracking_of(connection);

    list_remove(&tracked->link);
    if (tracked->loop)
        list_append(&tracked->loop->idle, &tracked->link);
}

/* libmicrohttpd closes the socket when it finds it shut down. */
static void close_idle_connections(struct loop *loop)
{
    LIST_FOR_EACH (link, &loop->idle) {
        struct loop_connection *tracked = CONTAINER_OF(link, struct loop_connection, link);

        if (loop->connections <= loop->soft_limit)
            break;
        if (poll(&(struct pollfd){ tracked->fd, POLLIN, 0 }, 1, 0) == 0) {
            shutdown(tracked->fd, SHUT_RDWR);
            untrack(tracked);
        }
    }
}

static void *run(void *argument)
{
    struct loop *loop = current = argument;
    struct pollfd fds[] = {
        { MHD_get_daemon_info(loop->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd, POLLIN, 0 },
        { loop->wake_fd, POLLIN, 0 },
    };

    while (!loop->stopping) {
        MHD_UNSIGNED_LONG_LONG sleep_ms;
        eventfd_t wakes;

        MHD_run(loop->daemon);
        close_idle_connections(loop);
        if (MHD_get_timeout(loop->daemon, &sleep_ms) != MHD_YES)
            sleep_ms = LONGEST_SLEEP_MS;
        if (sleep_ms > 0 && poll(fds, ARRAY_COUNT(fds), (int)MIN(sleep_ms, LONGEST_SLEEP_MS)) > 0 &&
            fds[1].revents)
            eventfd_read(loop->wake_fd, &wakes);
    }
    return NULL;
}

static void destroy(struct loop *loop)
{
    MHD_stop_daemon(loop->daemon);
    if (loop->wake_fd >= 0)
        close(loop->wake_fd);
    free(loop);
}

struct loop *loop_start(struct MHD_Daemon *daemon, unsigned connections)
{
    struct loop *loop = xcalloc(1, sizeof(*loop));

    loop->daemon = daemon;
    loop->soft_limit = connections - connections / 5;
    list_init(&loop->idle);
    loop->wake_fd = eventfd(0, EFD_CLOEXEC);
    if (loop->wake_fd >= 0 && pthread_create(&loop->thread, NULL, run, loop) == 0)
        return loop;
    destroy(loop);
    return NULL;
}

void loop_stop(struct loop *loop)
{
    loop->stopping = true;
    eventfd_write(loop->wake_fd, 1);
    pthread_join(loop->thread, NULL);
    destroy(loop);
}

struct loop *loop_current(void)
{
    return current;
}

/* A run that is under way may swallow the library's own signal without acting on it. */
void loop_resume(struct loop *loop, struct MHD_Connection *connection)
{
    MHD_resume_connection(connection);
    eventfd_write(loop->wake_fd, 1);
}
