/* Reads and the bodies of uploads are handled on libmicrohttpd's event loops. Whatever waits for a
 * sync goes to a disk thread, with its connection suspended, so that the syncs of many uploads
 * overlap and the filesystem can merge them. */
#include "backend/node/server.h"

#include <fcntl.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "backend/node/keeper.h"
#include "backend/node/listener.h"
#include "backend/node/loop.h"
#include "backend/node/reply.h"
#include "backend/node/request.h"
#include "backend/transport/local_store.h"
#include "backend/transport/protocol.h"
#include "backend/transport/thread_pool.h"
#include "util/clock.h"
#include "util/file.h"
#include "util/hash.h"
#include "util/lock.h"
#include "util/log.h"
#include "util/mem.h"

#define THREADS_PER_NODE 8
#define CONNECTION_BYTES (64 * KIB)
#define IDLE_TIMEOUT_S 600
#define PEM_MAX_BYTES MIB
#define REFUSED_BODY_MAX_BYTES MIB
#define PLAUSIBLE_BODY_BYTES GIB
#define UNKNOWN_DISK_BYTES (1024 * GIB)

struct server {
    char *root, *url, *authorization, *read_authorization;
    struct keeper *keeper; /* NULL unless deleted files are kept */
    struct buffer certificate, key;
    struct loop **loops;
    unsigned loop_count;
    struct thread_pool *disk_threads;
    struct mutex mutex; /* guards `stopping` together with handing work to the disk threads */
    bool stopping;
};

enum verb {
    VERB_GET,
    VERB_HEAD,
    VERB_PUT,
    VERB_DELETE,
    VERB_MKCOL,
    VERB_OTHER,
};

/* One request. */
struct server_request {
    struct server *server;
    struct loop *loop;
    struct MHD_Connection *connection;
    enum verb verb;
    struct request_path target;
    unsigned refusal; /* a status, or 0 */
    uint64_t refused_bytes;
    int rc;
    struct temp_file temp;
    struct task task;
    atomic_bool disk_task_done;
};

static enum verb parse_verb(const char *method)
{
    static const char *const names[] = { "GET", "HEAD", "PUT", "DELETE", "MKCOL" };
    enum verb verb = VERB_GET;

    while (verb < VERB_OTHER && strcmp(method, names[verb]) != 0)
        verb++;
    return verb;
}

static const char *header(const struct server_request *request, const char *name)
{
    return MHD_lookup_connection_value(request->connection, MHD_HEADER_KIND, name);
}

static bool has_sent(const struct server_request *request, const char *expected)
{
    const char *given = header(request, MHD_HTTP_HEADER_AUTHORIZATION);

    return given && strlen(given) == strlen(expected) &&
           CRYPTO_memcmp(given, expected, strlen(expected)) == 0;
}

static unsigned check_token(const struct server_request *request)
{
    const struct server *server = request->server;

    if (!server->authorization || has_sent(request, server->authorization))
        return 0;
    if (!server->read_authorization || !has_sent(request, server->read_authorization))
        return MHD_HTTP_UNAUTHORIZED;
    return request->verb == VERB_GET || request->verb == VERB_HEAD ? 0 : MHD_HTTP_FORBIDDEN;
}

static unsigned check_request(struct server_request *request, const char *url)
{
    unsigned refusal = check_token(request);

    if (refusal)
        return refusal;
    if (!target_parse(url, &request->target))
        return MHD_HTTP_BAD_REQUEST;
    if (request->verb == VERB_OTHER ||
        (request->verb == VERB_PUT && header(request, MHD_HTTP_HEADER_CONTENT_RANGE)))
        return MHD_HTTP_NOT_IMPLEMENTED;
    if (request->verb == VERB_PUT && request->target.is_directory)
        return MHD_HTTP_CONFLICT;
    if (request->verb == VERB_PUT && !header(request, MHD_HTTP_HEADER_CONTENT_LENGTH) &&
        !header(request, MHD_HTTP_HEADER_TRANSFER_ENCODING))
        return MHD_HTTP_LENGTH_REQUIRED;
    if ((request->verb == VERB_MKCOL || request->verb == VERB_DELETE) && !request->target.path[0])
        return MHD_HTTP_METHOD_NOT_ALLOWED;
    return 0;
}

/* 0 if none is announced. */
static uint64_t announced_bytes(const struct server_request *request)
{
    const char *length = header(request, MHD_HTTP_HEADER_CONTENT_LENGTH);
    uint64_t bytes = 0;

    return !length || protocol_number(&length, &bytes) ? bytes : UINT64_MAX;
}

/* Such an upload would fill the disk for all others before it failed. One that only finds too
 * little free space is read to its end, so that its sender is sure to see the answer. */
static bool can_never_fit(const struct server_request *request)
{
    uint64_t bytes = announced_bytes(request);
    struct statvfs space;

    if (bytes <= PLAUSIBLE_BODY_BYTES)
        return false;
    if (fstatvfs(request->temp.fd, &space) < 0 || space.f_blocks == 0)
        return bytes > UNKNOWN_DISK_BYTES;
    return bytes > (uint64_t)space.f_blocks * space.f_frsize;
}

static struct server_request *request_new(struct server *server, struct MHD_Connection *connection,
                                          const char *url, const char *method)
{
    struct server_request *request = xcalloc(1, sizeof(*request));

    request->server = server;
    request->loop = loop_current();
    request->connection = connection;
    request->verb = parse_verb(method);
    request->refusal = check_request(request, url);
    if (!request->refusal && request->verb == VERB_PUT)
        request->rc = temp_file_create(server->root, request->target.path, &request->temp);
    if (request->temp.open && can_never_fit(request)) {
        temp_file_close(&request->temp);
        request->refusal = MHD_HTTP_INSUFFICIENT_STORAGE;
    }
    return request;
}

/* After a failure the rest is still read, or the client might never see the answer. */
static enum MHD_Result take_body(struct server_request *request, const char *data, size_t bytes)
{
    if (request->temp.open && (request->rc = temp_file_append(&request->temp, data, bytes)) < 0)
        temp_file_close(&request->temp);
    if (request->refusal)
        request->refused_bytes += bytes;
    return request->refused_bytes > REFUSED_BODY_MAX_BYTES ? MHD_NO : MHD_YES;
}

static int change(struct server_request *request)
{
    struct keeper *keeper = request->server->keeper;
    const char *root = request->server->root, *path = request->target.path;
    bool is_directory = request->target.is_directory;

    if (request->verb == VERB_PUT)
        return keeper ? keeper_commit(keeper, &request->temp) : temp_file_commit(&request->temp);
    if (request->verb == VERB_MKCOL)
        return keeper ? keeper_make_directory(keeper, path)
                      : local_store_make_directory(root, path);
    return keeper ? keeper_remove(keeper, path, is_directory)
                  : local_store_remove(root, path, is_directory);
}

static void run_disk_task(struct task *task)
{
    struct server_request *request = CONTAINER_OF(task, struct server_request, task);
    struct MHD_Connection *connection = request->connection;
    struct loop *loop = request->loop;

    request->rc = change(request);
    temp_file_close(&request->temp);
    request->disk_task_done = true;
    loop_resume(loop, connection);
}

static enum MHD_Result submit_disk_task(struct server_request *request)
{
    struct server *server = request->server;
    const char *path = request->target.path, *slash = strrchr(path, '/');
    bool accepted;

    request->task.run = run_disk_task;
    request->task.key = hash64(path, slash ? (size_t)(slash - path) : 0, 0);
    mutex_lock(&server->mutex);
    accepted = !server->stopping;
    if (accepted) {
        MHD_suspend_connection(request->connection);
        thread_pool_submit(server->disk_threads, &request->task);
    }
    mutex_unlock(&server->mutex);
    return accepted ? MHD_YES : MHD_NO;
}

static enum MHD_Result answer(struct server_request *request)
{
    const char *root = request->server->root, *path = request->target.path;

    if (request->refusal)
        return reply_status(request->connection, request->refusal);
    if (request->verb == VERB_GET || request->verb == VERB_HEAD)
        return request->target.is_directory
                   ? reply_listing(request->connection, root, path, request->server->keeper)
                   : reply_file(request->connection, root, path, request->verb == VERB_GET);
    if (!request->disk_task_done && request->rc == 0)
        return submit_disk_task(request);
    return reply_outcome(request->connection, path, request->rc,
                         request->verb == VERB_DELETE ? MHD_HTTP_NO_CONTENT : MHD_HTTP_CREATED);
}

static bool is_not_worth_reading(const struct server_request *request)
{
    if (request->refusal)
        return announced_bytes(request) > REFUSED_BODY_MAX_BYTES;
    return request->rc < 0 && announced_bytes(request) > PLAUSIBLE_BODY_BYTES;
}

static enum MHD_Result on_request(void *context, struct MHD_Connection *connection, const char *url,
                                  const char *method, const char *version, const char *body,
                                  size_t *body_bytes, void **state)
{
    struct server_request *request = *state;
    size_t bytes = *body_bytes;

    (void)version;
    if (!request) {
        loop_note_busy(connection);
        /* An answer on this first call closes the connection. */
        *state = request = request_new(context, connection, url, method);
        return is_not_worth_reading(request) ? answer(request) : MHD_YES;
    }
    *body_bytes = 0;
    return bytes > 0 ? take_body(request, body, bytes) : answer(request);
}

static void on_completed(void *context, struct MHD_Connection *connection, void **state,
                         enum MHD_RequestTerminationCode why)
{
    struct server_request *request = *state;

    (void)context;
    if (why == MHD_REQUEST_TERMINATED_COMPLETED_OK)
        loop_note_idle(connection);
    if (request && !request->disk_task_done)
        temp_file_close(&request->temp);
    free(request);
    *state = NULL;
}

static void on_connection(void *context, struct MHD_Connection *connection, void **client,
                          enum MHD_ConnectionNotificationCode what)
{
    (void)context;
    if (what == MHD_CONNECTION_NOTIFY_STARTED)
        loop_note_opened(connection, client);
    else
        loop_note_closed(*client);
}

static int read_pem(const char *path, struct buffer *out, struct error *err)
{
    int rc = file_read(path, PEM_MAX_BYTES, out, err);

    buffer_put_u8(out, 0);
    return rc;
}

static int load_read_token(struct server *server, const char *path, struct error *err)
{
    int rc = protocol_load_token(path, &server->read_authorization, err);

    if (rc == 0 && strcmp(server->read_authorization, server->authorization) == 0)
        return error_set(
            err, -EINVAL,
            "%s holds the token that can write; make another with 'openssl rand -hex 32'", path);
    return rc;
}

static int load_secrets(struct server *server, const struct server_options *options,
                        struct error *err)
{
    int rc = 0;

    if (options->token_file)
        rc = protocol_load_token(options->token_file, &server->authorization, err);
    if (rc == 0 && options->read_token_file)
        rc = load_read_token(server, options->read_token_file, err);
    if (rc == 0 && options->certificate_file)
        rc = read_pem(options->certificate_file, &server->certificate, err);
    if (rc == 0 && options->certificate_file)
        rc = read_pem(options->key_file, &server->key, err);
    return rc;
}

static int open_root(struct server *server, const char *directory, struct error *err)
{
    bool made = mkdir(directory, 0777) == 0;
    struct node_facts facts;
    DIR *listing;
    char *above;
    int rc;

    if (!made && errno != EEXIST)
        return error_from_errno(err, errno, "cannot create %s", directory);
    server->root = realpath(directory, NULL);
    if (!server->root)
        return error_from_errno(err, errno, "cannot open %s", directory);
    rc = local_store_list(server->root, "", &listing, &facts);
    if (rc < 0)
        return error_from_errno(err, rc == -ENOENT ? ENOTDIR : -rc, "cannot serve %s", directory);
    closedir(listing);
    above = xasprintf("%s/..", server->root);
    if (made && (rc = file_sync_dir(&system_os, server->root, err)) == 0)
        rc = file_sync_dir(&system_os, above, err);
    free(above);
    return rc;
}

static int open_store(struct server *server, const struct server_options *options,
                      struct error *err)
{
    int rc = open_root(server, options->directory, err);

    if (rc < 0 || options->keep_deleted_ms == 0)
        return rc;
    return keeper_start(server->root, options->keep_deleted_ms, &server->keeper, err);
}

/* A connection may have a file open as well. */
static unsigned connection_limit(void)
{
    struct rlimit limit = { 0 };

    getrlimit(RLIMIT_NOFILE, &limit);
    return (unsigned)(MAX(MIN(limit.rlim_cur, INT32_MAX), 64) / 8 * 5);
}

static struct MHD_Daemon *new_daemon(struct server *server, int fd, unsigned connections, bool tls)
{
    struct MHD_OptionItem items[] = {
        { MHD_OPTION_LISTEN_SOCKET, fd, NULL },
        { MHD_OPTION_CONNECTION_LIMIT, connections, NULL },
        { MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_BYTES, NULL },
        { MHD_OPTION_CONNECTION_TIMEOUT, IDLE_TIMEOUT_S, NULL },
        { MHD_OPTION_SIGPIPE_HANDLED_BY_APP, 1, NULL },
        { tls ? MHD_OPTION_HTTPS_MEM_CERT : MHD_OPTION_END, 0, server->certificate.data },
        { MHD_OPTION_HTTPS_MEM_KEY, 0, server->key.data },
        { MHD_OPTION_HTTPS_PRIORITIES, 0, (char[]){ "NORMAL:-VERS-TLS1.0:-VERS-TLS1.1" } },
        { MHD_OPTION_END, 0, NULL },
    };

    return MHD_start_daemon(MHD_USE_EPOLL | MHD_ALLOW_SUSPEND_RESUME |
                                MHD_USE_SUPPRESS_DATE_NO_CLOCK | (tls ? MHD_USE_TLS : 0),
                            0, NULL, NULL, on_request, server, MHD_OPTION_NOTIFY_COMPLETED,
                            on_completed, NULL, MHD_OPTION_NOTIFY_CONNECTION, on_connection, NULL,
                            MHD_OPTION_UNESCAPE_CALLBACK, target_keep_escapes, NULL,
                            MHD_OPTION_ARRAY, items, MHD_OPTION_END);
}

/* Takes the listening socket. Each loop gets a descriptor of its own for it. */
static int start_loops(struct server *server, const struct server_options *options, int fd,
                       struct error *err)
{
    unsigned threads =
        options->threads ? options->threads : (unsigned)sysconf(_SC_NPROCESSORS_ONLN);
    unsigned connections = MAX(connection_limit() / threads, 1);
    bool tls = options->certificate_file != NULL;

    server->loops = xcalloc(threads, sizeof(struct loop *));
    for (; server->loop_count < threads; server->loop_count++) {
        int own_fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
        struct MHD_Daemon *daemon =
            own_fd < 0 ? NULL : new_daemon(server, own_fd, connections, tls);

        if (!daemon || !(server->loops[server->loop_count] = loop_start(daemon, connections)))
            break;
    }
    close(fd);
    if (server->loop_count == threads)
        return 0;
    if (tls)
        return error_set(err, -EINVAL,
                         "cannot serve TLS; %s and %s must be a certificate and its "
                         "unencrypted key, in PEM",
                         options->certificate_file, options->key_file);
    return error_set(err, -EIO, "cannot start serving; raise the limits on processes and files");
}

int server_start(const struct server_options *options, struct server **out, struct error *err)
{
    struct server *server = xcalloc(1, sizeof(*server));
    struct listener listener = { .fd = -1 };
    int rc = listener_resolve(options->listen, &listener, err);

    mutex_init(&server->mutex, &system_os, RANK_NODE_SERVER);
    server->disk_threads = thread_pool_new(THREADS_PER_NODE);
    if (rc == 0 && !options->token_file && !options->without_token &&
        !listener_is_loopback(&listener))
        rc = error_set(err, -EPERM,
                       "anyone who can reach %s could read and delete the files; give "
                       "--token-file, or --no-token if the network is trusted",
                       options->listen);
    if (rc == 0)
        rc = load_secrets(server, options, err);
    if (rc == 0)
        rc = listener_open(&listener, err);
    if (rc == 0 && (rc = open_store(server, options, err)) < 0)
        close(listener.fd);
    if (rc == 0)
        rc = start_loops(server, options, listener.fd, err);
    if (rc < 0) {
        server_stop(server);
        return rc;
    }
    server->url = xasprintf("http%s://%s", options->certificate_file ? "s" : "",
                            listener_name(&listener).text);
    *out = server;
    return 0;
}

const char *server_url(const struct server *server)
{
    return server->url;
}

void server_stop(struct server *server)
{
    mutex_lock(&server->mutex);
    server->stopping = true;
    mutex_unlock(&server->mutex);

    /* libmicrohttpd cannot stop while a connection is suspended. */
    thread_pool_free(server->disk_threads, NO_DEADLINE);
    while (server->loop_count > 0)
        loop_stop(server->loops[--server->loop_count]);
    free(server->loops);
    keeper_stop(server->keeper);
    mutex_destroy(&server->mutex);
    buffer_free(&server->certificate);
    buffer_free(&server->key);
    free(server->authorization);
    free(server->read_authorization);
    free(server->root);
    free(server->url);
    free(server);
}
