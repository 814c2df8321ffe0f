/* A hash table from symbol ids to numbers. A zeroed one is empty. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

#define ID_ABSENT UINT32_MAX

struct id_map {
    struct id_entry *entries;
    unsigned bits;
    uint32_t count;
};

/* Makes room for `more` ids. Returns 0 or -ENOMEM. */
int codec_id_map_reserve(struct id_map *map, size_t more);
/* The id is new, and there is room for it. */
void codec_id_map_put(struct id_map *map, uint32_t id, uint32_t value);
/* Returns the id's value, or ID_ABSENT. */
uint32_t codec_id_map_get(const struct id_map *map, uint32_t id);
void codec_id_map_free(struct id_map *map);

#pragma GCC visibility pop
