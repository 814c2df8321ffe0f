#include "admin/page/server.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "admin/page/site.h"
#include "backend/node/listener.h"
#include "state/eventlog.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/worker.h"
#include "volume/parts.h"

#define SETTING "status_listen"
#define RETRY_MS (5 * SECOND_MS)
#define UPDATE_PATIENCE_MS (5 * SECOND_MS)

struct page_server {
    struct volume *volume;
    struct worker *worker;
    int wake_fd;
    struct cancel stopping;

    /* The thread's alone. */
    struct site *site; /* NULL unless it listens */
    bool has_failed;   /* at this address */

    struct mutex mutex;
    struct cond updated;
    char *address; /* the setting, as last taken up; only the thread changes it */
};

static int open_site(struct page_server *server, const char *address, struct error *err)
{
    struct listener listener;
    int rc = listener_resolve_local(address, &listener, err);

    if (rc == 0)
        rc = listener_open(&listener, err);
    if (rc == 0)
        rc = site_open(server->volume, listener.fd, address, &server->site, err);
    if (rc == 0)
        log_info("the status page is at http://%s/%s", listener_name(&listener).text,
                 listener_is_loopback(&listener) ? "" : ", for anyone who can reach that");
    return rc;
}

static void take_up_setting(struct page_server *server)
{
    char *address = settings_get(&server->volume->shared.settings, SETTING);
    struct error err;

    if (strcmp(address, server->address) != 0) {
        site_close(server->site);
        server->site = NULL;
        server->has_failed = false;
    }
    if (address[0] && !server->site && open_site(server, address, &err) < 0 &&
        !server->has_failed) {
        eventlog_add(&server->volume->shared, LOG_WARNING, "page", "there is no status page: %s",
                     err.message);
        server->has_failed = true;
    }
    mutex_lock(&server->mutex);
    free(server->address);
    server->address = address;
    cond_broadcast(&server->updated);
    mutex_unlock(&server->mutex);
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct page_server *server = context;
    eventfd_t wakes;

    (void)stop;
    eventfd_read(server->wake_fd, &wakes);
    if (cancelled(&server->stopping))
        return WORKER_IDLE;
    take_up_setting(server);
    if (!server->site)
        return server->address[0] ? RETRY_MS : WORKER_IDLE;
    site_serve(server->site, server->wake_fd);
    return 0;
}

struct page_server *page_server_start(struct volume *volume)
{
    struct page_server *server = xcalloc(1, sizeof(*server));

    server->volume = volume;
    server->address = xstrdup("");
    /* Without the descriptor the thread is only slower to notice. */
    server->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    mutex_init(&server->mutex, &system_os, RANK_LEAF);
    cond_init(&server->updated, &system_os);
    server->worker = worker_start(&system_os, "page", step, server);
    page_server_update(server);
    return server;
}

void page_server_update(struct page_server *server)
{
    char *address = settings_get(&server->volume->shared.settings, SETTING);
    int64_t deadline_ms = clock_ms() + UPDATE_PATIENCE_MS;

    mutex_lock(&server->mutex);
    while (strcmp(server->address, address) != 0) {
        eventfd_write(server->wake_fd, 1);
        worker_wake(server->worker);
        if (!cond_wait_until(&server->updated, &server->mutex, deadline_ms))
            break;
    }
    mutex_unlock(&server->mutex);
    free(address);
}

void page_server_stop(struct page_server *server)
{
    cancel_raise(&server->stopping);
    eventfd_write(server->wake_fd, 1);
    worker_free(server->worker);
    site_close(server->site);
    if (server->wake_fd >= 0)
        close(server->wake_fd);
    cond_destroy(&server->updated);
    mutex_destroy(&server->mutex);
    free(server->address);
    free(server);
}

static const char *port_of(const char *address)
{
    const char *colon = strrchr(address, ':');

    return colon ? colon + 1 : address;
}

static int try_listening(const char *address, const char *present, struct error *err)
{
    struct listener listener;
    int rc = listener_resolve_local(address, &listener, err);

    if (rc == 0 && (rc = listener_open(&listener, err)) == 0)
        close(listener.fd);
    /* It may well be this server that has the port. */
    if (rc == -EADDRINUSE && strcmp(port_of(address), port_of(present)) == 0)
        return 0;
    return rc < 0 ? error_prefix(err, SETTING) : 0;
}

int page_server_check_setting(struct settings *current, const char *assignment, struct error *err)
{
    char *present = settings_get(current, SETTING), *address;
    struct settings parsed;
    int rc;

    settings_init(&system_os, &parsed);
    settings_assign(&parsed, assignment, NULL);
    address = settings_get(&parsed, SETTING);
    rc = address[0] ? try_listening(address, present, err) : 0;
    settings_free(&parsed);
    free(address);
    free(present);
    return rc;
}
