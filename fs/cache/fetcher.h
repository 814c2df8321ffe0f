/* Fills the cache from the disk cache and the nodes: for a reader on its own thread, and ahead of
 * readers on a few threads that sleep when there is nothing to do. Any thread may call. */
#pragma once

#include "fs/cache/cache.h"
#include "repair/volume.h"

struct fetcher;

struct fetcher *fetcher_new(struct volume *volume, struct cache *cache);

/* Cancels what is being read ahead. */
void fetcher_free(struct fetcher *fetcher);

/* Each fetches what the cache lacks of a range and nobody else is fetching. */
int fetcher_fetch(struct fetcher *fetcher, const struct cache_object *object, uint64_t offset,
                  uint64_t end, const struct object_io *io, struct error *err);
void fetcher_prefetch(struct fetcher *fetcher, const struct cache_object *object, uint64_t offset,
                      uint64_t end);

/* A reader waits for the span: whatever is queued of it goes first. */
void fetcher_hurry(struct fetcher *fetcher, const struct span *span);

/* Like volume_read(), past the cache but in turn with the fetches. */
int fetcher_read(struct fetcher *fetcher, uint64_t object, uint64_t offset, uint64_t bytes,
                 object_sink_fn *sink, void *context, const struct object_io *io,
                 struct error *err);

/* Adds its figures to a JSON object. */
void fetcher_status(struct fetcher *fetcher, json_t *status);
