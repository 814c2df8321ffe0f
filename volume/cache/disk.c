#include "volume/cache/disk.h"

#include <fcntl.h>
#include <unistd.h>

#include "util/file.h"
#include "util/hash.h"
#include "util/lock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/table.h"
#include "volume/cache/cache.h"

struct disk_slot {
    uint64_t key, checksum;
    size_t index;
};

struct disk_cache {
    struct os *os;
    struct mutex mutex;
    const _Atomic int64_t *limit_bytes;
    char *dir;
    int fd;
    struct table by_key;
    struct disk_slot **slots; /* by place in the file; NULL where a page was found damaged */
    size_t count, capacity, hand;
};

struct disk_cache *disk_cache_new(struct os *os, const char *dir,
                                  const _Atomic int64_t *limit_bytes)
{
    struct disk_cache *disk = xcalloc(1, sizeof(*disk));

    disk->os = os;
    mutex_init(&disk->mutex, os, RANK_LEAF);
    disk->limit_bytes = limit_bytes;
    disk->dir = xstrdup(dir);
    disk->fd = -1;
    return disk;
}

static void vacate(struct disk_cache *disk, size_t index)
{
    if (disk->slots[index])
        table_remove(&disk->by_key, disk->slots[index]->key);
    free(disk->slots[index]);
    disk->slots[index] = NULL;
}

static void shrink(struct disk_cache *disk, size_t count)
{
    if (disk->count <= count)
        return;
    while (disk->count > count)
        vacate(disk, --disk->count);
    if (os_ftruncate(disk->os, disk->fd, (off_t)(count * CACHE_PAGE_BYTES)) < 0)
        log_warning("cannot shrink the disk cache in %s: %s", disk->dir, strerror(errno));
}

void disk_cache_free(struct disk_cache *disk)
{
    shrink(disk, 0);
    if (disk->fd >= 0)
        os_close(disk->os, disk->fd);
    table_free(&disk->by_key);
    mutex_destroy(&disk->mutex);
    free(disk->slots);
    free(disk->dir);
    free(disk);
}

static size_t apply_limit(struct disk_cache *disk)
{
    size_t limit = (uint64_t)*disk->limit_bytes / CACHE_PAGE_BYTES;

    shrink(disk, limit);
    return limit;
}

uint64_t disk_cache_used_bytes(struct disk_cache *disk)
{
    uint64_t bytes;

    mutex_lock(&disk->mutex);
    apply_limit(disk);
    bytes = disk->count * CACHE_PAGE_BYTES;
    mutex_unlock(&disk->mutex);
    return bytes;
}

static bool open_file(struct disk_cache *disk)
{
    if (disk->fd < 0)
        disk->fd = os_open(disk->os, disk->dir, O_TMPFILE | O_RDWR);
    if (disk->fd < 0)
        log_warning("cannot keep a disk cache in %s: %s; set disk_cache_dir to another directory",
                    disk->dir, strerror(errno));
    return disk->fd >= 0;
}

static bool take_place(struct disk_cache *disk, size_t *index)
{
    size_t limit = apply_limit(disk);

    if (limit == 0 || !open_file(disk))
        return false;
    *index = disk->hand < limit ? disk->hand : 0;
    disk->hand = *index + 1;
    if (*index == disk->count) {
        disk->slots = xgrow(disk->slots, &disk->capacity, ++disk->count, sizeof(*disk->slots));
        disk->slots[*index] = NULL;
    }
    vacate(disk, *index);
    return true;
}

void disk_cache_put(struct disk_cache *disk, uint64_t key, const uint8_t *page, size_t bytes)
{
    size_t index = 0;
    bool placed;
    int rc;

    mutex_lock(&disk->mutex);
    placed = !table_get(&disk->by_key, key) && take_place(disk, &index);
    if (placed) {
        struct disk_slot slot = { key, hash64(page, bytes, key), index };

        disk->slots[index] = xmemdup(&slot, sizeof(slot));
        table_put(&disk->by_key, key, disk->slots[index]);
    }
    mutex_unlock(&disk->mutex);
    rc = placed ? pwrite_full(disk->os, disk->fd, page, bytes, index * CACHE_PAGE_BYTES) : 0;
    if (rc < 0)
        log_warning("cannot write the disk cache in %s: %s; lower disk_cache_size", disk->dir,
                    strerror(-rc));
}

static bool look_up(struct disk_cache *disk, uint64_t key, struct disk_slot *out)
{
    const struct disk_slot *slot;

    mutex_lock(&disk->mutex);
    slot = table_get(&disk->by_key, key);
    if (slot)
        *out = *slot;
    mutex_unlock(&disk->mutex);
    return slot != NULL;
}

bool disk_cache_has(struct disk_cache *disk, uint64_t key)
{
    return look_up(disk, key, &(struct disk_slot){ 0 });
}

bool disk_cache_get(struct disk_cache *disk, uint64_t key, uint8_t *page, size_t bytes)
{
    const struct disk_slot *damaged;
    struct disk_slot slot;

    if (!look_up(disk, key, &slot))
        return false;
    if (pread_full(disk->os, disk->fd, page, bytes, slot.index * CACHE_PAGE_BYTES) == 0 &&
        hash64(page, bytes, key) == slot.checksum)
        return true;
    mutex_lock(&disk->mutex);
    damaged = table_get(&disk->by_key, key);
    if (damaged)
        vacate(disk, damaged->index);
    mutex_unlock(&disk->mutex);
    return false;
}
