/* Serves a directory as liquidnode does, but misbehaves on demand.
 *
 * usage: faulty-node --listen HOST:PORT DIR
 *
 * Each request for /NODE/... looks at DIR/NODE/.fault, or else at DIR/.fault. That file holds a
 * fault, and may go on to name the one method that it is for ("507 PUT"; a listing is LIST)
 * and then a part of the paths that it is for ("reset GET /data/"):
 *
 *   trickle       bodies move at 1 KB/s, in both directions
 *   hang          no answer until the fault is lifted
 *   page          200 with a web page
 *   notice        200 with plain text
 *   empty         200 with no body
 *   archived      what S3 says of a key in Glacier
 *   ignore-range  200 with the whole file
 *   wrong-range   206 with the start of the file
 *   cut           a listing ends, with every sign of success, after its first entry
 *   endless       a listing goes on for ever, at a thousand entries a second
 *   forget        an upload is acknowledged, without a word on syncing, and thrown away
 *   reset         the connection closes in the middle of the answer's body
 *   stale         a connection closes when its second request arrives
 *   flaky         502 and 504 for two requests in three
 *   dropping      two connections in three close at their first request
 *   300 to 599    that status */
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "backend/node/listener.h"
#include "backend/node/reply.h"
#include "backend/node/request.h"
#include "backend/transport/autoindex.h"
#include "backend/transport/local_store.h"
#include "util/cli.h"
#include "util/file.h"
#include "util/mem.h"

#define TRICKLE_BYTES 100
#define TRICKLE_PAUSE_US 100000
#define FAULT_MAX 32

struct server_request {
    struct MHD_Connection *connection;
    struct request_path target;
    const char *method;
    char fault[FAULT_MAX];
    struct temp_file temp;
    int rc;
};

struct spoilt_body {
    struct buffer bytes;
    bool trickle;
};

static const char *root;

static void read_fault(struct server_request *request)
{
    const char *node = request->target.path;
    char *own = xasprintf("%s/%.*s/.fault", root, (int)strcspn(node, "/"), node);
    char *common = xasprintf("%s/.fault", root);
    FILE *file = fopen(access(own, F_OK) == 0 ? own : common, "re");
    char method[FAULT_MAX], part[64];
    int words = file ? fscanf(file, "%31s %31s %63s", request->fault, method, part) : 0;

    if (words < 1 || (words >= 2 && strcmp(method, request->method) != 0) ||
        (words == 3 && !strstr(node, part)))
        request->fault[0] = '\0';
    if (file)
        fclose(file);
    free(own);
    free(common);
}

static bool has(const struct server_request *request, const char *fault)
{
    return strcmp(request->fault, fault) == 0;
}

static ssize_t read_spoilt(void *context, uint64_t position, char *out, size_t capacity)
{
    const struct spoilt_body *body = context;
    size_t end = body->trickle ? body->bytes.size : body->bytes.size / 2;
    size_t bytes = MIN(MIN(capacity, end - position), body->trickle ? TRICKLE_BYTES : SIZE_MAX);

    if (bytes == 0)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    if (body->trickle)
        usleep(TRICKLE_PAUSE_US);
    memcpy(out, body->bytes.data + position, bytes);
    return (ssize_t)bytes;
}

static void free_spoilt(void *context)
{
    buffer_free(&((struct spoilt_body *)context)->bytes);
    free(context);
}

/* Takes the response. */
static enum MHD_Result send_response(const struct server_request *request, unsigned status,
                                     struct MHD_Response *response)
{
    enum MHD_Result result = MHD_queue_response(request->connection, status, response);

    MHD_destroy_response(response);
    return result;
}

/* Takes the bytes. */
static enum MHD_Result send_bytes(const struct server_request *request, unsigned status,
                                  struct buffer *bytes, const char *header, const char *value)
{
    struct MHD_Response *response;

    if (has(request, "trickle") || has(request, "reset")) {
        struct spoilt_body body = { .bytes = *bytes, .trickle = has(request, "trickle") };

        response = MHD_create_response_from_callback(bytes->size, 4 * KIB, read_spoilt,
                                                     xmemdup(&body, sizeof(body)), free_spoilt);
    } else {
        response = MHD_create_response_from_buffer(bytes->size, bytes->data, MHD_RESPMEM_MUST_FREE);
    }
    MHD_add_response_header(response, header, value);
    return send_response(request, status, response);
}

static enum MHD_Result send_listing(const struct server_request *request)
{
    struct buffer text = { 0 };
    struct local_store_entry entry;
    struct node_facts facts;
    DIR *directory;

    if (local_store_list(root, request->target.path, &directory, &facts) < 0)
        return reply_status(request->connection, MHD_HTTP_NOT_FOUND);
    autoindex_begin(&text);
    for (bool first = true;
         (first || !has(request, "cut")) && local_store_next(directory, &entry) > 0;) {
        autoindex_add(&text, first, entry.name, &entry.status);
        first = false;
    }
    if (!has(request, "cut"))
        autoindex_end(&text);
    closedir(directory);
    return send_bytes(request, MHD_HTTP_OK, &text, "Content-Type", "application/json");
}

static ssize_t read_endless(void *context, uint64_t position, char *out, size_t capacity)
{
    struct buffer text = { 0 };
    size_t bytes;

    (void)context;
    if (position == 0) {
        fputs("faulty-node: an endless listing begins\n", stderr);
        autoindex_begin(&text);
    }
    autoindex_add(&text, position == 0, "stray", &(struct stat){ .st_mode = S_IFREG });
    bytes = MIN(text.size, capacity);
    memcpy(out, text.data, bytes);
    buffer_free(&text);
    usleep(1000);
    return (ssize_t)bytes;
}

static enum MHD_Result send_file(const struct server_request *request)
{
    const char *wanted = MHD_lookup_connection_value(request->connection, MHD_HEADER_KIND, "Range");
    struct buffer content = { 0 };
    uint64_t size, offset, bytes;
    enum range_kind kind;
    char range[80];
    int fd;

    if (local_store_open(root, request->target.path, &fd, &size) < 0)
        return reply_status(request->connection, MHD_HTTP_NOT_FOUND);
    kind = range_parse(has(request, "ignore-range") ? NULL : wanted, size, &offset, &bytes);
    if (has(request, "wrong-range"))
        offset = 0;
    if (pread_full(&system_os, fd, buffer_extend(&content, bytes), bytes, offset) < 0)
        abort();
    close(fd);
    if (kind == RANGE_WHOLE)
        return send_bytes(request, MHD_HTTP_OK, &content, "Content-Type",
                          "application/octet-stream");
    snprintf(range, sizeof(range), "bytes %ju-%ju/%ju", offset, offset + bytes - 1, size);
    return send_bytes(request, kind == RANGE_PART ? 206 : 416, &content, "Content-Range", range);
}

static enum MHD_Result send_page(const struct server_request *request)
{
    struct buffer page = { 0 };

    buffer_printf(&page, "<html><body><h1>Please sign in</h1></body></html>\n");
    return send_bytes(request, MHD_HTTP_OK, &page, "Content-Type",
                      has(request, "page") ? "text/html" : "text/plain");
}

static enum MHD_Result send_archived(const struct server_request *request)
{
    struct buffer text = { 0 };

    buffer_printf(&text, "<Error><Code>InvalidObjectState</Code></Error>");
    return send_bytes(request,
                      strcmp(request->method, "HEAD") == 0 ? MHD_HTTP_OK : MHD_HTTP_FORBIDDEN,
                      &text, "x-amz-storage-class", "GLACIER");
}

static enum MHD_Result answer(struct server_request *request)
{
    static atomic_uint flaky_requests;
    const char *path = request->target.path;
    bool removing = strcmp(request->method, "DELETE") == 0;
    long status = strtol(request->fault, NULL, 10);

    for (; has(request, "hang"); read_fault(request))
        usleep(TRICKLE_PAUSE_US);
    if (has(request, "flaky") && ++flaky_requests % 3 != 0)
        status = flaky_requests % 3 == 1 ? MHD_HTTP_BAD_GATEWAY : MHD_HTTP_GATEWAY_TIMEOUT;
    if (status != 0)
        return reply_status(request->connection, (unsigned)status);
    if (has(request, "page") || has(request, "notice"))
        return send_page(request);
    if (has(request, "empty"))
        return reply_status(request->connection, MHD_HTTP_OK);
    if (has(request, "archived"))
        return send_archived(request);
    if (has(request, "endless"))
        return send_response(
            request, MHD_HTTP_OK,
            MHD_create_response_from_callback(MHD_SIZE_UNKNOWN, 4 * KIB, read_endless, NULL, NULL));
    if (has(request, "forget"))
        return send_response(request, MHD_HTTP_CREATED,
                             MHD_create_response_from_buffer(0, NULL, MHD_RESPMEM_PERSISTENT));
    if (strcmp(request->method, "LIST") == 0)
        return request->fault[0] ? send_listing(request)
                                 : reply_listing(request->connection, root, path, NULL);
    if (strcmp(request->method, "PROPFIND") == 0)
        return reply_status(request->connection, MHD_HTTP_NOT_IMPLEMENTED);
    if (removing)
        request->rc = local_store_remove(root, path, request->target.is_directory);
    else if (strcmp(request->method, "MKCOL") == 0)
        request->rc = local_store_make_directory(root, path);
    else if (strcmp(request->method, "PUT") != 0)
        return send_file(request);
    else if (request->rc == 0)
        request->rc = temp_file_commit(&request->temp);
    return reply_outcome(request->connection, path, request->rc, removing ? 204 : 201);
}

static enum MHD_Result arrive(struct server_request *request, const char *url)
{
    static _Thread_local unsigned requests; /* There is a thread for each connection. */
    static atomic_uint connections;

    if (!target_parse(url, &request->target))
        return MHD_NO;
    if (request->target.is_directory &&
        (!strcmp(request->method, "GET") || !strcmp(request->method, "HEAD")))
        request->method = "LIST";
    read_fault(request);
    if (++requests > 1 && has(request, "stale"))
        return MHD_NO;
    if (requests == 1 && has(request, "dropping") && ++connections % 3 != 0)
        return MHD_NO;
    if (strcmp(request->method, "PUT") == 0)
        request->rc = temp_file_create(root, request->target.path, &request->temp);
    return MHD_YES;
}

static enum MHD_Result on_request(void *context, struct MHD_Connection *connection, const char *url,
                                  const char *method, const char *version, const char *body,
                                  size_t *body_bytes, void **state)
{
    struct server_request *request = *state;

    (void)context;
    (void)version;
    if (!request) {
        *state = request =
            xmemdup(&(struct server_request){ connection, .method = method }, sizeof(*request));
        return arrive(request, url);
    }
    if (*body_bytes == 0)
        return answer(request);
    for (size_t taken = 0; taken < *body_bytes && has(request, "trickle"); taken += TRICKLE_BYTES) {
        usleep(TRICKLE_PAUSE_US);
        read_fault(request);
    }
    if (request->rc == 0 && request->temp.open)
        request->rc = temp_file_append(&request->temp, body, *body_bytes);
    *body_bytes = 0;
    return MHD_YES;
}

static void on_completed(void *context, struct MHD_Connection *connection, void **state,
                         enum MHD_RequestTerminationCode why)
{
    (void)context;
    (void)connection;
    (void)why;
    if (*state)
        temp_file_close(&((struct server_request *)*state)->temp);
    free(*state);
    *state = NULL;
}

int main(int argc, char **argv)
{
    struct listener listener;
    struct error err;

    if (argc != 4 || strcmp(argv[1], "--listen") != 0)
        return cli_usage_error("usage: faulty-node --listen HOST:PORT DIR");
    root = argv[3];
    cli_prepare_for_network();
    if (listener_resolve(argv[2], &listener, &err) < 0 || listener_open(&listener, &err) < 0)
        return cli_fail(&err);
    if (!MHD_start_daemon(MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_THREAD_PER_CONNECTION, 0, NULL,
                          NULL, on_request, NULL, MHD_OPTION_LISTEN_SOCKET, listener.fd,
                          MHD_OPTION_CONNECTION_LIMIT, 4096U, MHD_OPTION_NOTIFY_COMPLETED,
                          on_completed, NULL, MHD_OPTION_UNESCAPE_CALLBACK, target_keep_escapes,
                          NULL, MHD_OPTION_END))
        return EXIT_FAILURE;
    printf("faulty-node: listening on http://%s\n", listener_name(&listener).text);
    fflush(stdout);
    pause();
    return EXIT_SUCCESS;
}
