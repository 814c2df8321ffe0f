#include "backend/node/reply.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "backend/node/request.h"
#include "backend/transport/autoindex.h"
#include "backend/transport/local_store.h"
#include "backend/transport/protocol.h"
#include "util/file.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"

/* Up to this, a copy that leaves in one packet with the headers beats sendfile(). */
#define COPY_MAX_BYTES (32 * KIB)
#define LISTING_PIECE_BYTES (32 * KIB)

struct listing {
    DIR *directory;
    struct buffer text;
    size_t sent_bytes;
    bool has_entries, ended;
};

static enum MHD_Result queue(struct MHD_Connection *connection, unsigned status,
                             struct MHD_Response *response)
{
    enum MHD_Result result;

    if (!response)
        return MHD_NO;
    result = MHD_queue_response(connection, status, response);
    MHD_destroy_response(response);
    return result;
}

static struct MHD_Response *with_header(struct MHD_Response *response, const char *name,
                                        const char *value)
{
    if (response)
        MHD_add_response_header(response, name, value);
    return response;
}

static void add_text(struct MHD_Response *response, const char *name, const char *text)
{
    char *printable = text_printable(text, strlen(text));

    if (printable[0])
        with_header(response, name, printable);
    free(printable);
}

static void add_number(struct MHD_Response *response, const char *name, uint64_t value)
{
    char text[24];

    snprintf(text, sizeof(text), "%" PRIu64, value);
    with_header(response, name, text);
}

static struct MHD_Response *empty_response(void)
{
    return MHD_create_response_from_buffer(0, NULL, MHD_RESPMEM_PERSISTENT);
}

enum MHD_Result reply_status(struct MHD_Connection *connection, unsigned status)
{
    struct MHD_Response *response = empty_response();

    if (status == MHD_HTTP_UNAUTHORIZED)
        with_header(response, MHD_HTTP_HEADER_WWW_AUTHENTICATE, "Bearer");
    else if (status == MHD_HTTP_CREATED)
        with_header(response, HEADER_DURABLE, "1");
    return queue(connection, status, response);
}

static unsigned status_of(int rc, bool creating)
{
    switch (-rc) {
    case EINVAL:
    case ENAMETOOLONG:
        return MHD_HTTP_BAD_REQUEST;
    case ENOENT:
        return creating ? MHD_HTTP_CONFLICT : MHD_HTTP_NOT_FOUND;
    case EEXIST:
        return MHD_HTTP_METHOD_NOT_ALLOWED;
    case ENOTEMPTY:
        return MHD_HTTP_PRECONDITION_FAILED;
    case EACCES:
    case EPERM:
    case EROFS:
        return MHD_HTTP_FORBIDDEN;
    case ENOSPC:
    case EDQUOT:
        return MHD_HTTP_INSUFFICIENT_STORAGE;
    default:
        return MHD_HTTP_INTERNAL_SERVER_ERROR;
    }
}

enum MHD_Result reply_outcome(struct MHD_Connection *connection, const char *path, int rc,
                              unsigned success)
{
    unsigned status = rc == 0 ? success : status_of(rc, success == MHD_HTTP_CREATED);

    /* Only the node is named, so that a failing disk repeats one message, which the log
     * rate-limits. */
    if (status >= MHD_HTTP_INTERNAL_SERVER_ERROR || status == MHD_HTTP_FORBIDDEN)
        log_error("under /%.*s: %s", (int)strcspn(path, "/"), path, strerror(-rc));
    return reply_status(connection, status);
}

/* Takes the descriptor. */
static int file_response(int fd, uint64_t offset, uint64_t bytes, bool with_body,
                         struct MHD_Response **out)
{
    void *copy;
    int rc;

    if (bytes > COPY_MAX_BYTES || !with_body) {
        fcntl(fd, F_SETFL, 0); /* libmicrohttpd wants it blocking. */
        *out = MHD_create_response_from_fd_at_offset64(bytes, fd, offset);
        if (!*out)
            close(fd);
        return 0;
    }
    copy = xmalloc((size_t)MAX(bytes, 1));
    rc = pread_full(&system_os, fd, copy, (size_t)bytes, offset);
    close(fd);
    *out = rc < 0 ? NULL
                  : MHD_create_response_from_buffer_with_free_callback((size_t)bytes, copy, free);
    if (!*out)
        free(copy);
    return rc;
}

enum MHD_Result reply_file(struct MHD_Connection *connection, const char *root, const char *path,
                           bool with_body)
{
    const char *wanted = MHD_lookup_connection_value(connection, MHD_HEADER_KIND, "Range");
    struct MHD_Response *response = NULL;
    uint64_t file_bytes, offset, bytes;
    enum range_kind kind;
    char range[80];
    int fd, rc = local_store_open(root, path, &fd, &file_bytes);

    if (rc < 0)
        return reply_outcome(connection, path, rc, MHD_HTTP_OK);
    kind = range_parse(with_body ? wanted : NULL, file_bytes, &offset, &bytes);
    rc = file_response(fd, offset, bytes, with_body, &response);
    if (rc < 0)
        return reply_outcome(connection, path, rc, MHD_HTTP_OK);
    with_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, "application/octet-stream");
    if (kind == RANGE_WHOLE)
        return queue(connection, MHD_HTTP_OK, response);
    if (kind == RANGE_PART)
        snprintf(range, sizeof(range), "bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64, offset,
                 offset + bytes - 1, file_bytes);
    else
        snprintf(range, sizeof(range), "bytes */%" PRIu64, file_bytes);
    return queue(connection,
                 kind == RANGE_PART ? MHD_HTTP_PARTIAL_CONTENT : MHD_HTTP_RANGE_NOT_SATISFIABLE,
                 with_header(response, MHD_HTTP_HEADER_CONTENT_RANGE, range));
}

static int write_piece(struct listing *listing)
{
    struct local_store_entry entry;
    int rc = 1;

    while (listing->text.size < LISTING_PIECE_BYTES &&
           (rc = local_store_next(listing->directory, &entry)) > 0) {
        autoindex_add(&listing->text, !listing->has_entries, entry.name, &entry.status);
        listing->has_entries = true;
    }
    listing->ended = rc == 0;
    if (listing->ended)
        autoindex_end(&listing->text);
    return MIN(rc, 0);
}

static ssize_t read_listing(void *context, uint64_t position, char *out, size_t capacity)
{
    struct listing *listing = context;
    size_t bytes;

    (void)position;
    if (listing->sent_bytes == listing->text.size) {
        if (listing->ended)
            return MHD_CONTENT_READER_END_OF_STREAM;
        listing->sent_bytes = listing->text.size = 0;
        if (write_piece(listing) < 0)
            return MHD_CONTENT_READER_END_WITH_ERROR;
    }
    bytes = MIN(capacity, listing->text.size - listing->sent_bytes);
    memcpy(out, listing->text.data + listing->sent_bytes, bytes);
    listing->sent_bytes += bytes;
    return (ssize_t)bytes;
}

static void listing_free(void *context)
{
    struct listing *listing = context;

    if (listing->directory)
        closedir(listing->directory);
    buffer_free(&listing->text);
    free(listing);
}

/* Takes the listing. A short one goes in one packet, and a long one as it is read. */
static struct MHD_Response *listing_response(struct listing *listing)
{
    struct MHD_Response *response;

    if (listing->ended)
        response = MHD_create_response_from_buffer(listing->text.size, listing->text.data,
                                                   MHD_RESPMEM_MUST_COPY);
    else
        response = MHD_create_response_from_callback(MHD_SIZE_UNKNOWN, LISTING_PIECE_BYTES,
                                                     read_listing, listing, listing_free);
    if (listing->ended || !response)
        listing_free(listing);
    return response;
}

enum MHD_Result reply_listing(struct MHD_Connection *connection, const char *root, const char *path,
                              struct keeper *keeper)
{
    struct listing *listing = xcalloc(1, sizeof(*listing));
    struct MHD_Response *response;
    struct node_facts facts = { 0 };
    int rc = local_store_list(root, path, &listing->directory, &facts);

    autoindex_begin(&listing->text);
    if (rc == 0)
        rc = write_piece(listing);
    if (rc < 0) {
        listing_free(listing);
        return reply_outcome(connection, path, rc, MHD_HTTP_OK);
    }
    response = listing_response(listing);
    with_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, "application/json");
    add_number(response, HEADER_DURABLE, facts.durable);
    add_number(response, HEADER_DISK, facts.disk);
    add_number(response, HEADER_ROOT_DISK, facts.root_disk);
    add_text(response, HEADER_HOST, facts.drive.host);
    add_text(response, HEADER_MOUNT_POINT, facts.drive.path);
    add_text(response, HEADER_MODEL, facts.drive.model);
    add_text(response, HEADER_SERIAL, facts.drive.serial);
    if (facts.write_refusal != REFUSAL_NONE)
        with_header(response, HEADER_WRITE_REFUSAL, refusal_name(facts.write_refusal));
    if (keeper)
        add_number(response, HEADER_KEPT_BYTES, keeper_bytes(keeper, facts.disk));
    if (facts.has_space) {
        add_number(response, HEADER_TOTAL_BYTES, facts.total_bytes);
        add_number(response, HEADER_FREE_BYTES, facts.free_bytes);
    }
    return queue(connection, MHD_HTTP_OK, response);
}
