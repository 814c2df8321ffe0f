/* The cache's second level: whole pages in a local file that has no name, so that it starts empty
 * and leaves nothing behind. The oldest page makes room for the newest.
 *
 * A page is checked against a checksum that is kept in memory, so damage, a full disk and a race
 * with eviction are all just misses. Any thread may call. */
#pragma once

#include "util/base.h"
#include "util/os.h"

struct disk_cache;

/* The limit is borrowed, and may change at any time. While it is 0 there is no file. */
struct disk_cache *disk_cache_new(struct os *os, const char *dir,
                                  const _Atomic int64_t *limit_bytes);
void disk_cache_free(struct disk_cache *disk);
uint64_t disk_cache_used_bytes(struct disk_cache *disk);

void disk_cache_put(struct disk_cache *disk, uint64_t key, const uint8_t *page, size_t bytes);
bool disk_cache_has(struct disk_cache *disk, uint64_t key);

/* Returns false on a miss; `page` is then undefined. */
bool disk_cache_get(struct disk_cache *disk, uint64_t key, uint8_t *page, size_t bytes);
