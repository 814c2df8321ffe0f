/* Where a range of a file is, as of one instant. */
#pragma once

#include "meta/objects.h"
#include "meta/tree.h"
#include "volume/cache/cache.h"

/* An extent, with what a read must know of its object. */
struct mapping_part {
    struct extent extent;
    struct cache_object object;
    uint32_t symbol_bytes;
    bool staged;
};

struct mapping {
    uint64_t file_bytes;
    uint64_t end; /* what the parts do not cover up to here is a hole */
    size_t count;
    struct mapping_part parts[META_LOCATE_MAX];
};

/* Stops short of `end` at the end of the file, or where the range has too many parts. */
int mapping_load(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t end,
                 struct mapping *out);

/* Whether each object is still the one that it was, or is gone. Only on a follower, after the
 * writer's rollback, can an id come to stand for other bytes. */
bool mapping_is_current(struct meta *meta, const struct mapping *mapping);
