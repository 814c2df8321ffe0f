/* Pages are evicted by a clock hand, in the order in which they were taken, so what was read ahead
 * outlives what has been read. A page that served more than its size is passed over once. A
 * consumed page, one of a read_once span that was read in full, is reused before any other and
 * before the cache grows: memory that was never touched is slow. */
#include "volume/cache/cache.h"

#include <assert.h>
#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "util/hash.h"
#include "util/list.h"
#include "util/lock.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/table.h"

#define SLAB_BYTES (2 * MIB) /* one huge page */
#define SLAB_PAGES (SLAB_BYTES / CACHE_PAGE_BYTES)

struct cache_page {
    uint64_t key;
    uint64_t object, stamp, offset;
    uint8_t *data;
    uint32_t valid, reserved; /* sectors */
    uint32_t pins;
    uint64_t served_bytes;
    bool listed, read_once;
    bool skip_once; /* it was taken out of turn, so the hand passes it once */
    struct list consumed_link;
    struct cond changed;
};

struct span_page {
    struct cache_page *page;
    uint32_t reserved;
};

struct slab {
    void *mapping;
    struct cache_page pages[SLAB_PAGES];
};

struct cache {
    struct os *os;
    struct mutex mutex;
    const _Atomic int64_t *limit_bytes;
    struct table pages;
    struct list consumed; /* not pinned */
    struct slab **slabs;
    size_t slab_count, slab_capacity;
    size_t hand, pinned_pages;
    int64_t filled_ms;
};

static uint64_t page_start(uint64_t offset)
{
    return offset - offset % CACHE_PAGE_BYTES;
}

/* The sectors of a page that the range touches. */
static uint32_t sectors_of(const struct cache_page *page, uint64_t offset, uint64_t end)
{
    uint64_t from = MAX(offset, page->offset) - page->offset;
    uint64_t to = MIN(end - page->offset, CACHE_PAGE_BYTES);

    return (1U << div_round_up(to, CACHE_SECTOR_BYTES)) - (1U << from / CACHE_SECTOR_BYTES);
}

static struct slab *slab_new(struct os *os)
{
    /* Twice the size, so that an aligned slab lies within; the rest is never touched. */
    uint8_t *mapping =
        mmap(NULL, 2 * SLAB_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct slab *slab;
    uint8_t *data;

    if (mapping == MAP_FAILED)
        return NULL;
    data = mapping + -(uintptr_t)mapping % SLAB_BYTES;
    madvise(mapping, 2 * SLAB_BYTES, MADV_NOHUGEPAGE);
    madvise(data, SLAB_BYTES, MADV_HUGEPAGE);
    slab = xcalloc(1, sizeof(*slab));
    slab->mapping = mapping;
    for (size_t i = 0; i < SLAB_PAGES; i++) {
        slab->pages[i].data = data + i * CACHE_PAGE_BYTES;
        list_init(&slab->pages[i].consumed_link);
        cond_init(&slab->pages[i].changed, os);
    }
    return slab;
}

static void evict(struct cache *cache, struct cache_page *page)
{
    if (page->listed)
        table_remove(&cache->pages, page->key);
    list_remove(&page->consumed_link);
    page->listed = page->read_once = false;
    page->valid = 0;
    page->served_bytes = 0;
}

/* Returns false if one of its pages is pinned. */
static bool drop_last_slab(struct cache *cache)
{
    struct slab *slab = cache->slabs[cache->slab_count - 1];

    for (size_t i = 0; i < SLAB_PAGES; i++)
        if (slab->pages[i].pins > 0)
            return false;
    for (size_t i = 0; i < SLAB_PAGES; i++) {
        evict(cache, &slab->pages[i]);
        cond_destroy(&slab->pages[i].changed);
    }
    munmap(slab->mapping, 2 * SLAB_BYTES);
    free(slab);
    cache->slab_count--;
    return true;
}

static size_t slab_limit(const struct cache *cache)
{
    uint64_t limit_bytes = (uint64_t)*cache->limit_bytes;

    return MAX(limit_bytes / SLAB_BYTES, 1);
}

static void shrink_to_limit(struct cache *cache)
{
    while (cache->slab_count > slab_limit(cache) && drop_last_slab(cache))
        continue;
}

static void add_slab(struct cache *cache)
{
    struct slab *slab = slab_new(cache->os);

    if (!slab)
        return;
    cache->slabs =
        xgrow(cache->slabs, &cache->slab_capacity, cache->slab_count + 1, sizeof(*cache->slabs));
    cache->slabs[cache->slab_count++] = slab;
}

static struct cache_page *take_page(struct cache *cache)
{
    size_t limit = slab_limit(cache), count;

    if (!list_is_empty(&cache->consumed) && cache->slab_count <= limit) {
        struct cache_page *page =
            CONTAINER_OF(cache->consumed.next, struct cache_page, consumed_link);

        evict(cache, page);
        page->skip_once = true;
        return page;
    }
    if (cache->hand == cache->slab_count * SLAB_PAGES && cache->slab_count < limit)
        add_slab(cache);
    count = MIN(cache->slab_count, limit) * SLAB_PAGES;
    for (size_t step = 0; step < 2 * count; step++) {
        size_t at = cache->hand < count ? cache->hand : 0;
        struct cache_page *page = &cache->slabs[at / SLAB_PAGES]->pages[at % SLAB_PAGES];

        cache->hand = at + 1;
        if (page->pins == 0 && !page->skip_once && page->served_bytes <= CACHE_PAGE_BYTES) {
            evict(cache, page);
            return page;
        }
        page->skip_once = false;
        page->served_bytes = 0;
    }
    return NULL;
}

static struct cache_page *pin_page(struct cache *cache, const struct cache_object *object,
                                   uint64_t offset)
{
    uint64_t key = cache_page_key(object, offset);
    struct cache_page *page = table_get(&cache->pages, key);

    if (!page && (page = take_page(cache))) {
        page->key = key;
        page->object = object->id;
        page->stamp = object->stamp;
        page->offset = offset;
        page->listed = true;
        table_put(&cache->pages, key, page);
    }
    if (!page || page->object != object->id || page->stamp != object->stamp ||
        page->offset != offset)
        return NULL;
    list_remove(&page->consumed_link);
    cache->pinned_pages += page->pins++ == 0;
    return page;
}

static void unpin_page(struct cache *cache, struct span_page *held)
{
    struct cache_page *page = held->page;

    if (held->reserved) {
        page->reserved &= ~held->reserved;
        cond_broadcast(&page->changed);
    }
    cache->pinned_pages -= --page->pins == 0;
    if (page->pins == 0 && page->read_once && page->served_bytes == CACHE_PAGE_BYTES)
        list_append(&cache->consumed, &page->consumed_link);
}

struct cache *cache_new(struct os *os, const _Atomic int64_t *limit_bytes)
{
    struct cache *cache = xcalloc(1, sizeof(*cache));

    cache->os = os;
    mutex_init(&cache->mutex, os, RANK_CACHE);
    list_init(&cache->consumed);
    cache->limit_bytes = limit_bytes;
    return cache;
}

void cache_free(struct cache *cache)
{
    assert(cache->pinned_pages == 0);
    while (cache->slab_count > 0 && drop_last_slab(cache))
        continue;
    table_free(&cache->pages);
    mutex_destroy(&cache->mutex);
    free(cache->slabs);
    free(cache);
}

uint64_t cache_used_bytes(struct cache *cache)
{
    uint64_t bytes;

    mutex_lock(&cache->mutex);
    shrink_to_limit(cache);
    bytes = cache->pages.count * CACHE_PAGE_BYTES;
    mutex_unlock(&cache->mutex);
    return bytes;
}

uint64_t cache_page_key(const struct cache_object *object, uint64_t offset)
{
    uint64_t words[] = { object->id, object->stamp, offset };

    return hash64(words, sizeof(words), 0);
}

bool cache_has_page(struct cache *cache, const struct cache_object *object, uint64_t offset)
{
    uint64_t key = cache_page_key(object, page_start(offset));
    bool found;

    mutex_lock(&cache->mutex);
    found = table_get(&cache->pages, key) != NULL;
    mutex_unlock(&cache->mutex);
    return found;
}

static struct cache_span span_over(const struct cache_object *object, uint64_t offset, uint64_t end)
{
    size_t capacity = div_round_up(end - page_start(offset), CACHE_PAGE_BYTES);

    return (struct cache_span){ .object = *object,
                                .offset = offset,
                                .end = end,
                                .pages = xcalloc(capacity, sizeof(struct span_page)) };
}

int cache_pin(struct cache *cache, const struct cache_object *object, uint64_t offset, uint64_t end,
              struct cache_span *out)
{
    uint64_t at = page_start(offset);

    assert(offset < end && end <= object->size);
    *out = span_over(object, offset, end);
    mutex_lock(&cache->mutex);
    shrink_to_limit(cache);
    for (struct cache_page *page; at < end && (page = pin_page(cache, object, at));) {
        page->served_bytes += MIN(end, at + CACHE_PAGE_BYTES) - MAX(offset, at);
        out->pages[out->count++].page = page;
        at += CACHE_PAGE_BYTES;
    }
    mutex_unlock(&cache->mutex);
    if (at >= end)
        return 0;
    cache_release(cache, out);
    return -ENOBUFS;
}

static enum span_state page_state(const struct cache_page *page, const struct cache_span *span)
{
    uint32_t absent = sectors_of(page, span->offset, span->end) & ~page->valid;

    if (absent & ~page->reserved)
        return SPAN_MISSING;
    return absent ? SPAN_PENDING : SPAN_READY;
}

enum span_state cache_state(struct cache *cache, const struct cache_span *span)
{
    enum span_state worst = SPAN_READY;

    mutex_lock(&cache->mutex);
    for (size_t i = 0; i < span->count; i++) {
        enum span_state state = page_state(span->pages[i].page, span);

        worst = MAX(worst, state);
    }
    mutex_unlock(&cache->mutex);
    return worst;
}

int cache_await(struct cache *cache, const struct cache_span *span, int64_t timeout_ms,
                const struct cancel *cancel)
{
    int64_t began_ms = os_now_ms(cache->os);
    int rc = 0;

    mutex_lock(&cache->mutex);
    /* Reservations are filled in order, so beginning with the last page usually means one wake-up.
     */
    for (size_t left = span->count; rc == 0 && left > 0;) {
        struct cache_page *page = span->pages[left - 1].page;
        enum span_state state = page_state(page, span);

        if (state == SPAN_READY)
            left--;
        else if (state == SPAN_MISSING)
            rc = -ENODATA;
        else if (cancelled(cancel))
            rc = -EINTR;
        else if (os_now_ms(cache->os) >= MAX(began_ms, cache->filled_ms) + timeout_ms)
            rc = -ETIMEDOUT;
        else
            cond_wait_until(&page->changed, &cache->mutex, os_now_ms(cache->os) + CANCEL_POLL_MS);
    }
    mutex_unlock(&cache->mutex);
    return rc;
}

struct iovec span_piece(const struct cache_span *span, size_t index)
{
    const struct cache_page *page = span->pages[index].page;
    uint64_t from = MAX(span->offset, page->offset);
    uint64_t to = MIN(span->end, page->offset + CACHE_PAGE_BYTES);

    return (struct iovec){ page->data + (from - page->offset), to - from };
}

/* Lets go of the pages at the end in which nothing is reserved, and fits the range to the rest. */
static void trim_reservation(struct cache *cache, struct cache_span *reservation)
{
    const struct span_page *first = reservation->pages, *last;

    while (reservation->count > 0 && !reservation->pages[reservation->count - 1].reserved)
        unpin_page(cache, &reservation->pages[--reservation->count]);
    if (reservation->count == 0)
        return;
    last = &reservation->pages[reservation->count - 1];
    reservation->offset =
        first->page->offset + (unsigned)__builtin_ctz(first->reserved) * CACHE_SECTOR_BYTES;
    reservation->end =
        last->page->offset + (unsigned)(32 - __builtin_clz(last->reserved)) * CACHE_SECTOR_BYTES;
    reservation->end = MIN(reservation->end, reservation->object.size);
}

bool cache_reserve(struct cache *cache, const struct cache_object *object, uint64_t offset,
                   uint64_t end, bool speculative, struct cache_span *out)
{
    size_t pin_limit = speculative ? slab_limit(cache) * SLAB_PAGES * 3 / 4 : SIZE_MAX;

    assert(offset < end && end <= object->size);
    *out = span_over(object, offset, end);
    mutex_lock(&cache->mutex);
    for (uint64_t at = page_start(offset); at < end && cache->pinned_pages < pin_limit;
         at += CACHE_PAGE_BYTES) {
        struct cache_page *page = pin_page(cache, object, at);
        struct span_page *held = &out->pages[out->count];

        if (!page)
            break;
        held->page = page;
        held->reserved = sectors_of(page, offset, end) & ~(page->valid | page->reserved);
        page->reserved |= held->reserved;
        if (held->reserved || out->count > 0)
            out->count++;
        else
            unpin_page(cache, held);
    }
    trim_reservation(cache, out);
    mutex_unlock(&cache->mutex);
    if (out->count == 0)
        cache_release(cache, out);
    return out->count > 0;
}

static void copy_reserved(const struct span_page *held, size_t from, const uint8_t *data,
                          size_t bytes)
{
    for (size_t at = from, end = from + bytes, next; at < end; at = next) {
        uint32_t ahead = held->reserved >> at / CACHE_SECTOR_BYTES;
        unsigned run = ahead & 1 ? (unsigned)__builtin_ctz(~ahead) : 1;

        next = MIN((at / CACHE_SECTOR_BYTES + run) * CACHE_SECTOR_BYTES, end);
        if (ahead & 1)
            memcpy(held->page->data + at, data + (at - from), next - at);
    }
}

const uint8_t *cache_fill(struct cache *cache, struct cache_span *reservation, uint64_t offset,
                          const uint8_t *data, size_t bytes)
{
    struct span_page *held =
        &reservation->pages[(offset - page_start(reservation->offset)) / CACHE_PAGE_BYTES];
    struct cache_page *page = held->page;
    uint64_t last = MIN(page->offset + CACHE_PAGE_BYTES, reservation->end);
    bool whole;

    assert(offset >= reservation->offset && offset + bytes <= last);
    copy_reserved(held, offset - page->offset, data, bytes);
    if (offset + bytes < last || !held->reserved)
        return NULL;
    mutex_lock(&cache->mutex);
    page->valid |= held->reserved;
    page->reserved &= ~held->reserved;
    whole = page->valid == sectors_of(page, 0, reservation->object.size);
    cache->filled_ms = os_now_ms(cache->os);
    mutex_unlock(&cache->mutex);
    cond_broadcast(&page->changed);
    held->reserved = 0;
    return whole ? page->data : NULL;
}

void cache_release(struct cache *cache, struct cache_span *span)
{
    mutex_lock(&cache->mutex);
    for (size_t i = 0; i < span->count; i++) {
        span->pages[i].page->read_once |= span->read_once;
        unpin_page(cache, &span->pages[i]);
    }
    mutex_unlock(&cache->mutex);
    free(span->pages);
    *span = (struct cache_span){ 0 };
}
