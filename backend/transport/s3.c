/* The driver for S3.
 *
 * S3 has no directories, but a node must be able to lack one. So MKDIR leaves a marker, an empty
 * key that ends with a slash, and a directory exists if it has a marker or, like one that another
 * tool has copied in, any key at all. */
#include <stdio.h>

#include "backend/address_internal.h"
#include "backend/transport/aws.h"
#include "backend/transport/http.h"
#include "backend/transport/s3_page.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/rng.h"

#define DEFAULT_REGION "us-east-1"
#define TRIES_MAX 6
#define FIRST_BACKOFF_MS 50
#define EMPTY_PAGES_MAX 1000

struct bucket {
    char *name, *url;
    char *prefix; /* the node's: "", or with a final slash */
    char *scope;  /* as CURLOPT_AWS_SIGV4 takes it */
    struct aws_settings settings;
    atomic_bool warned;
};

struct s3_transfer;
typedef void s3_step_fn(struct s3_transfer *s3, int rc);

struct s3_transfer {
    struct http_transfer http;
    s3_step_fn *then; /* after the exchange, and its retries */
    unsigned tries;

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
        rc = address_canonical_url(endpoint, &base, err);
    else
        base = default_endpoint(region);
    if (rc < 0)
        return rc;
    bucket->name = xasprintf("%.*s", (int)strcspn(name, "/"), name);
    bucket->url = xasprintf("%s/%s", base, bucket->name);
    bucket->prefix = slash ? xasprintf("%s/", slash + 1) : xstrdup("");
    bucket->scope = xasprintf("aws:amz:%s:s3", region);
    free(base);
    return 0;
}

/* "Expect: 100-continue" stays on. It lets the store refuse an upload before the body is spent. */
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
    http_add_header(endpoint, "x-amz-content-sha256", "UNSIGNED-PAYLOAD");
    if (bucket->settings.session_token)
        http_add_header(endpoint, "x-amz-security-token", bucket->settings.session_token);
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
    free(bucket->scope);
    free(bucket);
}

void s3_set_signing(const struct bucket *bucket, CURL *easy)
{
    curl_easy_setopt(easy, CURLOPT_USERNAME, bucket ? bucket->settings.key_id : NULL);
    curl_easy_setopt(easy, CURLOPT_PASSWORD, bucket ? bucket->settings.secret : NULL);
    curl_easy_setopt(easy, CURLOPT_AWS_SIGV4, bucket ? bucket->scope : NULL);
    if (!bucket)
        curl_easy_setopt(easy, CURLOPT_HTTPAUTH, CURLAUTH_BASIC);
}

static struct bucket *bucket_of(const struct s3_transfer *s3)
{
    return s3->http.transfer.endpoint->bucket;
}

struct error_code {
    char text[48];
};

/* Only letters, so that no echo of the request reaches a log. */
static struct error_code error_code_of(const struct s3_transfer *s3)
{
    const char *element = strstr(s3->http.error_body, "<Code>");
    struct error_code code = { "" };

    if (element)
        sscanf(element, "<Code>%47[A-Za-z]", code.text);
    return code;
}

static const char *advice(long status, const char *code)
{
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
    struct error_code code = error_code_of(s3);
    const char *remedy = advice(http->status, code.text);

    http->transfer.request->facts.durable = true;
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

/* Doubles with each try, and is spread so that the requests to many nodes do not return at once. */
static int64_t backoff_ms(unsigned tries)
{
    uint64_t least_ms = (uint64_t)FIRST_BACKOFF_MS << (tries - 1);
    struct rng rng;

    os_random(&system_os, &rng, sizeof(rng));
    return (int64_t)(least_ms + rng_below(&rng, least_ms));
}

static void after_exchange(struct http_transfer *http, int rc)
{
    struct s3_transfer *s3 = (struct s3_transfer *)http;

    if ((http->status == 500 || http->status == 503 || http->status == 429) &&
        ++s3->tries < TRIES_MAX)
        http_retry(http, backoff_ms(s3->tries));
    else
        s3->then(s3, rc);
}

static void send_exchange(struct s3_transfer *s3, struct exchange *exchange, s3_step_fn *then)
{
    s3->then = then;
    s3->tries = 0;
    exchange->then = after_exchange;
    http_send(&s3->http, exchange);
}

static void send_for_key(struct s3_transfer *s3, enum exchange_kind kind, const char *verb,
                         s3_step_fn *then, const char *key)
{
    struct buffer url = { 0 };

    buffer_printf(&url, "%s/", bucket_of(s3)->url);
    http_escape(&url, key, true);
    send_exchange(s3, &(struct exchange){ .kind = kind, .verb = verb, .url = (char *)url.data },
                  then);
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

static bool feed_page(struct http_transfer *http, const uint8_t *data, size_t bytes)
{
    return s3_page_feed(((struct s3_transfer *)http)->page, data, bytes);
}

static void after_page(struct s3_transfer *s3, int rc);

/* libcurl signs the query as it is written, so it must be in canonical form, keys sorted. */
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

/* The version's header shows it, with no need for the right to read the bucket's settings. */
static void after_put(struct s3_transfer *s3, int rc)
{
    const char *version = rc == 0 ? http_header(&s3->http, "x-amz-version-id") : NULL;
    struct bucket *bucket = bucket_of(s3);

    if (version && version[0] && strcmp(version, "null") != 0 &&
        !atomic_exchange(&bucket->warned, true))
        log_warning("the bucket %s keeps old versions, so deleting frees no space; suspend its "
                    "versioning, or add a lifecycle rule that expires them",
                    bucket->name);
    conclude(s3, rc);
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

    if (!http_begin(&s3->http))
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
