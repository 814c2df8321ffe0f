/* Allocations that are freed together. A zeroed arena is empty. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#pragma GCC visibility push(hidden)

struct arena {
    union arena_chunk *newest;
    bool failed; /* Stays set, so one check covers several allocations. */
};

/* Returns zeroed memory, or NULL. */
void *codec_arena_alloc(struct arena *arena, size_t count, size_t item_bytes);
void codec_arena_free(struct arena *arena);

#define ARENA_NEW(arena, pointer, count)                                                           \
    ((pointer) = codec_arena_alloc(arena, count, sizeof(*(pointer))))

#pragma GCC visibility pop
