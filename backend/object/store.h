/* What the parts of backend/object/ share. */
#pragma once

#include "backend/object/coder.h"
#include "backend/object/latency.h"
#include "backend/object/pool.h"
#include "util/os.h"

struct store {
    struct os *os;
    struct transport *transport;
    const struct keyring *keys;
    struct pool *pool;
    struct plan_cache *plans;
    struct index_cache *indexes;
    struct latency_tracker *latency;
};

/* The state of one read, write, repair or check of an object. */
struct access {
    struct store *store;
    struct placement *placement;
    struct object_io *io;
    struct id name;
    struct object_shape shape;
    struct sealer sealer;
    int64_t timeout_us;

    struct session *session; /* between access_begin() and access_end() */
    struct lease lease;
    bool may_yield; /* it holds too few descriptors to keep other calls waiting */
    char first_failure[2 * REASON_BYTES]; /* the first node that failed, and why */
};

/* After a failure there is nothing to close. */
int access_open(struct access *access, struct store *store, struct placement *placement,
                const struct object *object, struct object_io *io, struct error *err);
void access_close(struct access *access);

/* Takes memory, and a session for that many requests at once. */
int access_begin(struct access *access, const struct demand *demand, size_t requests,
                 struct error *err);
void access_end(struct access *access);

/* Returns -EINTR if the call has been cancelled. */
int access_check(const struct access *access, struct error *err);

/* Polls for a moment, and returns how long. Time in which this process did not run is left out,
 * so that no node is blamed for it. */
int64_t access_wait(struct access *access);

/* Between access_begin() and access_end(). Yielding sleeps for as long as the caller asks. */
bool access_should_yield(const struct access *access);
void access_yield(struct access *access);

/* A clock that stands still while yielding, for the nodes' latencies. */
int64_t access_clock_us(const struct access *access);

void access_report(struct access *access, uint32_t slot, const struct route *route,
                   enum fragment_event event, enum refusal refusal, int64_t latency_us,
                   const char *reason);

/* What a request's end says of its node. */
enum fragment_event access_event(const struct request *request, int rc);

/* For one symbol from each of `count` requests. */
struct demand symbols_demand(const struct object_shape *shape, size_t count);
/* For a ring through which `blocks` rows will pass. */
struct demand ring_demand(const struct object_shape *shape, size_t row_bytes, uint64_t blocks);
