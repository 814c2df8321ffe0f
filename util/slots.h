/* A set of a placement group's slots, as a value. All zeros is the empty set. */
#pragma once

#include "util/base.h"

/* The widest code, and so the most nodes in one group. */
#define SLOTS_MAX 8192

struct slots {
    uint64_t words[SLOTS_MAX / 64];
};

static inline bool slots_has(const struct slots *set, uint32_t slot)
{
    return set->words[slot / 64] >> (slot % 64) & 1;
}

static inline void slots_add(struct slots *set, uint32_t slot)
{
    set->words[slot / 64] |= UINT64_C(1) << (slot % 64);
}

static inline void slots_remove(struct slots *set, uint32_t slot)
{
    set->words[slot / 64] &= ~(UINT64_C(1) << (slot % 64));
}

static inline void slots_add_all(struct slots *set, const struct slots *others)
{
    for (size_t i = 0; i < ARRAY_COUNT(set->words); i++)
        set->words[i] |= others->words[i];
}

static inline void slots_remove_all(struct slots *set, const struct slots *others)
{
    for (size_t i = 0; i < ARRAY_COUNT(set->words); i++)
        set->words[i] &= ~others->words[i];
}

static inline uint32_t slots_count(const struct slots *set)
{
    uint32_t count = 0;

    for (size_t i = 0; i < ARRAY_COUNT(set->words); i++)
        count += (uint32_t)__builtin_popcountll(set->words[i]);
    return count;
}
