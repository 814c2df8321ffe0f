#include "backend/node/loop.h"

#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "util/mem.h"

/* A daemon that had reached its limit of connections listens again only in its next run. */
#define LONGEST_SLEEP_MS 1000

struct loop {
    struct MHD_Daemon *daemon;
    struct lobby lobby;
    pthread_t thread;
    int wake_fd;
    atomic_bool stopping;
};

static _Thread_local struct loop *current;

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
        lobby_make_room(&loop->lobby);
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
    lobby_init(&loop->lobby, connections);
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

struct lobby *loop_lobby(struct loop *loop)
{
    return &loop->lobby;
}

/* A run that is under way may swallow the library's own signal without acting on it. */
void loop_resume(struct loop *loop, struct MHD_Connection *connection)
{
    MHD_resume_connection(connection);
    eventfd_write(loop->wake_fd, 1);
}
