/* The driver for WebDAV. A listing shows which of two dialects a server speaks.
 *
 * liquidnode and nginx list a directory as a JSON index, and show an upload only once it is whole.
 *
 * Any other server lists with PROPFIND, and little else is assumed of it. It may write an upload in
 * place, so that goes to a hidden draft, which is then moved. It may accept MKCOL of a directory
 * that exists, so that is looked for first. */
#include "backend/transport/autoindex.h"
#include "backend/transport/http.h"
#include "backend/transport/propfind.h"
#include "backend/transport/protocol.h"
#include "util/mem.h"

#define ABANDONED_NAMES_MAX_BYTES (64 * KIB)

struct webdav_transfer;
typedef void webdav_step_fn(struct webdav_transfer *dav, int rc);

/* What an answer came to, kept while other exchanges follow it. */
struct webdav_verdict {
    long status;
    int rc;
};

struct webdav_transfer {
    struct http_transfer http;
    struct webdav_verdict kept;

    char *directory_url;           /* what is being listed */
    webdav_step_fn *after_listing; /* gets 0 if that was listed whole */
    bool tried_other_dialect;
    struct autoindex_reader index;
    struct propfind *propfind;

    char *draft_url;
    struct buffer abandoned; /* names of old drafts, each ended by a NUL */
    int64_t sweep_until_ms;
};

int webdav_prepare(struct endpoint *endpoint, const char *token_file, struct error *err)
{
    endpoint->driver = &webdav_driver;
    endpoint->origin = http_origin(endpoint->location);
    return token_file ? protocol_load_token(token_file, &endpoint->authorization, err) : 0;
}

static struct curl_slist *make_headers(const struct http_transfer *http)
{
    const char *authorization = http->transfer.endpoint->authorization;
    struct curl_slist *headers = NULL;

    http_add_header(&headers, "Expect", "");
    http_add_header(&headers, "Accept", "");
    if (authorization)
        http_add_header(&headers, "Authorization", authorization);
    if (strcmp(http->exchange.verb, "PROPFIND") == 0) {
        http_add_header(&headers, "Depth", "1");
        http_add_header(&headers, "Content-Type", "application/xml");
    } else if (strcmp(http->exchange.verb, "MOVE") == 0) {
        char *url = http_url(http->transfer.endpoint->location, http->path, false);

        http_add_header(&headers, "Destination", url);
        http_add_header(&headers, "Overwrite", "T");
        free(url);
    }
    return headers;
}

/* A proxy's trouble, a limit on the rate, or another request's lock. 500 is a disk's failure. */
static bool may_pass(const struct http_transfer *http)
{
    return (http->status >= 502 && http->status <= 504) || http->status == 429 ||
           http->status == 423;
}

static const struct http_protocol webdav = { make_headers, may_pass, .tries = 3 };

static struct webdav_transfer *dav_of(struct http_transfer *http)
{
    return (struct webdav_transfer *)http;
}

static struct endpoint *endpoint_of(const struct webdav_transfer *dav)
{
    return dav->http.transfer.endpoint;
}

/* Takes the URL. */
static void send_to(struct webdav_transfer *dav, enum exchange_kind kind, const char *verb,
                    char *url, http_step_fn *then)
{
    http_send(&dav->http,
              &(struct exchange){ .kind = kind, .verb = verb, .url = url, .then = then });
}

static char *own_url(const struct webdav_transfer *dav)
{
    return http_url(endpoint_of(dav)->location, dav->http.path, dav->http.names_directory);
}

static void keep_verdict(struct webdav_transfer *dav, int rc)
{
    dav->kept = (struct webdav_verdict){ dav->http.status, rc };
}

static int recall_verdict(struct webdav_transfer *dav)
{
    dav->http.status = dav->kept.status;
    return dav->kept.rc;
}

static void copy_header(struct http_transfer *http, const char *name, char *out, size_t capacity)
{
    const char *value = http_header(http, name);

    snprintf(out, capacity, "%s", value ? value : "");
}

static void read_drive(struct http_transfer *http, struct drive *drive)
{
    copy_header(http, HEADER_HOST, drive->host, sizeof(drive->host));
    copy_header(http, HEADER_MOUNT_POINT, drive->path, sizeof(drive->path));
    copy_header(http, HEADER_MODEL, drive->model, sizeof(drive->model));
    copy_header(http, HEADER_SERIAL, drive->serial, sizeof(drive->serial));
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
    facts->keeps_deleted = http_header_number(http, HEADER_KEPT_BYTES, &facts->kept_bytes);
    http_header_number(http, HEADER_ROOT_DISK, &facts->root_disk);
    read_drive(http, &facts->drive);
    http_conclude(http, rc);
}

/* ---- Listing ---- */

static void on_entry(void *context, const char *name, uint64_t size, bool is_directory)
{
    struct transfer *transfer = context;

    if (transfer->request->method == METHOD_LIST)
        transfer_entry(transfer, name, size, is_directory);
    else if (transfer->request->method == METHOD_DELETE)
        transfer_end(transfer, -ENOTEMPTY, "the directory is not empty");
    else if (transfer->request->method == METHOD_MKDIR)
        transfer_end(transfer, -EEXIST, "it exists");
}

/* By the server's own clock. */
static bool is_abandoned_draft(const struct webdav_transfer *dav,
                               const struct propfind_entry *entry)
{
    const char *date;

    if (strncmp(entry->name, DRAFT_PREFIX, strlen(DRAFT_PREFIX)) != 0 || entry->is_directory ||
        entry->modified < 0)
        return false;
    date = http_header(&dav->http, "Date");
    return date && curl_getdate(date, NULL) - entry->modified > DRAFT_LIFE_MS / SECOND_MS;
}

static void on_propfind_entry(void *context, const struct propfind_entry *entry)
{
    struct webdav_transfer *dav = context;

    if (entry->name[0] != '.')
        on_entry(&dav->http.transfer, entry->name, entry->size, entry->is_directory);
    else if (dav->abandoned.size < ABANDONED_NAMES_MAX_BYTES && is_abandoned_draft(dav, entry))
        buffer_put(&dav->abandoned, entry->name, strlen(entry->name) + 1);
}

static enum sink_result feed_index(struct http_transfer *http, const uint8_t *data, size_t bytes)
{
    struct autoindex_reader *index = &dav_of(http)->index;

    /* Whatever does not begin like an index is the server's own way of showing a directory. */
    if (index->state == AUTOINDEX_START) {
        size_t blanks = 0;

        while (blanks < bytes && data[blanks] <= ' ')
            blanks++;
        if (blanks < bytes && data[blanks] != '[')
            return SINK_UNWANTED;
    }
    return autoindex_feed(index, data, bytes) ? SINK_TAKEN : SINK_NONSENSE;
}

static enum sink_result feed_propfind(struct http_transfer *http, const uint8_t *data, size_t bytes)
{
    if (http->status != HTTP_MULTI_STATUS)
        return SINK_UNWANTED;
    return propfind_feed(dav_of(http)->propfind, data, bytes) ? SINK_TAKEN : SINK_NONSENSE;
}

static void list_in(struct webdav_transfer *dav, enum dialect dialect);

/* Returns false, having done nothing, if both have been tried. */
static bool try_other_dialect(struct webdav_transfer *dav, enum dialect other, int rc)
{
    if (dav->tried_other_dialect)
        return false;
    dav->tried_other_dialect = true;
    keep_verdict(dav, rc);
    list_in(dav, other);
    return true;
}

static void end_listing(struct webdav_transfer *dav, int rc)
{
    if (rc == -EPROTO && dav->http.status < 300)
        transfer_end(&dav->http.transfer, rc,
                     "it answered with a web page, or the like, and not "
                     "with a listing; is WebDAV on?");
    else
        dav->after_listing(dav, rc);
}

/* Without a JSON index a server shows a page, forbids the listing, or finds no such file. */
static void after_index(struct http_transfer *http, int rc)
{
    struct webdav_transfer *dav = dav_of(http);

    if (rc == 0 && dav->index.state == AUTOINDEX_WHOLE) {
        endpoint_of(dav)->dialect = DIALECT_INDEX;
        dav->after_listing(dav, 0);
        return;
    }
    if (rc == 0 && dav->index.state != AUTOINDEX_START) {
        transfer_end(&http->transfer, -EPROTO, "its listing was cut short");
        return;
    }
    rc = rc == 0 ? -EPROTO : rc;
    if (http->status == 401 || (http->status >= 500 && http->status != 501) || may_pass(http))
        end_listing(dav, rc);
    else if (!try_other_dialect(dav, DIALECT_PROPFIND, rc))
        end_listing(dav, recall_verdict(dav));
}

/* Only a server that lacks PROPFIND, or forbids it, leaves the verdict to GET. Otherwise GET's 404
 * says nothing of the directory. */
static void after_propfind(struct http_transfer *http, int rc)
{
    struct webdav_transfer *dav = dav_of(http);
    bool is_index = endpoint_of(dav)->dialect == DIALECT_INDEX;

    if (http->status == HTTP_MULTI_STATUS) {
        endpoint_of(dav)->dialect = DIALECT_PROPFIND;
        rc = propfind_finish(dav->propfind);
        if (rc == -EPROTO)
            transfer_end(&http->transfer, rc, "its listing was cut short");
        else
            dav->after_listing(dav, rc);
        return;
    }
    rc = rc == 0 ? -EPROTO : rc;
    if (http->status != 400 && http->status != 403 && http->status != 405 && http->status != 501 &&
        !is_index)
        end_listing(dav, rc);
    else if (!try_other_dialect(dav, DIALECT_INDEX, rc))
        end_listing(dav, recall_verdict(dav));
}

static void list_in(struct webdav_transfer *dav, enum dialect dialect)
{
    struct exchange exchange = { .url = xstrdup(dav->directory_url), .may_get_page = true };

    if (dialect == DIALECT_PROPFIND) {
        dav->propfind = propfind_new(exchange.url, on_propfind_entry, dav);
        exchange.verb = "PROPFIND";
        exchange.body = propfind_query;
        exchange.sink = feed_propfind;
        exchange.then = after_propfind;
    } else {
        dav->index = (struct autoindex_reader){ on_entry, .context = &dav->http.transfer };
        exchange.verb = "GET";
        exchange.sink = feed_index;
        exchange.then = after_index;
    }
    http_send(&dav->http, &exchange);
}

/* At most once for a transfer. */
static void list(struct webdav_transfer *dav, const char *path, webdav_step_fn *then)
{
    dav->directory_url = http_url(endpoint_of(dav)->location, path, true);
    dav->after_listing = then;
    list_in(dav, endpoint_of(dav)->dialect);
}

/* Deletes the drafts that a listing has shown, from the last, for as long as there is time. */
static void sweep_drafts(struct http_transfer *http, int rc)
{
    struct webdav_transfer *dav = dav_of(http);
    struct buffer *names = &dav->abandoned, url = { 0 };

    if (names->size == 0 || (rc < 0 && rc != -ENOENT) ||
        http->transfer.session->now_ms > dav->sweep_until_ms) {
        transfer_succeed(&http->transfer);
        return;
    }
    for (names->size--; names->size > 0 && names->data[names->size - 1];)
        names->size--;
    buffer_printf(&url, "%s", dav->directory_url);
    http_escape(&url, (char *)names->data + names->size, false);
    send_to(dav, EXCHANGE_PLAIN, "DELETE", (char *)url.data, sweep_drafts);
}

/* Only a program that uploads to a node tidies it, so followers and drills change nothing. */
static void conclude_listing(struct webdav_transfer *dav, int rc)
{
    const struct transfer *transfer = &dav->http.transfer;

    if (rc < 0 || dav->abandoned.size == 0 || !endpoint_of(dav)->has_drafted) {
        conclude_with_facts(&dav->http, rc);
        return;
    }
    dav->sweep_until_ms = transfer->session->now_ms + transfer->request->timeout_ms / 4;
    sweep_drafts(&dav->http, 0);
}

/* ---- Changing ---- */

static void after_draft_deleted(struct http_transfer *http, int rc)
{
    (void)rc;
    http_conclude(http, recall_verdict(dav_of(http)));
}

static void conclude_draft(struct http_transfer *http, int rc)
{
    struct webdav_transfer *dav = dav_of(http);

    if (rc == 0) {
        http_conclude(http, 0);
        return;
    }
    keep_verdict(dav, rc);
    send_to(dav, EXCHANGE_PLAIN, "DELETE", xstrdup(dav->draft_url), after_draft_deleted);
}

static void after_draft(struct http_transfer *http, int rc)
{
    if (rc == 0)
        send_to(dav_of(http), EXCHANGE_PLAIN, "MOVE", xstrdup(dav_of(http)->draft_url),
                conclude_draft);
    else
        conclude_draft(http, rc);
}

static void put(struct webdav_transfer *dav, int rc)
{
    char *url;
    struct id id;

    if (rc < 0) {
        http_conclude(&dav->http, rc);
        return;
    }
    url = own_url(dav);
    if (endpoint_of(dav)->dialect == DIALECT_INDEX) {
        send_to(dav, EXCHANGE_UPLOAD, "PUT", url, conclude_with_facts);
        return;
    }
    id = id_random(dav->http.transfer.session->transport->os);
    *strrchr(url, '/') = '\0';
    dav->draft_url = xasprintf("%s/" DRAFT_PREFIX "%s", url, id_hex(&id).text);
    free(url);
    endpoint_of(dav)->has_drafted = true;
    send_to(dav, EXCHANGE_UPLOAD, "PUT", xstrdup(dav->draft_url), after_draft);
}

static void after_mkcol(struct http_transfer *http, int rc)
{
    if (http->status == 405)
        transfer_end(&http->transfer, -EEXIST, "it exists, or the server does not allow MKCOL");
    else
        http_conclude(http, rc);
}

static void make_if_absent(struct webdav_transfer *dav, int rc)
{
    if (rc == 0)
        transfer_end(&dav->http.transfer, -EEXIST, "it exists");
    else if (rc == -ENOENT)
        send_to(dav, EXCHANGE_PLAIN, "MKCOL", own_url(dav), after_mkcol);
    else
        http_conclude(&dav->http, rc);
}

static void delete_if_listed(struct webdav_transfer *dav, int rc)
{
    if (rc == 0)
        send_to(dav, EXCHANGE_PLAIN, "DELETE", own_url(dav), http_conclude);
    else
        http_conclude(&dav->http, rc);
}

static bool begin(struct transfer *transfer)
{
    struct webdav_transfer *dav = (struct webdav_transfer *)transfer;
    enum dialect dialect = transfer->endpoint->dialect;

    if (!http_begin(&dav->http, &webdav))
        return false;
    switch (transfer->request->method) {
    case METHOD_GET:
        send_to(dav, EXCHANGE_DOWNLOAD, "GET", own_url(dav), http_conclude);
        break;
    case METHOD_HEAD:
        send_to(dav, EXCHANGE_PLAIN, "HEAD", own_url(dav), http_conclude);
        break;
    case METHOD_LIST:
        list(dav, dav->http.path, conclude_listing);
        break;
    case METHOD_PUT:
        if (dialect == DIALECT_UNKNOWN)
            list(dav, "", put);
        else
            put(dav, 0);
        break;
    case METHOD_MKDIR:
        if (dialect == DIALECT_INDEX)
            make_if_absent(dav, -ENOENT);
        else
            list(dav, dav->http.path, make_if_absent);
        break;
    case METHOD_DELETE:
        /* WebDAV removes a directory with all that is in it, so look first. */
        if (dav->http.names_directory)
            list(dav, dav->http.path, delete_if_listed);
        else
            delete_if_listed(dav, 0);
        break;
    }
    return true;
}

static void release(struct transfer *transfer)
{
    struct webdav_transfer *dav = (struct webdav_transfer *)transfer;

    http_release(transfer);
    autoindex_reader_free(&dav->index);
    propfind_free(dav->propfind);
    buffer_free(&dav->abandoned);
    free(dav->directory_url);
    free(dav->draft_url);
}

const struct driver webdav_driver = {
    .transfer_bytes = sizeof(struct webdav_transfer),
    .begin = begin,
    .resume = http_resume,
    .release = release,
};
