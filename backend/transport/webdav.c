/* The driver for liquidnode and nginx: a little WebDAV, and a JSON index. */
#include "backend/transport/autoindex.h"
#include "backend/transport/http.h"
#include "backend/transport/protocol.h"
#include "util/mem.h"

struct webdav_transfer {
    struct http_transfer http;
    struct autoindex_reader listing;
};

int webdav_prepare(struct endpoint *endpoint, const char *token_file, struct error *err)
{
    char *authorization;
    int rc;

    endpoint->driver = &webdav_driver;
    endpoint->origin = http_origin(endpoint->location);
    http_add_header(endpoint, "Expect", "");
    http_add_header(endpoint, "Accept", "");
    if (!token_file)
        return 0;
    rc = protocol_load_token(token_file, &authorization, err);
    if (rc < 0)
        return rc;
    http_add_header(endpoint, "Authorization", authorization);
    free(authorization);
    return 0;
}

static char *url_of(const struct http_transfer *http)
{
    struct buffer url = { 0 };

    buffer_printf(&url, "%s/", http->transfer.endpoint->location);
    http_escape(&url, http->path, true);
    if (http->names_directory && http->path[0])
        buffer_printf(&url, "/");
    return (char *)url.data;
}

static void send_for_path(struct http_transfer *http, enum exchange_kind kind, const char *verb,
                          void (*then)(struct http_transfer *, int))
{
    http_send(http,
              &(struct exchange){ .kind = kind, .verb = verb, .url = url_of(http), .then = then });
}

static void conclude_with_facts(struct http_transfer *http, int rc)
{
    struct node_facts *facts = &http->transfer.request->facts;
    const char *refusal = http_header(http, HEADER_WRITE_REFUSAL);
    uint64_t durable = 0;

    facts->write_refusal = refusal ? refusal_by_name(refusal) : REFUSAL_NONE;
    facts->durable = http_header_number(http, HEADER_DURABLE, &durable) && durable == 1;
    facts->has_space = http_header_number(http, HEADER_TOTAL_BYTES, &facts->total_bytes) &&
                       http_header_number(http, HEADER_FREE_BYTES, &facts->free_bytes);
    http_header_number(http, HEADER_DISK, &facts->disk);
    http_header_number(http, HEADER_ROOT_DISK, &facts->root_disk);
    http_conclude(http, rc);
}

static void after_mkcol(struct http_transfer *http, int rc)
{
    if (http->status == 405)
        transfer_end(&http->transfer, -EEXIST, "it exists, or the server does not allow MKCOL");
    else
        http_conclude(http, rc);
}

static bool feed_listing(struct http_transfer *http, const uint8_t *data, size_t bytes)
{
    return autoindex_feed(&((struct webdav_transfer *)http)->listing, data, bytes);
}

static void refuse_removal(void *context, const char *name, uint64_t size, bool is_directory)
{
    (void)name;
    (void)size;
    (void)is_directory;
    transfer_end(context, -ENOTEMPTY, "the directory is not empty");
}

static void after_listing(struct http_transfer *http, int rc)
{
    if (rc == 0 && ((struct webdav_transfer *)http)->listing.state != AUTOINDEX_WHOLE)
        transfer_end(&http->transfer, -EPROTO, "its listing was cut short");
    else if (rc == 0 && http->transfer.request->method == METHOD_DELETE)
        send_for_path(http, EXCHANGE_PLAIN, "DELETE", http_conclude);
    else
        conclude_with_facts(http, rc);
}

static void list(struct http_transfer *http, listing_entry_fn *on_entry)
{
    ((struct webdav_transfer *)http)->listing =
        (struct autoindex_reader){ .on_entry = on_entry, .context = &http->transfer };
    http_send(http, &(struct exchange){ .verb = "GET",
                                        .url = url_of(http),
                                        .sink = feed_listing,
                                        .then = after_listing });
}

static bool begin(struct transfer *transfer)
{
    struct http_transfer *http = (struct http_transfer *)transfer;

    if (!http_begin(http))
        return false;
    switch (transfer->request->method) {
    case METHOD_GET:
        send_for_path(http, EXCHANGE_DOWNLOAD, "GET", http_conclude);
        break;
    case METHOD_HEAD:
        send_for_path(http, EXCHANGE_PLAIN, "HEAD", http_conclude);
        break;
    case METHOD_PUT:
        send_for_path(http, EXCHANGE_UPLOAD, "PUT", conclude_with_facts);
        break;
    case METHOD_MKDIR:
        send_for_path(http, EXCHANGE_PLAIN, "MKCOL", after_mkcol);
        break;
    case METHOD_LIST:
        list(http, transfer_entry);
        break;
    case METHOD_DELETE:
        /* WebDAV removes a directory with all that is in it, so look first. */
        if (http->names_directory)
            list(http, refuse_removal);
        else
            send_for_path(http, EXCHANGE_PLAIN, "DELETE", http_conclude);
        break;
    }
    return true;
}

static void release(struct transfer *transfer)
{
    http_release(transfer);
    autoindex_reader_free(&((struct webdav_transfer *)transfer)->listing);
}

const struct driver webdav_driver = {
    .transfer_bytes = sizeof(struct webdav_transfer),
    .begin = begin,
    .resume = http_resume,
    .release = release,
};
