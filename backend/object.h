/* Objects on the nodes: compressed, coded into n fragments, and checked symbol by symbol.
 *
 * (1) No byte is used before its tag is checked. A bad symbol is an erasure.
 * (2) Memory does not depend on an object's size, and all calls together stay within the store's
 *     budget; a call waits for its share.
 * (3) No single node stalls a call, and every call ends in bounded time.
 * (4) A repair completes no upload before the source has matched the object's hash.
 *
 * Locking: any thread may call. The work and the callbacks run on the caller's thread. */
#pragma once

#include "backend/keyring.h"
#include "backend/spool.h"
#include "backend/transport.h"
#include "codec/codec.h"
#include "util/hash.h"
#include "util/slots.h"

struct code {
    enum codec_kind kind;
    uint32_t n, k;
};

/* These values are stored. */
enum compression {
    COMPRESSION_NONE = 0,
    COMPRESSION_ZLIB = 1,
    COMPRESSION_ZSTD = 2,
};

/* With its code, all that is needed to read an object. */
struct object {
    struct id name;
    uint64_t size;         /* as written and read */
    uint64_t packed_bytes; /* after compression: what is coded */
    uint32_t symbol_bytes;
    enum compression compression;
    uint8_t hash[HASH128_BYTES]; /* of the packed bytes */
};

uint64_t object_fragment_bytes(const struct object *object, const struct code *code);

/* A node keeps its fragments in the directory NODE-ID/FRAGMENT_DIRECTORY. */
#define FRAGMENT_DIRECTORY "data"
#define FRAGMENT_PATH_MAX 96

void fragment_path(const struct id *node, const struct id *name, uint32_t slot,
                   char out[FRAGMENT_PATH_MAX]);

/* For an entry of that directory. Returns false if it is not a fragment's name. */
bool fragment_name_parse(const char *entry, struct id *name, uint32_t *slot);

enum route_quality {
    ROUTE_NONE,
    ROUTE_DOUBTFUL, /* tried only when the good ones do not suffice */
    ROUTE_GOOD,
};

struct route {
    enum route_quality quality;
    struct endpoint *endpoint;
    struct id node;
};

enum fragment_event {
    FRAGMENT_OK,
    FRAGMENT_SLOW,    /* it was left behind while the others went on */
    FRAGMENT_SILENT,  /* the node did not answer */
    FRAGMENT_REFUSED, /* it answered with an error, or with something other than the file */
    FRAGMENT_NO_ROOM,
    FRAGMENT_ABSENT,
    FRAGMENT_CORRUPT, /* a bad tag or header, or a wrong length */
};

/* Where one object's fragments are, and a callback for the outcome of each request. */
struct placement {
    struct code code;
    struct route (*source)(struct placement *placement, uint32_t slot);

    /* May be NULL. From *position = 0 on, gives each node that may have the slot's fragment, and
     * then ROUTE_NONE. A reader tries these when the node from source() has failed. */
    struct route (*next_source)(struct placement *placement, uint32_t slot, size_t *position);

    struct route (*target)(struct placement *placement, uint32_t slot);

    /* Once for each request that succeeded or failed. */
    void (*report)(struct placement *placement, uint32_t slot, const struct route *route,
                   enum fragment_event event, enum refusal refusal, int64_t latency_us,
                   const char *reason);
};

/* What the calls share: buffers, solved plans and learnt latencies. Borrows its arguments. */
struct store;

struct store *store_new(struct os *os, struct transport *transport, const struct keyring *keys);
void store_free(struct store *store);

struct object_io {
    int64_t timeout_ms; /* fail once too few nodes have made progress for this long */
    const struct cancel *cancel;

    /* May be NULL. A repair, a copy or a check calls it now and then, and yields (transfers
     * nothing) for as long as the answer is yes. That should be seconds at most, since its requests
     * stay open. One that holds much of the descriptor budget does not ask. */
    bool (*should_yield)(struct object_io *io);

    /* Added to: what crossed the network, and the time spent yielding. */
    uint64_t read_bytes, written_bytes;
    int64_t yielded_us;
};

struct write_options {
    enum compression compression;
    int level;               /* 0 for the default */
    const char *scratch_dir; /* for the compressed copy; without room there it is stored plain */
    uint32_t min_fragments;  /* give up, with -EHOSTUNREACH, once fewer can succeed */
};

struct write_result {
    struct slots written;
    struct slots unsettled; /* of those, the ones on nodes that are not known to sync */
    uint32_t full_nodes;
};

/* Uploads all of `source` to the good targets, under object->name, which must be new, and fills
 * in the rest of `object`. `result` is set after a failure too. */
int object_write(struct store *store, struct placement *placement, struct spool *source,
                 const struct write_options *options, struct object *object,
                 struct write_result *result, struct object_io *io, struct error *err);

/* Receives a read's bytes in order, as they are decoded. A negative return ends the read. */
typedef int object_sink_fn(void *context, uint64_t offset, const uint8_t *data, size_t bytes);

/* Reads any range, from a few bytes to the whole. What cannot be decoded gives -EIO. */
int object_read(struct store *store, struct placement *placement, const struct object *object,
                uint64_t offset, uint64_t bytes, object_sink_fn *sink, void *context,
                struct object_io *io, struct error *err);

/* Grows a range to all that reading it would decode anyway: whole chunks if the object is
 * compressed, and else whole blocks if one of its symbols has no good route. Makes no request. */
void object_widen(struct placement *placement, const struct object *object, uint64_t *offset,
                  uint64_t *bytes);

/* Reads about k fragments once and writes those of `wanted` to their targets. Succeeds if the
 * object was decoded, even if some uploads failed. */
int object_repair(struct store *store, struct placement *placement, const struct object *object,
                  const struct slots *wanted, struct write_result *result, struct object_io *io,
                  struct error *err);

/* Reads `object` once and writes it to another placement, as object_write() would, under
 * copy->name. The packed bytes are kept as they are. */
int object_copy(struct store *store, struct placement *from, const struct object *object,
                struct placement *to, uint32_t min_fragments, struct object *copy,
                struct write_result *result, struct object_io *io, struct error *err);

struct verify_result {
    struct slots sound, corrupt, absent;
    struct slots failed;    /* with an error or a broken connection; the rest were too slow */
    struct slots withheld;  /* of those: for a cause that says nothing against the fragment */
    uint32_t weakest_block; /* the fewest good symbols that any block has */
};

/* Reads the fragments of `wanted` whole, and checks their headers, lengths and every tag. */
int object_verify(struct store *store, struct placement *placement, const struct object *object,
                  const struct slots *wanted, struct verify_result *result, struct object_io *io,
                  struct error *err);
