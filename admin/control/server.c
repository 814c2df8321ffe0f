/* One thread accepts clients and notices those that hang up; each command has a thread too. */
#include "admin/control/server.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "admin/alerts/monitor.h"
#include "admin/control/channel.h"
#include "admin/control/commands.h"
#include "admin/page/server.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/local_disk.h"
#include "util/mem.h"
#include "util/worker.h"
#include "volume/parts.h"

#define CLIENTS_MAX 32
#define PROGRESS_INTERVAL_MS 100
#define REQUEST_TIMEOUT_S 30

struct client {
    struct control_server *server;
    struct channel channel;
    struct worker *worker;
    struct cancel hung_up;
    struct job job;
    int64_t progress_ms;
    atomic_bool done;
};

struct control_server {
    struct volume *volume;
    struct monitor *monitor;
    struct page_server *page;
    int listen_fd, wake_fd;
    struct worker *worker;
    struct cancel stopping;
    struct client *clients[CLIENTS_MAX]; /* the accepting thread's alone */
    size_t client_count;
};

static void send_progress(struct job *job, const char *label, uint64_t done, uint64_t total)
{
    struct client *client = CONTAINER_OF(job, struct client, job);
    struct pollfd room = { .fd = client->channel.fd, .events = POLLOUT };
    int64_t now_ms = clock_ms();
    json_t *message;

    /* A client that is suspended must not hold up the work. */
    if (now_ms - client->progress_ms < PROGRESS_INTERVAL_MS || poll(&room, 1, 0) <= 0)
        return;
    client->progress_ms = now_ms;
    message = json_object();
    json_put_text(message, "progress", label);
    json_put_count(message, "done", done);
    json_put_count(message, "total", total);
    channel_send(&client->channel, message);
}

static void answer(struct client *client, const json_t *request)
{
    struct control_server *server = client->server;
    json_t *message = json_object(), *reply = json_put_object(message, "reply");
    struct error err = { 0 };
    int rc = commands_run(server->volume, request, reply, &client->job, &err);

    if (rc < 0) {
        json_put_text(message, "error", err.message[0] ? err.message : strerror(-rc));
        json_put_count(message, "code", (uint64_t)-rc);
    }
    if (commands_access(request) == VOLUME_WRITE) {
        monitor_wake(server->monitor);
        page_server_update(server->page);
    }
    channel_send(&client->channel, message);
}

static int64_t serve(void *context, const struct cancel *stop)
{
    struct client *client = context;
    json_t *request;

    (void)stop;
    if (channel_receive(&client->channel, CHANNEL_REQUEST_MAX_BYTES, &request) == 0) {
        answer(client, request);
        json_decref(request);
    }
    client->done = true;
    eventfd_write(client->server->wake_fd, 1);
    return WORKER_IDLE;
}

static bool is_trusted(int fd)
{
    struct ucred peer;
    socklen_t size = sizeof(peer);

    return getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
           (peer.uid == 0 || peer.uid == geteuid());
}

static int accept_client(struct control_server *server)
{
    const struct timeval timeout = { .tv_sec = REQUEST_TIMEOUT_S };
    int fd = accept4(server->listen_fd, NULL, NULL, SOCK_CLOEXEC);
    struct client *client;

    if (fd < 0)
        return -1;
    if (!is_trusted(fd))
        return close(fd);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof(timeout));
    client = xcalloc(1, sizeof(*client));
    client->server = server;
    client->channel.fd = fd;
    client->hung_up.parent = &server->stopping;
    client->job = (struct job){ .cancel = &client->hung_up, .progress = send_progress };
    client->worker = worker_start(&system_os, "command", serve, client);
    server->clients[server->client_count++] = client;
    return 0;
}

static void drop_client(struct control_server *server, size_t index)
{
    struct client *client = server->clients[index];

    shutdown(client->channel.fd, SHUT_RDWR);
    worker_free(client->worker);
    channel_close(&client->channel);
    free(client);
    server->clients[index] = server->clients[--server->client_count];
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct control_server *server = context;
    size_t count = server->client_count;
    struct pollfd fds[CLIENTS_MAX + 2];
    eventfd_t wakes;

    (void)stop;
    if (cancelled(&server->stopping))
        return WORKER_IDLE;
    /* No events are asked of a client: a hang-up is reported regardless. */
    for (size_t i = 0; i < count; i++)
        fds[i] = (struct pollfd){ .fd = cancelled(&server->clients[i]->hung_up)
                                            ? -1
                                            : server->clients[i]->channel.fd };
    fds[count] = (struct pollfd){ count < CLIENTS_MAX ? server->listen_fd : -1, POLLIN, 0 };
    fds[count + 1] = (struct pollfd){ server->wake_fd, POLLIN, 0 };
    poll(fds, count + 2, -1);
    eventfd_read(server->wake_fd, &wakes);
    for (size_t i = count; i-- > 0;) {
        if (fds[i].revents)
            cancel_raise(&server->clients[i]->hung_up);
        if (server->clients[i]->done)
            drop_client(server, i);
    }
    /* Out of descriptors, the socket stays readable; do not spin on it. */
    return fds[count].revents && accept_client(server) < 0 ? CANCEL_POLL_MS : 0;
}

int control_server_start(struct volume *volume, struct control_server **out, struct error *err)
{
    int listen_fd = channel_listen(volume->shared.dir), wake_fd;
    struct control_server *server;

    if (listen_fd < 0)
        return local_disk_error(err, -listen_fd, "make the control socket in", volume->shared.dir);
    wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (wake_fd < 0) {
        close(listen_fd);
        return error_from_errno(err, errno, "cannot start the control socket's thread");
    }
    server = xcalloc(1, sizeof(*server));
    server->volume = volume;
    server->listen_fd = listen_fd;
    server->wake_fd = wake_fd;
    server->monitor = monitor_start(volume);
    server->page = page_server_start(volume);
    server->worker = worker_start(&system_os, "control", step, server);
    *out = server;
    return 0;
}

void control_server_stop(struct control_server *server)
{
    if (!server)
        return;
    channel_unlink(server->volume->shared.dir);
    cancel_raise(&server->stopping);
    eventfd_write(server->wake_fd, 1);
    worker_free(server->worker);
    close(server->listen_fd);
    while (server->client_count > 0)
        drop_client(server, 0);
    page_server_stop(server->page);
    monitor_stop(server->monitor);
    close(server->wake_fd);
    free(server);
}
