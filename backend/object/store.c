#include "backend/object/store.h"

#include <stdio.h>

#include "backend/object/chunks.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/text.h"

#define DEFAULT_TIMEOUT_MS (30 * SECOND_MS)
#define POLL_US (10 * MILLISECOND_US)
#define YIELD_STEP_MS 20

/* A ring is deep enough for each node's share to be worth a system call. Beyond that, a smaller
 * one is faster, because it stays in the processor's cache. */
#define RING_MIN_ROWS 32
#define RING_BYTES (4 * MIB)

struct store *store_new(struct os *os, struct transport *transport, const struct keyring *keys)
{
    struct store store = { .os = os,
                           .transport = transport,
                           .keys = keys,
                           .pool = pool_new(os),
                           .plans = plan_cache_new(os),
                           .indexes = index_cache_new(os),
                           .latency = latency_tracker_new(os) };

    return xmemdup(&store, sizeof(store));
}

void store_free(struct store *store)
{
    if (!store)
        return;
    latency_tracker_free(store->latency);
    index_cache_free(store->indexes);
    plan_cache_free(store->plans);
    pool_free(store->pool);
    free(store);
}

int access_open(struct access *access, struct store *store, struct placement *placement,
                const struct object *object, struct object_io *io, struct error *err)
{
    int64_t timeout_ms = io->timeout_ms > 0 ? MIN(io->timeout_ms, YEAR_MS) : DEFAULT_TIMEOUT_MS;
    int rc;

    *access = (struct access){ .store = store,
                               .placement = placement,
                               .io = io,
                               .name = object->name,
                               .timeout_us = timeout_ms * MILLISECOND_US };
    rc = shape_of(object, &placement->code, &access->shape, err);
    if (rc == 0)
        sealer_init(&access->sealer, store->keys, &object->name, &access->shape);
    return rc;
}

void access_close(struct access *access)
{
    sealer_free(&access->sealer);
}

int access_check(const struct access *access, struct error *err)
{
    return cancelled(access->io->cancel) ? error_set(err, -EINTR, "interrupted") : 0;
}

int access_begin(struct access *access, const struct demand *demand, size_t requests,
                 struct error *err)
{
    if (pool_lease(access->store->pool, demand, access->io->cancel, &access->lease) < 0)
        return error_set(err, -EINTR, "interrupted");
    access->session = session_borrow(access->store->transport, requests);
    access->may_yield = requests <= transport_descriptor_budget(access->store->transport) / 3;
    return 0;
}

void access_end(struct access *access)
{
    session_return(access->session);
    access->session = NULL;
    pool_release(access->store->pool, &access->lease);
}

int64_t access_wait(struct access *access)
{
    int64_t start_us = os_now_us(access->store->os), waited_us;

    session_poll(access->session, POLL_US);
    waited_us = os_now_us(access->store->os) - start_us;
    return MIN(waited_us, 2 * POLL_US);
}

bool access_should_yield(const struct access *access)
{
    struct object_io *io = access->io;

    return access->may_yield && io->should_yield && io->should_yield(io) && !cancelled(io->cancel);
}

void access_yield(struct access *access)
{
    while (access_should_yield(access)) {
        int64_t start_us = os_now_us(access->store->os);

        os_sleep_ms(access->store->os, YIELD_STEP_MS);
        access->io->yielded_us += os_now_us(access->store->os) - start_us;
    }
}

int64_t access_clock_us(const struct access *access)
{
    return os_now_us(access->store->os) - access->io->yielded_us;
}

void access_report(struct access *access, uint32_t slot, const struct route *route,
                   enum fragment_event event, enum refusal refusal, int64_t latency_us,
                   const char *reason)
{
    if (event != FRAGMENT_OK && access->first_failure[0] == '\0')
        text_format(access->first_failure, sizeof(access->first_failure), " (%s: %s)",
                    endpoint_location(route->endpoint), reason);
    if (access->placement->report)
        access->placement->report(access->placement, slot, route, event, refusal, latency_us,
                                  reason);
}

enum fragment_event access_event(const struct request *request, int rc)
{
    bool reading = request->method == METHOD_GET;

    switch (rc) {
    case 0:
        return FRAGMENT_OK;
    case -EHOSTUNREACH:
    case -ETIMEDOUT:
        return FRAGMENT_SILENT;
    case -ENOSPC:
        return FRAGMENT_NO_ROOM;
    case -ENOENT:
        return reading ? FRAGMENT_ABSENT : FRAGMENT_REFUSED;
    case -ENODATA:
        /* That answer may have come from a proxy, so only a listing can confirm it. */
        if (reading && request->refusal != REFUSAL_NONE)
            return FRAGMENT_ABSENT;
        return reading ? FRAGMENT_CORRUPT : FRAGMENT_REFUSED;
    default:
        return FRAGMENT_REFUSED;
    }
}

struct demand ring_demand(const struct object_shape *shape, size_t row_bytes, uint64_t blocks)
{
    uint64_t rows = MAX(RING_MIN_ROWS, RING_BYTES / row_bytes);

    blocks = MAX(blocks, 1);
    return (struct demand){ .least_bytes = MIN(blocks, 2) * row_bytes,
                            .most_bytes = MIN(blocks, rows) * row_bytes,
                            .width = shape->code.n };
}

struct demand symbols_demand(const struct object_shape *shape, size_t count)
{
    size_t bytes = count * shape->symbol_bytes;

    return (struct demand){ bytes, bytes, shape->code.n };
}
