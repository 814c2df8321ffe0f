/* Turns the plans of streams.h into fetches: finds where a file goes on, and joins ranges that
 * lie close together in one object. Any thread may call. */
#pragma once

#include "volume/cache/mapping.h"
#include "volume/cache/prefetcher.h"

struct readahead;

struct readahead *readahead_new(struct shared_state *shared, struct cluster *cluster,
                                struct prefetcher *prefetcher);
void readahead_free(struct readahead *readahead);

/* Tells it of a read from `offset` on, before that is served. Does not wait for the nodes. */
void readahead_note(struct readahead *readahead, uint64_t ino, uint64_t offset,
                    const struct mapping *mapping);
