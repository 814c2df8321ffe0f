#include "backend/object/pool.h"

#include <assert.h>
#include <sys/mman.h>

#include "util/lock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/slots.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(data, bytes) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(data, bytes) ((void)0)
#endif

#define BUDGET_BYTES (160 * MIB)
#define BUDGET_BYTES_PER_SLOT (96 * KIB)
#define SPAN_BYTES (SLOTS_MAX * BUDGET_BYTES_PER_SLOT)
#define HEAP_LEASE_BYTES (64 * KIB) /* up to this, malloc() reuses memory well enough */
#define SMALL_LEASE_BYTES (2 * MIB)
#define ALIGNMENT (4 * KIB)

struct pool {
    struct os *os;
    uint8_t *base;
    struct mutex lock;
    struct cond released;
    struct list leases; /* by address */
    size_t bulk_bytes;
    size_t touched_bytes; /* no lease has reached further */
};

struct gap {
    uint8_t *start;
    size_t bytes;
    struct list *before;
};

struct pool *pool_new(struct os *os)
{
    struct pool *pool = xcalloc(1, sizeof(*pool));

    pool->os = os;
    pool->base = mmap(NULL, SPAN_BYTES, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (pool->base == MAP_FAILED) {
        log_error("cannot reserve address space for buffers; raise `ulimit -v`");
        abort();
    }
    madvise(pool->base, SPAN_BYTES, MADV_HUGEPAGE);
    mutex_init(&pool->lock, os, RANK_LEAF);
    cond_init(&pool->released, os);
    list_init(&pool->leases);
    return pool;
}

void pool_free(struct pool *pool)
{
    assert(list_is_empty(&pool->leases));
    ASAN_UNPOISON_MEMORY_REGION(pool->base, pool->touched_bytes);
    munmap(pool->base, SPAN_BYTES);
    cond_destroy(&pool->released);
    mutex_destroy(&pool->lock);
    free(pool);
}

/* The first gap below `end` that holds `bytes`, or else the largest. */
static struct gap find_gap(struct pool *pool, const uint8_t *end, size_t bytes)
{
    struct gap best = { .start = pool->base, .before = pool->leases.next };
    uint8_t *start = pool->base;

    for (struct list *link = pool->leases.next; start < end; link = link->next) {
        struct lease *next = link == &pool->leases ? NULL : CONTAINER_OF(link, struct lease, link);
        size_t room = (size_t)((next ? MIN(next->data, end) : end) - start);

        if (room > best.bytes)
            best = (struct gap){ .start = start, .bytes = room, .before = link };
        if (room >= bytes || !next)
            break;
        start = next->data + next->bytes;
    }
    return best;
}

/* A bulk lease takes at most two thirds of what is left, so that more calls can begin. */
static bool try_lease(struct pool *pool, const struct demand *demand, struct lease *out)
{
    size_t budget = MAX(BUDGET_BYTES, demand->width * BUDGET_BYTES_PER_SLOT);
    size_t least = round_up(demand->least_bytes, ALIGNMENT);
    size_t bytes = round_up(demand->most_bytes, ALIGNMENT);
    struct gap gap;

    if (out->is_bulk) {
        size_t left;

        budget = round_up(budget / 5 * 4, ALIGNMENT);
        left = budget - MIN(budget, pool->bulk_bytes);
        bytes = round_up(MAX(least, MIN(demand->most_bytes, left / 3 * 2)), ALIGNMENT);
    }
    assert(least > 0 && least <= budget);
    gap = find_gap(pool, pool->base + budget, bytes);
    if (gap.bytes < least)
        return false;
    out->is_pooled = true;
    out->data = gap.start;
    out->bytes = MIN(bytes, gap.bytes);
    assert(gap.before);
    list_append(gap.before, &out->link);
    pool->bulk_bytes += out->is_bulk ? out->bytes : 0;
    pool->touched_bytes = MAX(pool->touched_bytes, (size_t)(out->data - pool->base) + out->bytes);
    ASAN_UNPOISON_MEMORY_REGION(out->data, out->bytes);
    return true;
}

int pool_lease(struct pool *pool, const struct demand *demand, const struct cancel *cancel,
               struct lease *out)
{
    *out = (struct lease){ .is_bulk =
                               demand->most_bytes > MAX(demand->least_bytes, SMALL_LEASE_BYTES) };
    if (demand->most_bytes <= HEAP_LEASE_BYTES) {
        out->bytes = MAX(demand->most_bytes, 1);
        out->data = xmalloc(out->bytes);
        return 0;
    }
    mutex_lock(&pool->lock);
    while (!try_lease(pool, demand, out) && !cancelled(cancel))
        cond_wait_until(&pool->released, &pool->lock, os_now_ms(pool->os) + CANCEL_POLL_MS);
    mutex_unlock(&pool->lock);
    return out->data ? 0 : -EINTR;
}

void pool_release(struct pool *pool, struct lease *lease)
{
    if (lease->is_pooled) {
        ASAN_POISON_MEMORY_REGION(lease->data, lease->bytes);
        mutex_lock(&pool->lock);
        list_remove(&lease->link);
        pool->bulk_bytes -= lease->is_bulk ? lease->bytes : 0;
        cond_broadcast(&pool->released);
        mutex_unlock(&pool->lock);
    } else {
        free(lease->data);
    }
    *lease = (struct lease){ 0 };
}
