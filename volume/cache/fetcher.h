/* Fills the cache from the disk cache and the nodes, on the caller's thread. Any thread may call.
 */
#pragma once

#include "volume/cache/cache.h"
#include "volume/volume.h"

struct fetcher;

struct fetch {
    struct span claim;

    /* If this lies beyond the claim, the nodes are asked for all up to it. Whenever a claim is
     * filled, go_on() then puts the one that follows it in its place, or returns false. */
    uint64_t reach;
    bool (*go_on)(struct fetch *fetch);

    /* The fetcher's: */
    struct fetcher *fetcher;
    uint64_t done; /* the offset up to which the claim is filled */
    bool given_up;
};

struct fetcher *fetcher_new(struct volume *volume, struct cache *cache);
void fetcher_free(struct fetcher *fetcher);

/* Fills the claim, which the caller releases. */
int fetcher_run(struct fetcher *fetcher, struct fetch *fetch, const struct object_io *io,
                struct error *err);

/* Fetches what the cache lacks of a range and nobody else is fetching. */
int fetcher_fetch(struct fetcher *fetcher, const struct cache_object *object, uint64_t offset,
                  uint64_t end, const struct object_io *io, struct error *err);

/* Like volume_read(), past the cache but in turn with the fetches. */
int fetcher_read(struct fetcher *fetcher, uint64_t object, uint64_t offset, uint64_t bytes,
                 object_sink_fn *sink, void *context, const struct object_io *io,
                 struct error *err);

/* Adds its figures to a JSON object. */
void fetcher_status(struct fetcher *fetcher, json_t *status);
