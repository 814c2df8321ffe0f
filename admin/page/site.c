#include "admin/page/site.h"

#include <arpa/inet.h>
#include <limits.h>
#include <microhttpd.h>
#include <poll.h>
#include <strings.h>
#include <unistd.h>
#include <zlib.h>

#include "admin/page/page.h"
#include "admin/status/status.h"
#include "util/clock.h"
#include "util/list.h"
#include "util/mem.h"

#define CONNECTIONS_MAX 32
#define CONNECTION_BYTES (32 * KIB) /* which a request must fit in */
#define REQUEST_MS (5 * SECOND_MS)
#define ANSWER_MS (30 * SECOND_MS)

/* An answer is used for ten times as long as it took to make, within these bounds. */
#define REUSE_MIN_MS SECOND_MS
#define REUSE_MAX_MS (10 * SECOND_MS)
#define REUSE_FACTOR 10

static void write_page(struct volume *volume, struct buffer *out)
{
    page_write(volume, PAGE_SERVED, out);
}

static void write_metrics(struct volume *volume, struct buffer *out)
{
    struct volume_status status;
    struct error err;

    status_take(volume, &status, &err);
    status_metrics(&status, out);
    status_free(&status);
}

static const struct site_route {
    const char *path, *type;
    void (*write)(struct volume *volume, struct buffer *out);
} routes[] = {
    { "/", "text/html; charset=utf-8", write_page },
    { "/metrics", "text/plain; version=0.0.4; charset=utf-8", write_metrics },
};

/* The library counts the references to these, so connections may outlast them. */
struct site_answer {
    struct MHD_Response *plain, *gzipped;
    int64_t expires_ms;
};

struct site {
    struct volume *volume;
    char *address;
    struct MHD_Daemon *daemon;
    struct list visitors;
    struct site_answer answers[ARRAY_COUNT(routes)];
};

/* The library's own timeout starts again with every byte. */
struct visitor {
    struct list link;
    int fd;
    int64_t deadline_ms;
};

/* Takes the bytes. Returns NULL for want of memory. */
static struct MHD_Response *new_response(struct buffer *body, const char *type)
{
    const char *const headers[][2] = {
        { "Content-Type", type },
        { "Cache-Control", "no-store" },
        { "Connection", "close" },
        { "Cross-Origin-Resource-Policy", "same-origin" },
        { "X-Content-Type-Options", "nosniff" },
    };
    struct MHD_Response *response =
        MHD_create_response_from_buffer(body->size, body->data, MHD_RESPMEM_MUST_FREE);

    if (!response)
        buffer_free(body);
    for (size_t i = 0; response && i < ARRAY_COUNT(headers); i++)
        MHD_add_response_header(response, headers[i][0], headers[i][1]);
    return response;
}

/* The page of thousands of disks shrinks to a few percent. Returns NULL for want of memory. */
static struct MHD_Response *new_gzipped(const struct buffer *plain, const char *type)
{
    const int gzip_window_bits = 16 + MAX_WBITS;
    z_stream stream = { .next_in = plain->data, .avail_in = (uInt)plain->size };
    struct MHD_Response *response;
    struct buffer packed = { 0 };

    if (deflateInit2(&stream, Z_BEST_SPEED, Z_DEFLATED, gzip_window_bits, MAX_MEM_LEVEL,
                     Z_DEFAULT_STRATEGY) != Z_OK)
        return NULL;
    stream.avail_out = (uInt)deflateBound(&stream, plain->size);
    stream.next_out = buffer_extend(&packed, stream.avail_out);
    deflate(&stream, Z_FINISH);
    packed.size = stream.total_out;
    deflateEnd(&stream);
    response = new_response(&packed, type);
    if (response)
        MHD_add_response_header(response, "Content-Encoding", "gzip");
    return response;
}

static void drop_answer(struct site_answer *answer)
{
    if (answer->plain)
        MHD_destroy_response(answer->plain);
    if (answer->gzipped)
        MHD_destroy_response(answer->gzipped);
}

static const struct site_answer *answer_for(struct site *site, const struct site_route *route)
{
    struct site_answer *answer = &site->answers[route - routes];
    int64_t began_ms = clock_ms(), ended_ms;
    struct buffer body = { 0 };

    if (answer->plain && began_ms < answer->expires_ms)
        return answer;
    drop_answer(answer);
    route->write(site->volume, &body);
    answer->gzipped = new_gzipped(&body, route->type);
    answer->plain = new_response(&body, route->type);
    ended_ms = clock_ms();
    answer->expires_ms =
        ended_ms + MIN(MAX(REUSE_FACTOR * (ended_ms - began_ms), REUSE_MIN_MS), REUSE_MAX_MS);
    return answer;
}

static enum MHD_Result refuse(struct MHD_Connection *connection, unsigned status, const char *why)
{
    struct buffer body = { 0 };
    struct MHD_Response *response;
    enum MHD_Result result;

    buffer_printf(&body, "%s\n", why);
    response = new_response(&body, "text/plain; charset=utf-8");
    if (!response)
        return MHD_NO;
    if (status == MHD_HTTP_METHOD_NOT_ALLOWED)
        MHD_add_response_header(response, "Allow", "GET, HEAD");
    result = MHD_queue_response(connection, status, response);
    MHD_destroy_response(response);
    return result;
}

/* Of HOST, HOST:PORT or [HOST]:PORT. The caller frees it. */
static char *host_of(const char *text)
{
    bool bracketed = text[0] == '[';

    return xasprintf("%.*s", (int)strcspn(text + bracketed, bracketed ? "]" : ":"),
                     text + bracketed);
}

/* Another site's page can point a name of its own at this address, and its script may then read
 * what is served under that name. So only addresses and the owner's own names are answered. */
static bool is_own_host(const struct site *site, const char *header)
{
    char *host = host_of(header), *given = host_of(site->address), own[HOST_NAME_MAX + 1] = "";
    struct in6_addr number;
    size_t length;
    bool is_own;

    gethostname(own, sizeof(own));
    length = strlen(own);
    is_own = inet_pton(AF_INET, host, &number) == 1 || inet_pton(AF_INET6, host, &number) == 1 ||
             strcasecmp(host, "localhost") == 0 || strcasecmp(host, given) == 0 ||
             (strncasecmp(host, own, length) == 0 &&
              (host[length] == '\0' || strcasecmp(host + length, ".local") == 0));
    free(given);
    free(host);
    return is_own;
}

static const char *header_of(struct MHD_Connection *connection, const char *name)
{
    return MHD_lookup_connection_value(connection, MHD_HEADER_KIND, name);
}

static enum MHD_Result send_answer(struct site *site, struct MHD_Connection *connection,
                                   const struct site_route *route)
{
    const struct site_answer *answer = answer_for(site, route);
    const char *encodings = header_of(connection, "Accept-Encoding");
    bool takes_gzip = encodings && strstr(encodings, "gzip") && !strstr(encodings, "gzip;");
    struct visitor *visitor =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;

    visitor->deadline_ms = clock_ms() + ANSWER_MS;
    return MHD_queue_response(connection, MHD_HTTP_OK,
                              takes_gzip && answer->gzipped ? answer->gzipped : answer->plain);
}

/* It answers as soon as it has the headers, so no body is ever read. */
static enum MHD_Result on_request(void *context, struct MHD_Connection *connection, const char *url,
                                  const char *method, const char *version, const char *upload,
                                  size_t *upload_bytes, void **state)
{
    const char *host = header_of(connection, "Host");

    (void)version, (void)upload, (void)upload_bytes, (void)state;
    if (host && !is_own_host(context, host))
        return refuse(connection, MHD_HTTP_MISDIRECTED_REQUEST,
                      "liquidfs does not answer to this host name. Use its IP address, or put "
                      "the name in the setting status_listen.");
    if (strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0)
        return refuse(connection, MHD_HTTP_METHOD_NOT_ALLOWED, "The status page is read-only.");
    for (const struct site_route *route = routes; route < routes + ARRAY_COUNT(routes); route++)
        if (strcmp(url, route->path) == 0)
            return send_answer(context, connection, route);
    return refuse(connection, MHD_HTTP_NOT_FOUND, "There is only / and /metrics.");
}

static void on_connection(void *context, struct MHD_Connection *connection, void **state,
                          enum MHD_ConnectionNotificationCode change)
{
    struct site *site = context;
    struct visitor *visitor = *state;

    if (change == MHD_CONNECTION_NOTIFY_CLOSED) {
        list_remove(&visitor->link);
        free(visitor);
        return;
    }
    visitor = *state = xmalloc(sizeof(*visitor));
    visitor->fd =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    visitor->deadline_ms = clock_ms() + REQUEST_MS;
    list_append(&site->visitors, &visitor->link);
}

int site_open(struct volume *volume, int listen_fd, const char *address, struct site **out,
              struct error *err)
{
    struct site *site = xcalloc(1, sizeof(*site));

    site->volume = volume;
    site->address = xstrdup(address);
    list_init(&site->visitors);
    site->daemon = MHD_start_daemon(
        MHD_USE_EPOLL, 0, NULL, NULL, on_request, site, MHD_OPTION_LISTEN_SOCKET, listen_fd,
        MHD_OPTION_CONNECTION_LIMIT, (unsigned)CONNECTIONS_MAX, MHD_OPTION_CONNECTION_MEMORY_LIMIT,
        (size_t)CONNECTION_BYTES, MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)(ANSWER_MS / SECOND_MS),
        MHD_OPTION_NOTIFY_CONNECTION, on_connection, site, MHD_OPTION_END);
    if (!site->daemon) {
        site_close(site);
        return error_set(err, -EMFILE, "cannot start serving; raise the limit on open files");
    }
    *out = site;
    return 0;
}

void site_close(struct site *site)
{
    if (!site)
        return;
    if (site->daemon)
        MHD_stop_daemon(site->daemon);
    for (size_t i = 0; i < ARRAY_COUNT(routes); i++)
        drop_answer(&site->answers[i]);
    free(site->address);
    free(site);
}

void site_serve(struct site *site, int wake_fd)
{
    struct pollfd fds[] = {
        { MHD_get_daemon_info(site->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd, POLLIN, 0 },
        { wake_fd, POLLIN, 0 },
    };
    MHD_UNSIGNED_LONG_LONG sleep_ms;

    if (MHD_get_timeout(site->daemon, &sleep_ms) != MHD_YES)
        sleep_ms = SECOND_MS;
    poll(fds, ARRAY_COUNT(fds), (int)MIN(sleep_ms, SECOND_MS));
    MHD_run(site->daemon);
    /* The library closes a socket when it finds it shut down. */
    LIST_FOR_EACH (link, &site->visitors) {
        const struct visitor *visitor = CONTAINER_OF(link, struct visitor, link);

        if (clock_ms() > visitor->deadline_ms)
            shutdown(visitor->fd, SHUT_RDWR);
    }
}
