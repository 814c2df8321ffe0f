/* Fetches ahead of readers, on a few threads that sleep when there is nothing to do.
 *
 * A window is a range that is read ahead. A round is one request to each of k nodes, and costs
 * about the same whatever it brings. The cache holds only a few windows, so a round may ask for
 * more than its first one. The rest waits in the connections until later windows join the round,
 * and is given up if they do not come soon.
 *
 * Locking: any thread may call. */
#pragma once

#include "volume/cache/fetcher.h"

struct prefetcher;

struct prefetcher *prefetcher_new(struct shared_state *shared, struct cache *cache,
                                  struct fetcher *fetcher);
void prefetcher_free(struct prefetcher *prefetcher);

/* It reads ahead only while it is started. Stopping cancels what is under way. */
void prefetcher_start(struct prefetcher *prefetcher);
void prefetcher_stop(struct prefetcher *prefetcher);

/* Queues what the cache lacks of the range and nobody else is fetching. The reader is expected to
 * go on up to `reach`. If that is beyond `end`, it ends a sector or the object. */
void prefetcher_add(struct prefetcher *prefetcher, const struct cache_object *object,
                    uint64_t offset, uint64_t end, uint64_t reach);

/* A reader waits for the span: whatever is queued of it goes first. */
void prefetcher_prioritize(struct prefetcher *prefetcher, const struct cache_span *span);

/* How many bytes have been read ahead. */
uint64_t prefetcher_bytes(struct prefetcher *prefetcher);
