/* The memory that blocks pass through: one mapping, leased lowest address first, so that its pages
 * are reused and their number is bounded.
 *
 * (1) A call takes one lease, before its session, so calls never wait for each other in a circle.
 * (2) Bulk leases, those that are large and could use more than their least, never take the last
 *     fifth of the budget, which is thus always there for small reads.
 *
 * Locking: any thread may call. */
#pragma once

#include "util/cancel.h"
#include "util/error.h"
#include "util/list.h"
#include "util/os.h"

struct pool;

struct demand {
    size_t least_bytes, most_bytes;
    uint32_t width; /* n; very wide codes get a larger budget */
};

struct lease {
    uint8_t *data;
    size_t bytes;

    bool is_pooled, is_bulk;
    struct list link;
};

struct pool *pool_new(struct os *os);
void pool_free(struct pool *pool);

/* Waits until the least is free; fails only with -EINTR. `out` stays in place until released. */
int pool_lease(struct pool *pool, const struct demand *demand, const struct cancel *cancel,
               struct lease *out);

/* Does nothing with a lease of all zeros. */
void pool_release(struct pool *pool, struct lease *lease);
