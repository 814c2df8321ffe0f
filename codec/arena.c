#include "codec/arena.h"

#include <stdlib.h>

union arena_chunk {
    union arena_chunk *older;
    max_align_t alignment;
};

void *codec_arena_alloc(struct arena *arena, size_t count, size_t item_bytes)
{
    union arena_chunk *chunk = NULL;
    size_t bytes;

    if (!__builtin_mul_overflow(count, item_bytes, &bytes) &&
        !__builtin_add_overflow(bytes, sizeof(*chunk), &bytes))
        chunk = calloc(1, bytes);
    if (!chunk) {
        arena->failed = true;
        return NULL;
    }
    chunk->older = arena->newest;
    arena->newest = chunk;
    return chunk + 1;
}

void codec_arena_free(struct arena *arena)
{
    while (arena->newest) {
        union arena_chunk *chunk = arena->newest;

        arena->newest = chunk->older;
        free(chunk);
    }
}
