#include "codec/id_map.h"

#include <errno.h>
#include <stdlib.h>

struct id_entry {
    uint32_t id;
    uint32_t value_plus_one; /* 0 in a free entry. */
};

static struct id_entry *find(const struct id_map *map, uint32_t id)
{
    uint32_t at = id * UINT32_C(0x9e3779b1) >> (32 - map->bits);

    while (map->entries[at].value_plus_one && map->entries[at].id != id)
        at = (at + 1) & ((1U << map->bits) - 1);
    return &map->entries[at];
}

int codec_id_map_reserve(struct id_map *map, size_t more)
{
    struct id_map grown = { .bits = map->entries ? map->bits : 1, .count = map->count };

    while ((size_t)1 << grown.bits < 2 * (map->count + more))
        grown.bits++;
    if (map->entries && grown.bits == map->bits)
        return 0;
    grown.entries = calloc((size_t)1 << grown.bits, sizeof(*grown.entries));
    if (!grown.entries)
        return -ENOMEM;
    for (size_t i = 0; map->entries && i < (size_t)1 << map->bits; i++)
        if (map->entries[i].value_plus_one)
            *find(&grown, map->entries[i].id) = map->entries[i];
    free(map->entries);
    *map = grown;
    return 0;
}

void codec_id_map_put(struct id_map *map, uint32_t id, uint32_t value)
{
    *find(map, id) = (struct id_entry){ id, value + 1 };
    map->count++;
}

uint32_t codec_id_map_get(const struct id_map *map, uint32_t id)
{
    return map->entries ? find(map, id)->value_plus_one - 1 : ID_ABSENT;
}

void codec_id_map_free(struct id_map *map)
{
    free(map->entries);
    *map = (struct id_map){ 0 };
}
