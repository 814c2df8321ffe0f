#include "backend/object/coder.h"

#include <stdatomic.h>

#include "util/lock.h"
#include "util/mem.h"

#define CACHED_PLANS 32

struct plan_key {
    uint32_t kind, k;
    struct slots have, want;
};

struct shared_plan {
    atomic_uint references;
    struct plan_key key;
    int rc;                   /* sets that cannot be decoded are remembered too */
    struct codec_plan *codec; /* NULL if nothing is wanted */
    size_t have_count, want_count;
    uint32_t slots[]; /* those at hand, then the wanted ones */
};

struct plan_cache {
    struct mutex lock;
    struct shared_plan *plans[CACHED_PLANS]; /* most recently used first */
};

struct slots slots_between(uint32_t first, uint32_t end)
{
    struct slots set = { 0 };

    for (uint32_t slot = first; slot < end; slot++)
        slots_add(&set, slot);
    return set;
}

static void plan_release(struct shared_plan *plan)
{
    if (!plan || atomic_fetch_sub(&plan->references, 1) > 1)
        return;
    if (plan->codec)
        codec_plan_free(plan->codec);
    free(plan);
}

static size_t list_slots(const struct slots *set, uint32_t n, uint32_t *out)
{
    size_t count = 0;

    for (uint32_t slot = 0; slot < n; slot++)
        if (slots_has(set, slot))
            out[count++] = slot;
    return count;
}

static struct shared_plan *plan_solve(const struct plan_key *key, uint32_t n)
{
    struct shared_plan *plan = xcalloc(1, sizeof(*plan) + n * sizeof(*plan->slots));

    plan->references = 1;
    plan->key = *key;
    plan->have_count = list_slots(&key->have, n, plan->slots);
    plan->want_count = list_slots(&key->want, n, plan->slots + plan->have_count);
    if (plan->want_count > 0)
        plan->rc = codec_plan_new(key->kind, key->k, plan->slots, plan->have_count,
                                  plan->slots + plan->have_count, plan->want_count, &plan->codec);
    return plan;
}

struct plan_cache *plan_cache_new(struct os *os)
{
    struct plan_cache *cache = xcalloc(1, sizeof(*cache));

    mutex_init(&cache->lock, os, RANK_LEAF);
    return cache;
}

void plan_cache_free(struct plan_cache *cache)
{
    for (size_t i = 0; i < CACHED_PLANS; i++)
        plan_release(cache->plans[i]);
    mutex_destroy(&cache->lock);
    free(cache);
}

/* Overwrites the entry at `index`. */
static void put_first(struct plan_cache *cache, size_t index, struct shared_plan *plan)
{
    memmove(cache->plans + 1, cache->plans, index * sizeof(*cache->plans));
    cache->plans[0] = plan;
    plan->references++;
}

static struct shared_plan *cache_find(struct plan_cache *cache, const struct plan_key *key)
{
    struct shared_plan *found = NULL;

    mutex_lock(&cache->lock);
    for (size_t i = 0; !found && i < CACHED_PLANS && cache->plans[i]; i++) {
        if (memcmp(&cache->plans[i]->key, key, sizeof(*key)) == 0) {
            found = cache->plans[i];
            put_first(cache, i, found);
        }
    }
    mutex_unlock(&cache->lock);
    return found;
}

static void cache_insert(struct plan_cache *cache, struct shared_plan *plan)
{
    struct shared_plan *evicted;

    mutex_lock(&cache->lock);
    evicted = cache->plans[CACHED_PLANS - 1];
    put_first(cache, CACHED_PLANS - 1, plan);
    mutex_unlock(&cache->lock);
    plan_release(evicted);
}

static void make_room(struct coder *coder)
{
    size_t bytes = codec_plan_scratch_bytes(coder->plan->codec, coder->shape->symbol_bytes);

    if (!coder->symbols)
        coder->symbols = xcalloc(coder->shape->code.n, sizeof(*coder->symbols));
    if (bytes > coder->scratch_bytes) {
        free(coder->scratch);
        coder->scratch = xmalloc(bytes);
        coder->scratch_bytes = bytes;
    }
}

int coder_prepare(struct coder *coder, const struct slots *have, const struct slots *want)
{
    const struct code *code = &coder->shape->code;
    struct plan_key key = { .kind = code->kind, .k = code->k, .have = *have, .want = *want };
    struct shared_plan *plan;

    slots_remove_all(&key.want, have);
    plan = cache_find(coder->cache, &key);
    if (!plan) {
        plan = plan_solve(&key, code->n);
        if (plan->rc == 0 || plan->rc == -EAGAIN)
            cache_insert(coder->cache, plan);
    }
    plan_release(coder->plan);
    coder->plan = plan;
    if (plan->rc == 0 && plan->codec)
        make_room(coder);
    return plan->rc;
}

bool coder_can_run(const struct coder *coder, const struct slots *have)
{
    const struct shared_plan *plan = coder->plan;

    if (!plan || plan->rc < 0)
        return false;
    for (size_t i = 0; i < plan->have_count; i++)
        if (!slots_has(have, plan->slots[i]))
            return false;
    return true;
}

void coder_run(struct coder *coder, uint8_t *row)
{
    const struct shared_plan *plan = coder->plan;
    size_t symbol_bytes = coder->shape->symbol_bytes;

    if (!plan->codec)
        return;
    for (size_t i = 0; i < plan->have_count + plan->want_count; i++)
        coder->symbols[i] = row + plan->slots[i] * symbol_bytes;
    codec_plan_run(plan->codec, (const uint8_t *const *)coder->symbols,
                   coder->symbols + plan->have_count, symbol_bytes, coder->scratch);
}

void coder_free(struct coder *coder)
{
    plan_release(coder->plan);
    free(coder->symbols);
    free(coder->scratch);
}
