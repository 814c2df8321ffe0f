/* What the parts of the transport share.
 *
 * A session moves each request, as a transfer, through a driver: `directory.c` for local disks, or
 * `http.c` with one of its protocols, `webdav.c` and `s3.c`.
 *
 * Locking: the transport's mutex guards its own fields and is never held across I/O. A session and
 * its transfers belong to the borrower. Only its completion queue is shared. */
#pragma once

#include "backend/transport.h"
#include "util/list.h"
#include "util/lock.h"
#include "util/os.h"
#include "util/table.h"

/* Endpoints are grouped into shards of this many; connection_pool.h says why. */
#define SHARD_ENDPOINTS 64

#define BUFFER_MIN_BYTES (16 * KIB)

struct transport {
    struct os *os;
    char *token_file, *ca_file;
    struct thread_pool *disk_threads;
    struct resolver *resolver;
    size_t descriptor_budget;
    _Atomic uint64_t shortages;
    atomic_int shortage; /* the errno value of the last */

    struct mutex mutex;
    struct table endpoints;
    struct shard **shards;
    size_t shard_count, shard_capacity;
    struct list idle_sessions;
    struct list idle_pools; /* connection pools, the longest idle first */
    size_t descriptors;     /* charged to the budget */
    size_t width;           /* of the wide sessions that are out */
    struct cond width_returned;
};

struct shard {
    size_t number, endpoint_count;
    const char *origins[SHARD_ENDPOINTS];
    size_t origin_count;
    struct list idle_pools;
};

/* How a WebDAV server lists a directory; webdav.c says what follows from it. */
enum dialect {
    DIALECT_UNKNOWN,
    DIALECT_INDEX,
    DIALECT_PROPFIND,
};

struct endpoint {
    const struct driver *driver;
    char *identity, *location;
    uint64_t key;          /* a hash of the identity */
    struct endpoint *next; /* with the same key */
    enum address_syncs syncs;

    /* WebDAV and S3 */
    char *origin;        /* scheme://host:port */
    uint64_t origin_key; /* its hash */
    char *ca_file;
    struct host *host; /* NULL if it needs no lookup */
    struct shard *shard;
    size_t origin_rank; /* among those of its shard */

    /* WebDAV */
    char *authorization;
    _Atomic enum dialect dialect;
    atomic_bool has_drafted;

    /* S3 */
    struct bucket *bucket;
    const char *bucket_url; /* for messages, since the location does not tell it */
};

struct session {
    struct transport *transport;
    struct list link; /* while idle */
    size_t width, reserved_width;
    int epoll_fd;
    struct completion_queue *completions;
    struct list pools; /* the connection pools that it holds */

    struct list waiting; /* transfers that have not begun */
    struct list running;
    struct list resumed;
    struct list ended; /* or cancelled, and not yet released */
    bool polling;

    /* The clock of timeouts, which stands still while the borrower does not poll for long. */
    int64_t now_ms, away_ms, left_ms, next_check_ms;
    int64_t progress_ms;       /* when a transfer last began or ended */
    struct table late_answers; /* by origin: when it last gave one, as an int64_t */
};

struct transfer {
    struct session *session;
    struct request *request; /* NULL once cancelled */
    struct endpoint *endpoint;
    struct list link;
    bool begun, paused, ended;
    int rc;
    int64_t begun_ms, moved_ms;
    int64_t wake_ms; /* if not 0, it does nothing until then */
};

struct driver {
    size_t transfer_bytes; /* of a struct that begins with the transfer */

    /* Returns false, having done nothing, if there is no descriptor for it yet. */
    bool (*begin)(struct transfer *transfer);

    /* After a pause, or at wake_ms. */
    void (*resume)(struct transfer *transfer);

    /* Stops whatever is under way. Never called inside a callback of libcurl. */
    void (*release)(struct transfer *transfer);
};

extern const struct driver directory_driver, webdav_driver, s3_driver;

/* The request's on_done() follows later in the poll. Only the first result counts. */
void transfer_end(struct transfer *transfer, int rc, const char *format, ...) PRINTF_LIKE(3, 4);

/* The same, where more is known of the cause than `rc` tells. */
void transfer_refuse(struct transfer *transfer, int rc, enum refusal refusal, const char *format,
                     ...) PRINTF_LIKE(4, 5);
void transfer_succeed(struct transfer *transfer);
void transfer_pause(struct transfer *transfer);

/* Passes an entry to the request, unless that has ended. `context` is the transfer. */
void transfer_entry(void *context, const char *name, uint64_t size, bool is_directory);

static inline void transfer_moved(struct transfer *transfer)
{
    transfer->moved_ms = transfer->session->now_ms;
}

/* Like transfer_moved(), when a server has answered. */
void transfer_answered(struct transfer *transfer);

/* The request's path without a final slash. The caller frees it. */
char *transfer_path(const struct transfer *transfer, bool *names_directory);

/* How much one transfer may buffer. */
size_t session_buffer_bytes(const struct session *session);

/* Like session_borrow(), for requests that need not all run at once. */
struct session *session_borrow_now(struct transport *transport, size_t width);
void session_destroy(struct session *session);

/* Charges the budget, closing idle connections if need be. */
bool descriptors_take(struct session *session, size_t count);
void descriptors_give(struct transport *transport, size_t count);

/* Where the disk threads leave finished steps. It outlives its session while any is under way. */
struct completion_queue *completion_queue_new(void);
int completion_queue_fd(const struct completion_queue *completions);
void completion_queue_deliver(struct completion_queue *completions);
void completion_queue_unref(struct completion_queue *completions);

/* These fill in the endpoint's part for HTTP. */
int webdav_prepare(struct endpoint *endpoint, const char *token_file, struct error *err);
int s3_prepare(struct endpoint *endpoint, const struct address *address, struct error *err);
void s3_bucket_free(struct bucket *bucket);

/* Counts the errno value if it means that this process is short of descriptors or memory. */
void transport_note_error(struct transport *transport, int number);
