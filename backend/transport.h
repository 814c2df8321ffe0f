/* Files on nodes, whatever serves them: HTTP, S3 or a local directory.
 *
 * A thread borrows a session, starts any number of requests on it and polls. Every callback runs
 * on that thread, inside session_poll(). Connections stay open from one borrower to the next, and
 * all sessions together stay within the limit on descriptors. No call blocks on a node.
 *
 * A request ends with 0 or:
 *   -ENOENT        the node answered: no such file, or for a PUT no such directory
 *   -EEXIST        MKDIR found the name taken
 *   -ENOTEMPTY     DELETE found something in the directory
 *   -ENOSPC        the node is full
 *   -EACCES        it refused the credentials, is read-only, or has archived the file
 *   -EPROTO        it answered nonsense: a wrong length, an ignored Range, a listing cut short
 *   -ENODATA       the file ends before the range does; what there was has been delivered
 *   -EIO           it reported a fault of its own
 *   -EHOSTUNREACH  no answer: an unknown host, refused, reset, or a certificate that does not
 * verify -ETIMEDOUT     nothing moved for timeout_ms; up to four times as long while the server is
 *                  answering other requests of the session, but late */
#pragma once

#include "backend/address.h"
#include "backend/refusal.h"
#include "backend/transport/drive.h"
#include "util/cancel.h"
#include "util/wire.h"

/* The most that on_data() is offered at once. */
#define TRANSPORT_PIECE_MAX (16 * KIB)

#define REASON_BYTES 256

struct transport;
struct endpoint;
struct session;

/* Defaults for nodes without such tags; either may be NULL. */
struct transport_options {
    const char *token_file, *ca_file;
};

int transport_new(struct os *os, const struct transport_options *options, struct transport **out,
                  struct error *err);
void transport_free(struct transport *transport);

/* How many descriptors all requests together may hold. */
size_t transport_descriptor_budget(const struct transport *transport);

/* A request also fails when this process is short of descriptors or memory, which says nothing
 * about its node. Whoever draws lasting conclusions from failures takes this count first. The check
 * fails if it has risen since, and otherwise returns `rc`. */
uint64_t transport_shortages(const struct transport *transport);
int transport_check_shortages(const struct transport *transport, uint64_t since, int rc,
                              struct error *err);

/* Loads credentials but sends nothing. Any thread may use an endpoint; it lives as long as the
 * transport, and the same address gives the same one. */
int transport_endpoint(struct transport *transport, const struct address *address,
                       struct endpoint **out, struct error *err);
const char *endpoint_location(const struct endpoint *endpoint);

enum method {
    METHOD_GET,
    METHOD_HEAD,
    METHOD_PUT,    /* whole or not at all; creates no directory */
    METHOD_DELETE, /* a file, or with a final slash an empty directory; S3 gives 0 for no file */
    METHOD_MKDIR,
    METHOD_LIST,
};

/* What an answer showed of the node, besides what was asked. */
struct node_facts {
    bool durable; /* it is known to sync a PUT before answering */
    bool has_space;
    uint64_t total_bytes, free_bytes;
    bool keeps_deleted;         /* for some time, so deleting frees nothing now */
    uint64_t kept_bytes;        /* of that disk, held by files that were deleted and are kept */
    uint64_t disk;              /* equal for nodes that share one filesystem; 0 if unknown */
    uint64_t root_disk;         /* likewise for the root filesystem of the node's machine */
    enum refusal write_refusal; /* what its disk says that a write would meet */
    struct drive drive;
};

/* What node_facts.disk would be for a node on the filesystem of this descriptor. */
uint64_t transport_disk_of(int fd);

/* The caller owns it, zeroes it, and keeps it and `path` in place until it ends. */
struct request {
    enum method method;
    struct endpoint *endpoint;
    const char *path;   /* below the node; "" is the node itself */
    uint64_t offset;    /* GET */
    uint64_t length;    /* GET: of the range, or 0 for the whole file. PUT: of the body. */
    int64_t timeout_ms; /* 0 for none; time spent paused does not count */

    /* GET: takes the next bytes, or returns false to pause and be offered them again. */
    bool (*on_data)(struct request *request, const uint8_t *data, size_t bytes);

    /* PUT: copies out the body from `offset` and returns how much; 0 pauses. The offset goes back
     * only when a request must start over; return SIZE_MAX if those bytes are gone. */
    size_t (*fill)(struct request *request, uint64_t offset, uint8_t *out, size_t capacity);

    /* LIST: one entry. The listing is whole only if the request ends with 0. */
    void (*on_entry)(struct request *request, const char *name, uint64_t size, bool is_directory);

    /* Called once, unless the request is cancelled. May start and cancel requests. */
    void (*on_done)(struct request *request, int rc);

    /* Set before on_done(). */
    uint64_t file_bytes;       /* HEAD */
    struct node_facts facts;   /* LIST; `durable` also after a PUT */
    enum refusal refusal;      /* of a failure, if the node itself refused */
    char reason[REASON_BYTES]; /* of a failure, in words */

    struct transfer *transfer; /* the transport's own */
};

/* `width` is how many requests the borrower expects to run at once. Where descriptors are scarce,
 * a wide session waits a while for other wide ones to end, and requests wait for one another. */
struct session *session_borrow(struct transport *transport, size_t width);

/* Cancels what is still running, without touching the requests: zero them to use them again. */
void session_return(struct session *session);

void session_start(struct session *session, struct request *request);
void session_resume(struct session *session, struct request *request);

/* No callback follows, and a PUT whose last byte was not yet taken leaves nothing. Harmless on a
 * request that has ended. */
void session_cancel(struct session *session, struct request *request);

/* Runs callbacks, waiting up to `wait_us` if there is nothing to do yet. */
void session_poll(struct session *session, int64_t wait_us);

/* A request whose body and answer fit in memory. */
/* The result of a call that is still under way. */
#define CALL_PENDING 1

struct call {
    enum method method;
    struct endpoint *endpoint;
    char path[160];
    const void *body; /* PUT */
    size_t body_bytes;
    size_t first_bytes;     /* GET: asks for just so many; 0 for the whole file */
    size_t max_reply_bytes; /* GET and LIST; more gives -EPROTO */

    int rc;
    struct buffer reply; /* GET: the file. LIST: its names, each ended by a NUL. Caller frees. */
    uint64_t file_bytes;
    struct node_facts facts;
    int64_t took_us;
    enum refusal refusal;
    char reason[REASON_BYTES];
};

struct call_limits {
    int64_t timeout_ms; /* for a call in which nothing moves; one that trickles ends too */

    /* Once `enough` calls have been answered (0: all), the rest are given up with -ETIMEDOUT when
     * none has ended for `grace_ms`, so that a frozen node costs little. */
    size_t enough;
    int64_t grace_ms;

    /* Behind a busy server calls wait for one another, so what tells a silent node from a queue is
     * how long it has been since any call ended. If set, this is told that time every
     * CANCEL_POLL_MS. Once it returns true, the rest are given up with -ETIMEDOUT. */
    bool (*is_over)(void *context, int64_t quiet_ms);
    void *context;

    bool reserves; /* the calls must all run at once, so it waits like session_borrow() */
    const struct cancel *cancel;
};

/* Runs the calls side by side. Returns how many succeeded. Cancelling ends the rest with -EINTR. */
size_t transport_call(struct transport *transport, struct call *calls, size_t count,
                      const struct call_limits *limits);

/* The name after `name` in what a LIST call brought, or with NULL the first; then NULL. */
const char *listing_next(const struct call *listing, const char *name);

/* Frees the replies and the array. */
void calls_free(struct call *calls, size_t count);
