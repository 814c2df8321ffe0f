/* Runs the codec over rows, with plans that are solved once and shared between calls.
 * A row is one block in memory: its n symbols, in the order of their slots.
 *
 * Locking: any thread may use the cache; a coder belongs to one. */
#pragma once

#include "backend/object/fragment.h"

struct plan_cache;

struct plan_cache *plan_cache_new(struct os *os);
void plan_cache_free(struct plan_cache *cache);

/* All zeros but for the first two fields is a coder without a plan. */
struct coder {
    struct plan_cache *cache;
    const struct object_shape *shape;

    struct shared_plan *plan;
    uint8_t **symbols;
    void *scratch;
    size_t scratch_bytes;
};

/* Gets ready to compute the symbols of `want` that `have` lacks. Returns -EAGAIN if those at hand
 * do not determine the block. */
int coder_prepare(struct coder *coder, const struct slots *have, const struct slots *want);

/* Whether the plan that was last prepared needs nothing but these. */
bool coder_can_run(const struct coder *coder, const struct slots *have);
void coder_run(struct coder *coder, uint8_t *row);
void coder_free(struct coder *coder);

/* The slots from `first` up to `end`. */
struct slots slots_between(uint32_t first, uint32_t end);
