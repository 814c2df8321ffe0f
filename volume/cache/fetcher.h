/* Fills the cache from the disk cache and the nodes. It works on the caller's thread, and any
 * thread may call. */
#pragma once

#include "state/shared.h"
#include "volume/cache/cache.h"
#include "volume/cache/status.h"

struct cluster;
struct fetcher;
struct staging;

struct cache_fetch {
    struct cache_span reservation;

    /* One set of requests can serve several reservations: the nodes are asked for all up to
     * `reach`, if that lies further on. Each time that a reservation is full, next_reservation()
     * replaces it with the one that follows, or returns false. */
    uint64_t reach;
    bool (*next_reservation)(struct cache_fetch *fetch);

    /* The fetcher's: */
    struct fetcher *fetcher;
    uint64_t done; /* the offset up to which the reservation is filled */
    bool abandoned;
};

struct fetcher *fetcher_new(struct shared_state *shared, struct cluster *cluster,
                            struct staging *staging, struct cache *cache);
void fetcher_free(struct fetcher *fetcher);

/* Fills the reservation, which the caller releases. */
int fetcher_run(struct fetcher *fetcher, struct cache_fetch *fetch, const struct object_io *io,
                struct error *err);

/* Fetches what the cache lacks of a range and nobody else is fetching. */
int fetcher_fetch(struct fetcher *fetcher, const struct cache_object *object, uint64_t offset,
                  uint64_t end, const struct object_io *io, struct error *err);

/* Like staging_read_object(), without the cache, but within the same limit on requests as fetches.
 */
int fetcher_read(struct fetcher *fetcher, uint64_t object, uint64_t offset, uint64_t bytes,
                 object_sink_fn *sink, void *context, const struct object_io *io,
                 struct error *err);

/* Fills in the figures of the disk cache and the nodes. */
void fetcher_status(struct fetcher *fetcher, struct cache_status *status);
