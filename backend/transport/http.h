/* HTTP exchanges. A driver (WebDAV or S3) turns a request into one or more of them, each started by
 * the `then` of the one before. */
#pragma once

#include "backend/transport/connection_pool.h"

#define HTTP_ERROR_BODY_BYTES 512
#define HTTP_MULTI_STATUS 207

struct http_transfer;
typedef void http_step_fn(struct http_transfer *http, int rc);

/* What a driver adds to every exchange. */
struct http_protocol {
    /* For each try. The transfer takes the list. */
    struct curl_slist *(*make_headers)(const struct http_transfer *http);

    /* Whether the failure is worth another try. The status is 0 if the connection broke. */
    bool (*may_pass)(const struct http_transfer *http);
    unsigned tries;
};

enum sink_result {
    SINK_TAKEN,
    SINK_NONSENSE, /* the transfer fails */
    SINK_UNWANTED, /* the rest is dropped, and the exchange ends as if it had come */
};

enum exchange_kind {
    EXCHANGE_PLAIN,    /* `body` goes out if set, and the answer's goes to `sink` */
    EXCHANGE_DOWNLOAD, /* the request's range goes to its on_data() */
    EXCHANGE_UPLOAD,   /* the body comes from the request's fill() */
    EXCHANGE_EMPTY_UPLOAD,
};

struct exchange {
    enum exchange_kind kind;
    const char *verb;
    char *url; /* from malloc(); the transfer takes it */
    const char *body;
    bool may_get_page; /* otherwise a web page is taken for a proxy's */

    /* May be NULL. */
    enum sink_result (*sink)(struct http_transfer *http, const uint8_t *data, size_t bytes);

    /* Called when the server has answered in full, after any retries, with what its status means.
     * Without an answer the transfer ends at once. */
    http_step_fn *then;
};

struct http_transfer {
    struct transfer transfer;
    const struct http_protocol *protocol;
    struct http_connection *connection;
    char *path; /* as transfer_path() gives it */
    bool names_directory;

    struct exchange exchange;
    struct curl_slist *headers, *addresses;
    unsigned tries;
    long status; /* 0 until the answer's headers have been checked */
    uint64_t sent_bytes, body_bytes, expected_bytes;
    bool reconnected, unwanted;
    char error_body[HTTP_ERROR_BODY_BYTES]; /* the start of a body that nothing else takes */
};

/* For a driver's functions of the same names. */
bool http_begin(struct http_transfer *http, const struct http_protocol *protocol);
void http_resume(struct transfer *transfer);
void http_release(struct transfer *transfer);

void http_send(struct http_transfer *http, const struct exchange *exchange);

/* A `then` that ends the transfer with the answer's meaning. */
void http_conclude(struct http_transfer *http, int rc);

/* The cause of a failure that `then` was told of. */
enum refusal http_refusal(const struct http_transfer *http, int rc);

/* Of the last answer; NULL or false if there is none. */
const char *http_header(const struct http_transfer *http, const char *name);
bool http_header_number(const struct http_transfer *http, const char *name, uint64_t *out);

/* Appends text with all but unreserved characters, and slashes if asked, percent-encoded. */
void http_escape(struct buffer *url, const char *text, bool keep_slashes);

/* The URL of `path` below `base`. The caller frees it. */
char *http_url(const char *base, const char *path, bool is_directory);

/* The scheme, host and port of a canonical URL. The caller frees it. */
char *http_origin(const char *url);

/* An empty value takes away a header that libcurl would send. */
void http_add_header(struct curl_slist **headers, const char *name, const char *value);
