/* Decoded bytes of stored objects, in pages that are filled a sector at a time.
 *
 * A reader pins a span of pages, and waits until its sectors are there. Whoever fetches sectors
 * first reserves them; that reservation is a span too.
 *
 * (1) A pinned page is never evicted, and a valid sector never changes.
 * (2) Every sector can be fetched again: unwritten data never lives here.
 * (3) A sector belongs to at most one reservation, so concurrent misses cost one fetch.
 *
 * Locking: any thread may call; a span is one thread's at a time. The cache's mutex is taken last
 * and never held across I/O. */
#pragma once

#include <sys/uio.h>

#include "util/cancel.h"
#include "util/os.h"

#define CACHE_SECTOR_BYTES (4 * KIB)
#define CACHE_PAGE_BYTES (64 * KIB)

struct cache;

/* The stamp is a part of the object's hash, since an id may stand for other bytes after a rollback.
 */
struct cache_object {
    uint64_t id, stamp, size;
};

/* Consecutive pages of one object, pinned. All zeros is an empty span. */
struct cache_span {
    struct cache_object object;
    uint64_t offset, end;
    struct span_page *pages;
    size_t count;
    bool read_once; /* the holder may set it: a page that was read in full is evicted first */
};

/* The limit is borrowed, and may change at any time. */
struct cache *cache_new(struct os *os, const _Atomic int64_t *limit_bytes);
void cache_free(struct cache *cache);
uint64_t cache_used_bytes(struct cache *cache);

/* Names a page, here and on disk. */
uint64_t cache_page_key(const struct cache_object *object, uint64_t offset);

/* Whether it keeps a page for that byte, be it filled or not. */
bool cache_has_page(struct cache *cache, const struct cache_object *object, uint64_t offset);

enum span_state {
    SPAN_READY,
    SPAN_PENDING, /* every sector that is not there is reserved */
    SPAN_MISSING,
};

/* For a reader. Returns -ENOBUFS if pinned pages leave no room. */
int cache_pin(struct cache *cache, const struct cache_object *object, uint64_t offset, uint64_t end,
              struct cache_span *out);
enum span_state cache_state(struct cache *cache, const struct cache_span *span);

/* Waits for other threads' reservations. Gives -ENODATA if one of them failed, -EINTR, or
 * -ETIMEDOUT once no reservation at all has been filled for `timeout_ms`. */
int cache_await(struct cache *cache, const struct cache_span *span, int64_t timeout_ms,
                const struct cancel *cancel);

/* The part of a ready span that lies in its page number `index`; valid until it is released. */
struct iovec span_piece(const struct cache_span *span, size_t index);

/* For a fetch: takes the sectors of the range that are neither there nor reserved, as far as there
 * is room, and sets the span to the first and the last of them. Returns false if there are none.
 * A `speculative` reservation leaves a part of the cache to readers. */
bool cache_reserve(struct cache *cache, const struct cache_object *object, uint64_t offset,
                   uint64_t end, bool speculative, struct cache_span *out);

/* Takes the next bytes of a reservation, all in one page. They must come in order and without a
 * gap. Returns the page's data if they have completed it, and otherwise NULL. */
const uint8_t *cache_fill(struct cache *cache, struct cache_span *reservation, uint64_t offset,
                          const uint8_t *data, size_t bytes);

/* Unpins the pages, and gives up whatever part of a reservation was not filled. */
void cache_release(struct cache *cache, struct cache_span *span);
