#include "backend/transport/http.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "backend/transport/protocol.h"
#include "backend/transport/resolver.h"
#include "util/mem.h"
#include "util/rng.h"

#define UNKNOWN_BYTES UINT64_MAX
#define UNWANTED_MAX_BYTES (64 * KIB)
#define FIRST_BACKOFF_MS 50

void http_escape(struct buffer *url, const char *text, bool keep_slashes)
{
    for (const uint8_t *at = (const uint8_t *)text; *at; at++) {
        if ((*at < 0x80 && isalnum(*at)) || strchr("-._~", *at) || (*at == '/' && keep_slashes))
            buffer_put_u8(url, *at);
        else
            buffer_printf(url, "%%%02X", *at);
    }
    buffer_printf(url, "%s", "");
}

char *http_url(const char *base, const char *path, bool is_directory)
{
    struct buffer url = { 0 };

    buffer_printf(&url, "%s/", base);
    http_escape(&url, path, true);
    if (is_directory && path[0])
        buffer_printf(&url, "/");
    return (char *)url.data;
}

char *http_origin(const char *url)
{
    size_t scheme = strcspn(url, ":") + strlen("://");

    return xasprintf("%.*s", (int)(scheme + strcspn(url + scheme, "/")), url);
}

static void append(struct curl_slist **list, const char *line)
{
    *list = curl_slist_append(*list, line);
    if (!*list)
        abort();
}

void http_add_header(struct curl_slist **headers, const char *name, const char *value)
{
    char *line = xasprintf("%s:%s%s", name, value[0] ? " " : "", value);

    append(headers, line);
    free(line);
}

const char *http_header(const struct http_transfer *http, const char *name)
{
    struct curl_header *header;

    if (curl_easy_header(http->connection->easy, name, 0, CURLH_HEADER, -1, &header) != CURLHE_OK)
        return NULL;
    return header->value;
}

bool http_header_number(const struct http_transfer *http, const char *name, uint64_t *out)
{
    const char *text = http_header(http, name);

    return text && protocol_number(&text, out) && *text == '\0';
}

/* To any other method than PROPFIND, 207 reports failures. */
static bool is_success(const struct http_transfer *http)
{
    if (http->status == HTTP_MULTI_STATUS)
        return strcmp(http->exchange.verb, "PROPFIND") == 0;
    return http->status == 200 || http->status == 201 || http->status == 204 || http->status == 206;
}

static bool wants_range(const struct http_transfer *http)
{
    const struct request *request = http->transfer.request;

    return http->exchange.kind == EXCHANGE_DOWNLOAD && (request->offset || request->length);
}

/* The range that came must be the one asked for, cut short only by the end of the file. */
static bool accept_range(struct http_transfer *http)
{
    const struct request *request = http->transfer.request;
    const char *text = http_header(http, "Content-Range");
    uint64_t first, last, total;

    if (!text || strncasecmp(text, "bytes ", 6) != 0)
        return false;
    text += 6;
    if (!protocol_number(&text, &first) || *text++ != '-' || !protocol_number(&text, &last) ||
        *text++ != '/' || first != request->offset || last < first)
        return false;
    http->expected_bytes = last - first + 1;
    if (http->expected_bytes == request->length)
        return true;
    return (!request->length || http->expected_bytes < request->length) &&
           protocol_number(&text, &total) && total == last + 1;
}

/* Ends the transfer if the headers of a successful answer cannot be meant for this request. */
static void check_headers(struct http_transfer *http)
{
    struct transfer *transfer = &http->transfer;
    const char *type = NULL;
    uint64_t length;

    curl_easy_getinfo(http->connection->easy, CURLINFO_RESPONSE_CODE, &http->status);
    curl_easy_getinfo(http->connection->easy, CURLINFO_CONTENT_TYPE, &type);
    if (http->status == 200 && type && strncasecmp(type, "text/html", 9) == 0 &&
        !http->exchange.may_get_page) {
        transfer_end(transfer, -EPROTO, "it answered with a web page");
    } else if (!is_success(http)) {
        return;
    } else if (!wants_range(http)) {
        if (http->status == 206 ||
            (http->exchange.kind == EXCHANGE_DOWNLOAD && http->status != 200))
            transfer_end(transfer, -EPROTO, "it answered with HTTP status %ld", http->status);
    } else if (http->status == 206) {
        if (!accept_range(http))
            transfer_end(transfer, -EPROTO, "it sent another range than was asked for");
    } else if (http->status == 200 && http_header_number(http, "Content-Length", &length) &&
               length == 0) {
        /* That is how nginx sends an empty file, and how a proxy sends an empty page. */
        transfer_refuse(transfer, -ENODATA, REFUSAL_UNAVAILABLE, "the file is empty");
    } else {
        transfer_end(transfer, -EPROTO, "it ignores Range");
    }
}

/* A body that nobody wants is read to keep the connection, but not for ever. */
static void discard_body(struct http_transfer *http, const char *data, size_t bytes)
{
    if (http->body_bytes < sizeof(http->error_body) - 1) {
        size_t kept = MIN(bytes, sizeof(http->error_body) - 1 - (size_t)http->body_bytes);

        *(char *)mempcpy(http->error_body + http->body_bytes, data, kept) = '\0';
    }
    if (http->body_bytes > UNWANTED_MAX_BYTES)
        transfer_end(&http->transfer, -EPROTO, "it answered with HTTP status %ld and a long page",
                     http->status);
}

static void feed_sink(struct http_transfer *http, const uint8_t *data, size_t bytes)
{
    enum sink_result result = http->exchange.sink(http, data, bytes);

    transfer_moved(&http->transfer);
    http->unwanted = result == SINK_UNWANTED;
    if (result == SINK_NONSENSE)
        transfer_end(&http->transfer, -EPROTO, "its listing makes no sense");
}

static size_t on_body(char *data, size_t one, size_t bytes, void *context)
{
    struct http_transfer *http = ((struct http_connection *)context)->owner;
    struct transfer *transfer = &http->transfer;

    (void)one;
    if (!transfer->ended && http->status == 0) {
        transfer_answered(transfer);
        check_headers(http);
    }
    if (transfer->ended || bytes == 0)
        return 0;
    if (http->unwanted) {
        if (http->body_bytes > UNWANTED_MAX_BYTES)
            return 0;
    } else if (is_success(http) && http->exchange.kind == EXCHANGE_DOWNLOAD) {
        transfer_moved(transfer);
        if (bytes > http->expected_bytes - http->body_bytes) {
            transfer_end(transfer, -EPROTO, "it sent more than was asked for");
        } else if (!transfer->request->on_data(transfer->request, (uint8_t *)data, bytes)) {
            transfer_pause(transfer);
            return CURL_WRITEFUNC_PAUSE;
        }
    } else if (is_success(http) && http->exchange.sink) {
        feed_sink(http, (uint8_t *)data, bytes);
    } else {
        discard_body(http, data, bytes);
    }
    http->body_bytes += bytes;
    return bytes;
}

static size_t on_upload(char *out, size_t one, size_t capacity, void *context)
{
    struct http_transfer *http = ((struct http_connection *)context)->owner;
    struct transfer *transfer = &http->transfer;
    struct request *request = transfer->request;
    size_t bytes;

    (void)one;
    if (transfer->ended)
        return CURL_READFUNC_ABORT;
    if (http->exchange.kind != EXCHANGE_UPLOAD || http->sent_bytes == request->length)
        return 0;
    transfer_moved(transfer);
    bytes = request->fill(request, http->sent_bytes, (uint8_t *)out,
                          (size_t)MIN(capacity, request->length - http->sent_bytes));
    if (bytes == SIZE_MAX)
        transfer_end(transfer, http->tries > 0 ? -EIO : -EHOSTUNREACH, "the upload was broken off");
    if (transfer->ended)
        return CURL_READFUNC_ABORT;
    if (bytes == 0) {
        transfer_pause(transfer);
        return CURL_READFUNC_PAUSE;
    }
    http->sent_bytes += bytes;
    return bytes;
}

static int on_rewind(void *context, curl_off_t offset, int origin)
{
    struct http_transfer *http = ((struct http_connection *)context)->owner;

    if (origin != SEEK_SET)
        return CURL_SEEKFUNC_FAIL;
    http->sent_bytes = (uint64_t)offset;
    return CURL_SEEKFUNC_OK;
}

static int status_meaning(const struct http_transfer *http)
{
    switch (http->status) {
    case 401:
    case 403:
    case 405:
        return -EACCES;
    case 404:
    case 409:
    case 410:
        return -ENOENT;
    case 416:
        return -ENODATA;
    case 502:
    case 504:
        return -EHOSTUNREACH;
    case 507:
        return -ENOSPC;
    default:
        return is_success(http) ? 0 : http->status >= 400 ? -EIO : -EPROTO;
    }
}

enum refusal http_refusal(const struct http_transfer *http, int rc)
{
    return http->status == 429 || http->status == 503 ? REFUSAL_UNAVAILABLE : refusal_of_error(rc);
}

static const char *status_words(const struct http_transfer *http, int rc)
{
    enum method method = http->transfer.request->method;

    switch (http->status) {
    case 401:
        return http->transfer.endpoint->authorization
                   ? "it refuses the token or the password; check what token_file holds"
                   : "it wants a token or a password, and none was given; put token_file=FILE "
                     "after the node, or set token_file";
    case 403:
        return method == METHOD_GET || method == METHOD_HEAD || method == METHOD_LIST
                   ? "permission denied"
                   : "it denies access, or its disk is read-only";
    case 405:
    case 501:
        return "it does not allow the method; is WebDAV on?";
    case 413:
        return "it limits the size of uploads; lift that limit";
    case 416:
        return "the file is too short";
    case 500:
        return method == METHOD_PUT ? "it reports a failure; its log says whether its disk is "
                                      "read-only, out of inodes or broken"
                                    : "it reports a failure";
    case 502:
    case 504:
        return "its proxy cannot reach it";
    case 503:
        return "it is out of service";
    case 507:
        return "it is full";
    default:
        if (rc == -ENOENT)
            return "no such file or directory";
        return http->status >= 300 && http->status < 400 ? "it redirects; give the final address"
                                                         : "it reports a failure";
    }
}

void http_conclude(struct http_transfer *http, int rc)
{
    struct request *request = http->transfer.request;

    if (rc < 0)
        transfer_refuse(&http->transfer, rc, http_refusal(http, rc), "%s (HTTP %ld)",
                        status_words(http, rc), http->status);
    else if (request->method == METHOD_HEAD &&
             !http_header_number(http, "Content-Length", &request->file_bytes))
        transfer_end(&http->transfer, -EPROTO, "it did not tell the length of the file");
    else
        transfer_succeed(&http->transfer);
}

/* libcurl does not tell why it could not make a socket. */
static curl_socket_t open_socket(void *context, curlsocktype purpose __attribute__((unused)),
                                 struct curl_sockaddr *address)
{
    int fd = socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);

    if (fd < 0)
        transport_note_error(context, errno);
    return fd;
}

/* Nor do the resolver and the TLS library, when they cannot open a file of their own. */
static void check_descriptors(struct transfer *transfer)
{
    int fd = dup(transfer->session->epoll_fd);

    if (fd < 0)
        transport_note_error(transfer->session->transport, errno);
    else
        close(fd);
}

/* Returns false if the exchange has to wait, or the transfer has ended. */
static bool find_host(struct http_transfer *http)
{
    struct transfer *transfer = &http->transfer;
    int64_t timeout_ms = transfer->request->timeout_ms;
    enum lookup state = LOOKUP_FOUND;
    char *text = NULL;

    if (transfer->endpoint->host)
        state = host_look_up(transfer->endpoint->host, &text);
    curl_slist_free_all(http->addresses);
    http->addresses = NULL;
    if (state == LOOKUP_FAILED)
        check_descriptors(transfer);
    if (state == LOOKUP_FOUND && text)
        append(&http->addresses, text);
    else if (state == LOOKUP_FAILED)
        transfer_end(transfer, -EHOSTUNREACH, "cannot resolve its name: %s", text);
    else if (state == LOOKUP_PENDING && timeout_ms > 0 &&
             transfer->session->now_ms - transfer->begun_ms >= timeout_ms)
        transfer_end(transfer, -ETIMEDOUT, "no answer from the name server");
    else if (state == LOOKUP_PENDING)
        transfer->wake_ms = transfer->session->now_ms + 1;
    free(text);
    return state == LOOKUP_FOUND;
}

static void launch(struct http_transfer *http, bool fresh_connection)
{
    CURL *easy = http->connection->easy;

    http->status = 0;
    http->body_bytes = http->sent_bytes = 0;
    http->expected_bytes = UNKNOWN_BYTES;
    http->error_body[0] = '\0';
    http->transfer.paused = http->unwanted = false;
    if (!find_host(http))
        return;
    curl_slist_free_all(http->headers);
    http->headers = http->protocol->make_headers(http);
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, http->headers);
    curl_easy_setopt(easy, CURLOPT_RESOLVE, http->addresses);
    curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, open_socket);
    curl_easy_setopt(easy, CURLOPT_OPENSOCKETDATA, http->transfer.session->transport);
    curl_easy_setopt(easy, CURLOPT_FRESH_CONNECT, (long)fresh_connection);
    connection_run(http->connection);
}

/* Returns false if the failure is final. The wait doubles with each try, and is spread so that the
 * requests to many nodes do not return at once. */
static bool retry(struct http_transfer *http)
{
    struct transfer *transfer = &http->transfer;
    uint64_t least_ms = (uint64_t)FIRST_BACKOFF_MS << http->tries;
    struct rng rng;

    if (!http->protocol->may_pass(http) || ++http->tries >= http->protocol->tries)
        return false;
    os_random(transfer->session->transport->os, &rng, sizeof(rng));
    transfer->paused = false;
    transfer->wake_ms = transfer->session->now_ms + (int64_t)(least_ms + rng_below(&rng, least_ms));
    return true;
}

/* Before any of the answer's body was passed on, so that starting over repeats nothing. */
static bool broke_off(const struct http_transfer *http, CURLcode code)
{
    return http->body_bytes == 0 &&
           (code == CURLE_SEND_ERROR || code == CURLE_RECV_ERROR || code == CURLE_GOT_NOTHING ||
            code == CURLE_HTTP2 || code == CURLE_HTTP2_STREAM || code == CURLE_SEND_FAIL_REWIND);
}

/* A server may close a kept connection just as a request is sent. libcurl starts over by itself
 * only in some of those cases. */
static bool had_kept_connection(const struct http_transfer *http)
{
    long new_connections = 0;

    curl_easy_getinfo(http->connection->easy, CURLINFO_NUM_CONNECTS, &new_connections);
    return new_connections == 0 && !http->reconnected;
}

static void report_failure(struct http_transfer *http, CURLcode code)
{
    struct transfer *transfer = &http->transfer;
    long number = 0;

    curl_easy_getinfo(http->connection->easy, CURLINFO_OS_ERRNO, &number);
    transport_note_error(transfer->session->transport,
                         code == CURLE_OUT_OF_MEMORY ? ENOMEM : (int)number);
    if (code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE)
        check_descriptors(transfer);
    if (http->exchange.sink && http->body_bytes > 0)
        transfer_end(transfer, -EPROTO, "its listing was cut short");
    else if (code == CURLE_WEIRD_SERVER_REPLY || code == CURLE_UNSUPPORTED_PROTOCOL)
        transfer_end(transfer, -EPROTO, "its answer is not HTTP");
    else if (code == CURLE_PEER_FAILED_VERIFICATION)
        transfer_end(transfer, -EHOSTUNREACH,
                     "its certificate does not verify; check its name, its dates and ca_file");
    else if (code == CURLE_SSL_CONNECT_ERROR)
        transfer_end(transfer, -EHOSTUNREACH,
                     "it does not answer in TLS; if it serves plain HTTP, write http://");
    else if (code == CURLE_GOT_NOTHING && strncmp(transfer->endpoint->origin, "http:", 5) == 0)
        transfer_end(transfer, -EHOSTUNREACH,
                     "it hangs up without an answer; if it serves TLS, write https://");
    else if (code == CURLE_COULDNT_CONNECT && number != 0)
        transfer_end(transfer, -EHOSTUNREACH, "cannot connect: %s", strerror((int)number));
    else
        transfer_end(transfer, -EHOSTUNREACH, "%s", curl_easy_strerror(code));
}

static void handle_failure(struct http_transfer *http, CURLcode code)
{
    http->status = 0;
    if (broke_off(http, code) && had_kept_connection(http)) {
        http->reconnected = true;
        launch(http, true);
    } else if (!broke_off(http, code) || !retry(http)) {
        report_failure(http, code);
    }
}

static void check_lengths(struct http_transfer *http)
{
    struct transfer *transfer = &http->transfer;
    const struct request *request = transfer->request;

    if (http->exchange.kind == EXCHANGE_UPLOAD && http->sent_bytes != request->length)
        transfer_end(transfer, -EPROTO, "it acknowledged an upload before its end");
    else if (wants_range(http) && http->body_bytes != http->expected_bytes)
        transfer_end(transfer, -EPROTO, "it sent less than it announced");
    else if (wants_range(http) && http->body_bytes < request->length)
        transfer_end(transfer, -ENODATA, "the file is too short");
}

static void on_exchange_done(struct http_connection *connection, CURLcode code)
{
    struct http_transfer *http = connection->owner;
    struct transfer *transfer = &http->transfer;

    if (!transfer->ended && http->status == 0)
        check_headers(http);
    if (transfer->ended)
        return;
    /* A refusal counts even if the server then hung up on the rest of an upload. */
    if (code != CURLE_OK && http->status < 400 && !http->unwanted) {
        handle_failure(http, code);
        return;
    }
    transfer_answered(transfer);
    if (is_success(http))
        check_lengths(http);
    else if (retry(http))
        return;
    if (!transfer->ended)
        http->exchange.then(http, status_meaning(http));
}

static void configure_once(struct http_connection *connection)
{
    CURL *easy = connection->easy;

    connection->on_done = on_exchange_done;
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_PROXY, "");
    curl_easy_setopt(easy, CURLOPT_PROTOCOLS_STR, "http,https");
    curl_easy_setopt(easy, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(easy, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_2TLS);
    curl_easy_setopt(easy, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, connection);
    curl_easy_setopt(easy, CURLOPT_READFUNCTION, on_upload);
    curl_easy_setopt(easy, CURLOPT_READDATA, connection);
    curl_easy_setopt(easy, CURLOPT_SEEKFUNCTION, on_rewind);
    curl_easy_setopt(easy, CURLOPT_SEEKDATA, connection);
}

/* A private CA replaces the system's. Of those, the directory is read only as far as needed,
 * while the bundle would be parsed whole for every connection. */
static void trust(CURL *easy, const char *ca_file)
{
    const curl_version_info_data *built = curl_version_info(CURLVERSION_NOW);
    const char *directory = ca_file ? NULL : built->capath;

    curl_easy_setopt(easy, CURLOPT_CAPATH, directory);
    curl_easy_setopt(easy, CURLOPT_CAINFO, ca_file ? ca_file : directory ? NULL : built->cainfo);
}

bool http_begin(struct http_transfer *http, const struct http_protocol *protocol)
{
    const struct endpoint *endpoint = http->transfer.endpoint;
    struct http_connection *connection = connection_take(http->transfer.session, endpoint);

    if (!connection)
        return false;
    if (!connection->endpoint)
        configure_once(connection);
    if (connection->endpoint != endpoint && strncmp(endpoint->origin, "https:", 6) == 0)
        trust(connection->easy, endpoint->ca_file);
    connection->endpoint = endpoint;
    connection->owner = http;
    http->protocol = protocol;
    http->connection = connection;
    http->path = transfer_path(&http->transfer, &http->names_directory);
    return true;
}

static void set_range(const struct http_transfer *http)
{
    const struct request *request = http->transfer.request;
    char range[48];

    if (request->length > 0)
        snprintf(range, sizeof(range), "%" PRIu64 "-%" PRIu64, request->offset,
                 request->offset + request->length - 1);
    else
        snprintf(range, sizeof(range), "%" PRIu64 "-", request->offset);
    curl_easy_setopt(http->connection->easy, CURLOPT_RANGE, wants_range(http) ? range : NULL);
}

static void size_buffers(const struct http_transfer *http)
{
    uint64_t length = http->transfer.request->length;
    uint64_t bytes = MIN(session_buffer_bytes(http->transfer.session), length + KIB);

    bytes = MAX(bytes, BUFFER_MIN_BYTES);
    curl_easy_setopt(http->connection->easy, CURLOPT_BUFFERSIZE,
                     (long)(http->exchange.kind == EXCHANGE_DOWNLOAD ? bytes : BUFFER_MIN_BYTES));
    if (http->exchange.kind == EXCHANGE_UPLOAD)
        curl_easy_setopt(http->connection->easy, CURLOPT_UPLOAD_BUFFERSIZE, (long)bytes);
}

void http_send(struct http_transfer *http, const struct exchange *exchange)
{
    bool has_body = exchange->kind == EXCHANGE_UPLOAD;
    CURL *easy = http->connection->easy;

    free(http->exchange.url);
    http->exchange = *exchange;
    http->reconnected = false;
    http->tries = 0;
    curl_easy_setopt(easy, CURLOPT_URL, exchange->url);
    curl_easy_setopt(easy, CURLOPT_POSTFIELDS, NULL);
    curl_easy_setopt(easy, CURLOPT_HTTPGET, 1L);
    if (has_body || exchange->kind == EXCHANGE_EMPTY_UPLOAD) {
        curl_easy_setopt(easy, CURLOPT_UPLOAD, 1L);
        curl_easy_setopt(easy, CURLOPT_INFILESIZE_LARGE,
                         (curl_off_t)(has_body ? http->transfer.request->length : 0));
    } else if (exchange->body) {
        curl_easy_setopt(easy, CURLOPT_POSTFIELDS, exchange->body);
    } else if (strcmp(exchange->verb, "HEAD") == 0) {
        curl_easy_setopt(easy, CURLOPT_NOBODY, 1L);
    }
    curl_easy_setopt(easy, CURLOPT_CUSTOMREQUEST, exchange->verb);
    set_range(http);
    size_buffers(http);
    launch(http, false);
}

void http_resume(struct transfer *transfer)
{
    struct http_transfer *http = (struct http_transfer *)transfer;
    CURLcode code;

    if (!http->connection->added) {
        launch(http, false);
        return;
    }
    code = curl_easy_pause(http->connection->easy, CURLPAUSE_CONT);
    if (code != CURLE_OK)
        report_failure(http, code);
}

void http_release(struct transfer *transfer)
{
    struct http_transfer *http = (struct http_transfer *)transfer;

    connection_stop(http->connection);
    if (http->exchange.kind == EXCHANGE_UPLOAD) /* This frees the buffer. */
        curl_easy_setopt(http->connection->easy, CURLOPT_UPLOAD_BUFFERSIZE, (long)BUFFER_MIN_BYTES);
    curl_easy_setopt(http->connection->easy, CURLOPT_HTTPHEADER, NULL);
    curl_easy_setopt(http->connection->easy, CURLOPT_RESOLVE, NULL);
    connection_give(http->connection);
    curl_slist_free_all(http->headers);
    curl_slist_free_all(http->addresses);
    free(http->exchange.url);
    free(http->path);
}
