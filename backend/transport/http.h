/* HTTP exchanges. A driver (WebDAV or S3) turns a request into one or more of them, each started by
 * the `then` of the one before. */
#pragma once

#include "backend/transport/connection_pool.h"

#define HTTP_ERROR_BODY_BYTES 512

struct http_transfer;

enum exchange_kind {
    EXCHANGE_PLAIN,    /* no body goes out, and the answer's goes to `sink` */
    EXCHANGE_DOWNLOAD, /* the request's range goes to its on_data() */
    EXCHANGE_UPLOAD,   /* the body comes from the request's fill() */
    EXCHANGE_EMPTY_UPLOAD,
};

struct exchange {
    enum exchange_kind kind;
    const char *verb;
    char *url; /* from malloc(); the transfer takes it */

    /* May be NULL. Returns false if the bytes make no sense. */
    bool (*sink)(struct http_transfer *http, const uint8_t *data, size_t bytes);

    /* Called when the server has answered in full, with what its status means. Without an answer
     * the transfer ends at once. */
    void (*then)(struct http_transfer *http, int rc);
};

struct http_transfer {
    struct transfer transfer;
    struct http_connection *connection;
    char *path; /* as transfer_path() gives it */
    bool names_directory;

    struct exchange exchange;
    long status; /* 0 until the answer's headers have been checked */
    uint64_t sent_bytes, body_bytes, expected_bytes;
    bool reconnected, retried;
    char error_body[HTTP_ERROR_BODY_BYTES]; /* the start of a failure's body */
};

/* For a driver's functions of the same names. */
bool http_begin(struct http_transfer *http);
void http_resume(struct transfer *transfer);
void http_release(struct transfer *transfer);

void http_send(struct http_transfer *http, const struct exchange *exchange);

/* Sends the same exchange again after a while. */
void http_retry(struct http_transfer *http, int64_t delay_ms);

/* A `then` that ends the transfer with the answer's meaning. */
void http_conclude(struct http_transfer *http, int rc);

/* The cause of a failure that `then` was told of. */
enum refusal http_refusal(const struct http_transfer *http, int rc);

/* Of the last answer; NULL or false if there is none. */
const char *http_header(const struct http_transfer *http, const char *name);
bool http_header_number(const struct http_transfer *http, const char *name, uint64_t *out);

/* Appends text with all but unreserved characters, and slashes if asked, percent-encoded. */
void http_escape(struct buffer *url, const char *text, bool keep_slashes);

/* The scheme, host and port of a canonical URL. The caller frees it. */
char *http_origin(const char *url);

/* For every request. An empty value takes away a header that libcurl would send. */
void http_add_header(struct endpoint *endpoint, const char *name, const char *value);

/* Makes the handle sign its requests for the bucket, or with NULL no longer. */
void s3_set_signing(const struct bucket *bucket, CURL *easy);
