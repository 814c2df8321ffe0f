/* The driver for S3.
 *
 * S3 has no directories, but a node must be able to lack one. So MKDIR leaves a marker, an empty
 * key that ends with a slash, and a directory exists if it has a marker or, like one that another
 * tool has copied in, any key at all. */
#include <stdio.h>

#include "backend/location.h"
#include "backend/transport/aws.h"
#include "backend/transport/http.h"
#include "backend/transport/s3_page.h"
#include "backend/transport/sigv4.h"
#include "backend/transport/xml.h"
#include "util/log.h"
#include "util/mem.h"

#define DEFAULT_REGION "us-east-1"
#define EMPTY_PAGES_MAX 1000

struct bucket {
    char *name, *url;
    char *prefix; /* the node's: "", or with a final slash */
    char *region;
    struct aws_settings settings;
    bool is_amazon;
    bool is_named_twice; /* the endpoint seems to have the bucket's name in it */
    atomic_bool versioning_checked;
};

struct s3_transfer;
typedef void s3_step_fn(struct s3_transfer *s3, int rc);

struct s3_transfer {
    struct http_transfer http;
    s3_step_fn *then; /* after the exchange */

    char *directory;         /* the key of the marker that is looked for or listed under */
    s3_step_fn *after_check; /* gets 0 if that directory exists */
    struct s3_page *page;
    char *token;
    unsigned empty_pages;
    bool has_keys;
};

static char *default_endpoint(const char *region)
{
    return xasprintf("https://s3.%s.amazonaws.com%s", region,
                     strncmp(region, "cn-", 3) == 0 ? ".cn" : "");
}

static bool has_suffix(const char *text, const char *suffix)
{
    size_t length = strlen(text), suffix_length = strlen(suffix);

    return length >= suffix_length && strcmp(text + length - suffix_length, suffix) == 0;
}

/* As the first label of the host, or as the end of the path. */
static bool names_bucket(const char *base, const char *name)
{
    const char *host = strstr(base, "://") + strlen("://"), *last = strrchr(host, '/');

    return (last && strcmp(last + 1, name) == 0) ||
           (strncmp(host, name, strlen(name)) == 0 && host[strlen(name)] == '.');
}

static int locate_bucket(struct bucket *bucket, const struct address *address, struct error *err)
{
    const char *name = address->location + strlen("s3://"), *slash = strchr(name, '/');
    const char *region = address->region ? address->region : bucket->settings.region;
    const char *endpoint = address->endpoint ? address->endpoint : bucket->settings.endpoint;
    char *base = NULL;
    int rc = 0;

    region = region ? region : DEFAULT_REGION;
    if (region[strspn(region, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.")])
        return error_set(err, -EINVAL, "'%s' is not the name of a region", region);
    if (endpoint)
        rc = location_of_url(endpoint, &base, err);
    else
        base = default_endpoint(region);
    if (rc < 0)
        return rc;
    bucket->name = xasprintf("%.*s", (int)strcspn(name, "/"), name);
    bucket->url = xasprintf("%s/%s", base, bucket->name);
    bucket->prefix = slash ? xasprintf("%s/", slash + 1) : xstrdup("");
    bucket->region = xstrdup(region);
    bucket->is_amazon = has_suffix(base, ".amazonaws.com") || has_suffix(base, ".amazonaws.com.cn");
    bucket->is_named_twice = names_bucket(base, bucket->name);
    free(base);
    return 0;
}

int s3_prepare(struct endpoint *endpoint, const struct address *address, struct error *err)
{
    struct bucket *bucket = endpoint->bucket = xcalloc(1, sizeof(*bucket));
    int rc = aws_load(address->profile, &bucket->settings, err);

    if (rc == 0)
        rc = locate_bucket(bucket, address, err);
    if (rc < 0)
        return err ? error_prefix(err, "%s", address->location) : rc;
    endpoint->driver = &s3_driver;
    endpoint->origin = http_origin(bucket->url);
    endpoint->bucket_url = bucket->url;
    return 0;
}

void s3_bucket_free(struct bucket *bucket)
{
    if (!bucket)
        return;
    aws_settings_free(&bucket->settings);
    free(bucket->name);
    free(bucket->url);
    free(bucket->prefix);
    free(bucket->region);
    free(bucket);
}

static struct bucket *bucket_of(const struct s3_transfer *s3)
{
    return s3->http.transfer.endpoint->bucket;
}

struct error_code {
    char text[48];
};

/* Only letters, so that no echo of the request reaches a log. */
static struct error_code error_code_of(const struct http_transfer *http)
{
    const char *element = strstr(http->error_body, "<Code>");
    struct error_code code = { "" };

    if (element)
        sscanf(element, "<Code>%47[A-Za-z]", code.text);
    return code;
}

/* "Expect: 100-continue" stays on. It lets the store refuse an upload before the body is spent. */
static struct curl_slist *make_headers(const struct http_transfer *http)
{
    const struct bucket *bucket = http->transfer.endpoint->bucket;

    return sigv4_headers(&bucket->settings, bucket->region, http->exchange.verb, http->exchange.url,
                         os_wall(http->transfer.session->transport->os).tv_sec);
}

/* A store is many machines behind one name, and the next try may reach another. */
static bool may_pass(const struct http_transfer *http)
{
    struct error_code code = error_code_of(http);
    long status = http->status;

    return status == 0 || status == 408 || status == 429 || status == 500 ||
           (status >= 502 && status <= 504) || strcmp(code.text, "RequestTimeout") == 0 ||
           strcmp(code.text, "OperationAborted") == 0;
}

static const struct http_protocol s3_protocol = { make_headers, may_pass, .tries = 6 };

/* S3 is only a protocol, and some stores answer before they have synced. Amazon, MinIO and Ceph
 * sync first. Others copy Amazon's name or run on its machines, so it must show both. Ceph's older
 * gateways show only in the form of a request's id. */
static bool is_known_to_sync(const struct s3_transfer *s3)
{
    const char *server = http_header(&s3->http, "Server");
    const char *id = http_header(&s3->http, "x-amz-request-id");
    int ceph_id_length = 0;

    if (id)
        (void)sscanf(id, "tx%*21[0-9a-f]-%*10[0-9a-f]-%n", &ceph_id_length);
    if (ceph_id_length == (int)strlen("tx--") + 21 + 10)
        return true;
    return server && (strcmp(server, "MinIO") == 0 || strstr(server, "Ceph Object Gateway") ||
                      (strcmp(server, "AmazonS3") == 0 && bucket_of(s3)->is_amazon));
}

static const char *advice(const struct s3_transfer *s3, const char *code)
{
    long status = s3->http.status;
    bool listing = s3->http.exchange.sink != NULL;

    if (listing && status == 404 && bucket_of(s3)->is_named_twice)
        return "leave the bucket's name out of the endpoint, or else create the bucket first";
    if (strcmp(code, "NoSuchBucket") == 0)
        return "create the bucket first";
    if (strcmp(code, "RequestTimeTooSkewed") == 0)
        return "set this machine's clock";
    if (status == 301 || strcmp(code, "AuthorizationHeaderMalformed") == 0)
        return "check region= and endpoint=";
    return status == 403 ? "check the keys and what they may do" : NULL;
}

/* A GET of an archived key fails. A HEAD succeeds, and only its headers tell. */
static bool is_archived(const struct s3_transfer *s3, int rc, const char *code)
{
    const char *class, *restore;

    if (rc < 0 || s3->http.transfer.request->method != METHOD_HEAD)
        return strcmp(code, "InvalidObjectState") == 0;
    class = http_header(&s3->http, "x-amz-storage-class");
    restore = http_header(&s3->http, "x-amz-restore");
    if (restore && strstr(restore, "ongoing-request=\"false\""))
        return false;
    return http_header(&s3->http, "x-amz-archive-status") ||
           (class && (strcmp(class, "GLACIER") == 0 || strcmp(class, "DEEP_ARCHIVE") == 0));
}

static void conclude(struct s3_transfer *s3, int rc)
{
    struct http_transfer *http = &s3->http;
    struct error_code code = error_code_of(http);
    const char *remedy = advice(s3, code.text);

    http->transfer.request->facts.durable = is_known_to_sync(s3);
    if (rc < 0 && strstr(code.text, "Token"))
        rc = -EACCES;
    if (is_archived(s3, rc, code.text))
        transfer_refuse(
            &http->transfer, -EACCES, REFUSAL_ARCHIVED,
            "the key is archived (InvalidObjectState); see the bucket's lifecycle rules");
    else if (rc == 0 || (!code.text[0] && !remedy))
        http_conclude(http, rc);
    else if (strstr(code.text, "Quota") || strstr(code.text, "StorageFull"))
        transfer_end(&http->transfer, -ENOSPC, "it is full (%s)", code.text);
    else
        transfer_refuse(&http->transfer, rc, http_refusal(http, rc), "%s (HTTP %ld)%s%s",
                        code.text[0] ? code.text : "it refuses", http->status, remedy ? "; " : "",
                        remedy ? remedy : "");
}

static void after_exchange(struct http_transfer *http, int rc)
{
    struct s3_transfer *s3 = (struct s3_transfer *)http;

    s3->then(s3, rc);
}

static void send_exchange(struct s3_transfer *s3, struct exchange *exchange, s3_step_fn *then)
{
    s3->then = then;
    exchange->then = after_exchange;
    http_send(&s3->http, exchange);
}

static void send_for_key(struct s3_transfer *s3, enum exchange_kind kind, const char *verb,
                         s3_step_fn *then, const char *key)
{
    char *url = http_url(bucket_of(s3)->url, key, false);

    send_exchange(s3, &(struct exchange){ .kind = kind, .verb = verb, .url = url }, then);
}

static void send_for_file(struct s3_transfer *s3, enum exchange_kind kind, const char *verb,
                          s3_step_fn *then)
{
    char *key = xasprintf("%s%s", bucket_of(s3)->prefix, s3->http.path);

    send_for_key(s3, kind, verb, then, key);
    free(key);
}

/* Sets `directory` to the request's path, or to what holds it. */
static void set_directory(struct s3_transfer *s3, bool at_parent)
{
    const char *path = s3->http.path, *slash = strrchr(path, '/');
    int length = (int)(!at_parent ? strlen(path) : slash ? (size_t)(slash - path) : 0);

    free(s3->directory);
    s3->directory = xasprintf("%s%.*s%s", bucket_of(s3)->prefix, length, path, length ? "/" : "");
    s3->has_keys = s3->directory[0] == '\0'; /* A bucket needs no marker. */
}

static void on_entry(void *context, const char *name, uint64_t size, bool is_directory)
{
    struct s3_transfer *s3 = context;
    struct transfer *transfer = &s3->http.transfer;

    s3->empty_pages = 0;
    if (transfer->ended || s3->after_check)
        return;
    if (transfer->request->method == METHOD_DELETE)
        transfer_end(transfer, -ENOTEMPTY, "the directory is not empty");
    else
        transfer_entry(transfer, name, size, is_directory);
}

static enum sink_result feed_page(struct http_transfer *http, const uint8_t *data, size_t bytes)
{
    return s3_page_feed(((struct s3_transfer *)http)->page, data, bytes) ? SINK_TAKEN
                                                                         : SINK_NONSENSE;
}

static void after_page(struct s3_transfer *s3, int rc);

/* The query is signed as it is written, so its keys are sorted. */
static void request_page(struct s3_transfer *s3, const char *token)
{
    struct buffer url = { 0 };

    free(s3->token);
    s3->token = token ? xstrdup(token) : NULL;
    buffer_printf(&url, "%s?", bucket_of(s3)->url);
    if (token) {
        buffer_printf(&url, "continuation-token=");
        http_escape(&url, token, false);
        buffer_printf(&url, "&");
    }
    buffer_printf(&url,
                  "delimiter=%%2F&list-type=2%s&prefix=", s3->after_check ? "&max-keys=1" : "");
    http_escape(&url, s3->directory, false);
    s3_page_free(s3->page);
    s3->page = s3_page_new(s3->directory, on_entry, s3);
    send_exchange(s3,
                  &(struct exchange){ .verb = "GET", .url = (char *)url.data, .sink = feed_page },
                  after_page);
}

static void after_last_page(struct s3_transfer *s3)
{
    if (s3->after_check)
        s3->after_check(s3, s3->has_keys ? 0 : -ENOENT);
    else if (!s3->has_keys)
        transfer_end(&s3->http.transfer, -ENOENT, "no such directory");
    else if (s3->http.transfer.request->method == METHOD_DELETE && s3->directory[0])
        send_for_key(s3, EXCHANGE_PLAIN, "DELETE", conclude, s3->directory);
    else
        conclude(s3, 0);
}

static void after_page(struct s3_transfer *s3, int rc)
{
    struct s3_page_end end;

    if (rc < 0) {
        conclude(s3, rc);
    } else if (!s3_page_finish(s3->page, &end)) {
        transfer_end(&s3->http.transfer, -EPROTO, "its listing was cut short");
    } else if (!s3->http.transfer.ended) {
        s3->has_keys |= end.has_keys;
        if (!end.next_token || (s3->after_check && s3->has_keys))
            after_last_page(s3);
        else if (++s3->empty_pages > EMPTY_PAGES_MAX ||
                 (s3->token && strcmp(s3->token, end.next_token) == 0))
            transfer_end(&s3->http.transfer, -EPROTO, "its listing never ends");
        else
            request_page(s3, end.next_token);
    }
}

/* The answer to HEAD has no body to explain a failure, so a listing is tried next. */
static void after_marker(struct s3_transfer *s3, int rc)
{
    if (rc == 0)
        s3->after_check(s3, 0);
    else if (s3->http.status < 500)
        request_page(s3, NULL);
    else
        conclude(s3, rc);
}

static void check_directory(struct s3_transfer *s3, bool parent, s3_step_fn *then)
{
    set_directory(s3, parent);
    s3->after_check = then;
    if (s3->directory[0])
        send_for_key(s3, EXCHANGE_PLAIN, "HEAD", after_marker, s3->directory);
    else
        request_page(s3, NULL);
}

static bool on_versioning_element(void *context, const char *path, const char *text)
{
    if (strcmp(path, "VersioningConfiguration/Status") == 0)
        *(bool *)context = strcmp(text, "Enabled") == 0;
    return true;
}

/* Keys that may not read the setting leave only the version's header to go by. */
static void after_versioning(struct s3_transfer *s3, int rc)
{
    bool enabled = s3->http.status == 403;
    struct xml_reader *xml = xml_reader_new(NULL, on_versioning_element, &enabled);

    if (rc == 0) {
        xml_feed(xml, (const uint8_t *)s3->http.error_body, strlen(s3->http.error_body));
        xml_finish(xml);
    }
    xml_reader_free(xml);
    if (enabled)
        log_warning("the bucket %s keeps old versions, so deleting frees no space; suspend its "
                    "versioning, or add a lifecycle rule that expires them",
                    bucket_of(s3)->name);
    transfer_succeed(&s3->http.transfer);
}

/* Some stores name a version without keeping any, so the first one leads to a question. */
static void after_put(struct s3_transfer *s3, int rc)
{
    const char *version = rc == 0 ? http_header(&s3->http, "x-amz-version-id") : NULL;
    struct bucket *bucket = bucket_of(s3);

    if (!version || !version[0] || strcmp(version, "null") == 0 ||
        atomic_exchange(&bucket->versioning_checked, true)) {
        conclude(s3, rc);
        return;
    }
    s3->http.transfer.request->facts.durable = is_known_to_sync(s3);
    send_exchange(
        s3, &(struct exchange){ .verb = "GET", .url = xasprintf("%s?versioning=", bucket->url) },
        after_versioning);
}

static void put_if_parent_exists(struct s3_transfer *s3, int rc)
{
    if (rc < 0) {
        transfer_end(&s3->http.transfer, rc, "no such directory");
    } else if (s3->http.transfer.request->method == METHOD_PUT) {
        send_for_file(s3, EXCHANGE_UPLOAD, "PUT", after_put);
    } else {
        set_directory(s3, false);
        send_for_key(s3, EXCHANGE_EMPTY_UPLOAD, "PUT", after_put, s3->directory);
    }
}

static void make_if_absent(struct s3_transfer *s3, int rc)
{
    if (rc == 0)
        transfer_end(&s3->http.transfer, -EEXIST, "it exists");
    else if (s3->http.path[0])
        check_directory(s3, true, put_if_parent_exists);
    else
        put_if_parent_exists(s3, 0);
}

static bool begin(struct transfer *transfer)
{
    struct s3_transfer *s3 = (struct s3_transfer *)transfer;
    enum method method = transfer->request->method;

    if (!http_begin(&s3->http, &s3_protocol))
        return false;
    if (method == METHOD_GET) {
        send_for_file(s3, EXCHANGE_DOWNLOAD, "GET", conclude);
    } else if (method == METHOD_PUT) {
        check_directory(s3, true, put_if_parent_exists);
    } else if (method == METHOD_MKDIR) {
        check_directory(s3, false, make_if_absent);
    } else if (s3->http.names_directory) {
        set_directory(s3, false);
        request_page(s3, NULL);
    } else {
        send_for_file(s3, EXCHANGE_PLAIN, method == METHOD_HEAD ? "HEAD" : "DELETE", conclude);
    }
    return true;
}

static void release(struct transfer *transfer)
{
    struct s3_transfer *s3 = (struct s3_transfer *)transfer;

    http_release(transfer);
    s3_page_free(s3->page);
    free(s3->directory);
    free(s3->token);
}

const struct driver s3_driver = {
    .transfer_bytes = sizeof(struct s3_transfer),
    .begin = begin,
    .resume = http_resume,
    .release = release,
};
