#include "tests/support/fake/disk.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

#include "tests/support/fake/scheduler.h"
#include "util/mem.h"

#define SECTOR_BYTES 512

struct page {
    size_t users;
    uint8_t bytes[DISK_BLOCK_BYTES];
};

static struct page *page_at(const struct contents *contents, size_t index)
{
    return index < contents->count ? contents->pages[index] : NULL;
}

static void set_page(struct contents *contents, size_t index, struct page *page)
{
    struct page *former = page_at(contents, index);

    if (page == former)
        return;
    contents->pages = xgrow(contents->pages, &contents->capacity, index + 1, sizeof(page));
    while (contents->count <= index)
        contents->pages[contents->count++] = NULL;
    contents->pages[index] = page;
    if (page)
        page->users++;
    if (former && --former->users == 0)
        free(former);
}

/* The bytes from there to the end of their page, for writing. */
static uint8_t *own_bytes_at(struct contents *contents, size_t offset)
{
    size_t index = offset / DISK_BLOCK_BYTES;
    struct page *page = page_at(contents, index);

    if (!page || page->users > 1) {
        page = page ? xmemdup(page, sizeof(*page)) : xcalloc(1, sizeof(*page));
        page->users = 0;
        set_page(contents, index, page);
    }
    return page->bytes + offset % DISK_BLOCK_BYTES;
}

static size_t within_page(size_t offset, size_t bytes)
{
    return MIN(bytes, DISK_BLOCK_BYTES - offset % DISK_BLOCK_BYTES);
}

static void contents_read(const struct contents *contents, uint8_t *out, size_t bytes,
                          size_t offset)
{
    for (size_t step; bytes > 0; out += step, offset += step, bytes -= step) {
        const struct page *page = page_at(contents, offset / DISK_BLOCK_BYTES);

        step = within_page(offset, bytes);
        if (page)
            memcpy(out, page->bytes + offset % DISK_BLOCK_BYTES, step);
        else
            memset(out, 0, step);
    }
}

static void contents_resize(struct contents *contents, size_t size)
{
    while (contents->count > div_round_up(size, DISK_BLOCK_BYTES)) {
        set_page(contents, contents->count - 1, NULL);
        contents->count--;
    }
    if (size < contents->size && page_at(contents, size / DISK_BLOCK_BYTES))
        memset(own_bytes_at(contents, size), 0, within_page(size, SIZE_MAX));
    contents->size = size;
}

static void contents_copy(struct contents *to, const struct contents *from)
{
    for (size_t index = 0; index < MAX(to->count, from->count); index++)
        if (page_at(to, index) != page_at(from, index))
            set_page(to, index, page_at(from, index));
    to->size = from->size;
}

static void contents_free(struct contents *contents)
{
    contents_resize(contents, 0);
    free(contents->pages);
}

static uint64_t blocks_of(size_t size)
{
    return div_round_up(size, DISK_BLOCK_BYTES);
}

struct disk_file *disk_create(struct disk_file *dir, const char *name, bool is_directory)
{
    struct disk_file *file = xcalloc(1, sizeof(*file));

    file->name = xstrdup(name);
    file->parent = dir;
    file->is_directory = is_directory;
    list_init(&file->link);
    list_init(&file->children);
    list_init(&file->removed);
    if (dir)
        list_append(&dir->children, &file->link);
    return file;
}

static void file_free(struct disk_file *file)
{
    for (struct list *link; (link = list_take_first(&file->children));)
        file_free(DISK_FILE_OF(link));
    for (struct list *link; (link = list_take_first(&file->removed));)
        file_free(DISK_FILE_OF(link));
    contents_free(&file->now);
    contents_free(&file->synced);
    free(file->name);
    free(file);
}

static bool is_nameless(const struct disk *disk, const struct disk_file *file)
{
    return !file->parent && file != disk->root;
}

static void release_if_unused(struct disk *disk, struct disk_file *file)
{
    if (!is_nameless(disk, file) || file->opened > 0)
        return;
    disk_resize(disk, file, 0);
    if (!file->awaits_removal)
        file_free(file);
}

void disk_close(struct disk *disk, struct disk_file *file)
{
    file->opened--;
    release_if_unused(disk, file);
}

void disk_remove(struct disk *disk, struct disk_file *file)
{
    list_remove(&file->link);
    file->awaits_removal = file->name_is_synced;
    if (file->awaits_removal)
        list_append(&file->parent->removed, &file->link);
    file->parent = NULL;
    release_if_unused(disk, file);
}

static struct disk_file *child_named(struct disk_file *dir, const char *name, size_t length)
{
    if (length == 0 || (length == 1 && name[0] == '.'))
        return dir;
    if (length == 2 && memcmp(name, "..", 2) == 0)
        return dir->parent ? dir->parent : dir;
    LIST_FOR_EACH (link, &dir->children) {
        struct disk_file *child = DISK_FILE_OF(link);

        if (strncmp(child->name, name, length) == 0 && !child->name[length])
            return child;
    }
    return NULL;
}

struct disk_file *disk_find(const struct disk *disk, const char *path, size_t length)
{
    struct disk_file *file = disk->root;

    for (size_t at = 0, step; file && at < length; at += step + 1) {
        step = strcspn(path + at, "/");
        errno = file->is_directory ? ENOENT : ENOTDIR;
        file = child_named(file, path + at, step);
    }
    return file;
}

size_t disk_read(const struct disk_file *file, void *out, size_t bytes, size_t offset)
{
    bytes = MIN(bytes, file->now.size - MIN(offset, file->now.size));
    contents_read(&file->now, out, bytes, offset);
    return bytes;
}

bool disk_resize(struct disk *disk, struct disk_file *file, size_t size)
{
    uint64_t used_blocks = disk->used_blocks - blocks_of(file->now.size) + blocks_of(size);

    if (used_blocks > MAX(disk->blocks, disk->used_blocks))
        return false;
    disk->used_blocks = used_blocks;
    contents_resize(&file->now, size);
    return true;
}

bool disk_write(struct disk *disk, struct disk_file *file, const void *data, size_t bytes,
                size_t offset)
{
    if (bytes == 0)
        return true;
    if (!disk_resize(disk, file, MAX(file->now.size, offset + bytes)))
        return false;
    for (size_t done = 0, step; done < bytes; done += step) {
        step = within_page(offset + done, bytes - done);
        memcpy(own_bytes_at(&file->now, offset + done), (const uint8_t *)data + done, step);
    }
    return true;
}

void disk_sync(struct disk *disk, struct disk_file *file)
{
    LIST_FOR_EACH (link, &file->children)
        DISK_FILE_OF(link)->name_is_synced = true;
    for (struct list *link; (link = list_take_first(&file->removed));) {
        DISK_FILE_OF(link)->awaits_removal = false;
        release_if_unused(disk, DISK_FILE_OF(link));
    }
    contents_copy(&file->synced, &file->now);
}

static bool happens(unsigned percent)
{
    return rng_below(scheduler_rng(), 100) < percent;
}

/* Nothing, all or nearly all is what real disks leave most often. */
static unsigned draw_percent_kept(void)
{
    static const unsigned percents[] = { 0, 0, 50, 95, 100 };

    return percents[rng_below(scheduler_rng(), ARRAY_COUNT(percents))];
}

static void tear(struct disk_file *file)
{
    unsigned percent = draw_percent_kept();
    size_t least = MIN(file->now.size, file->synced.size);
    size_t most = MAX(file->now.size, file->synced.size);
    size_t size = happens(20)        ? least + rng_below(scheduler_rng(), most - least + 1)
                  : happens(percent) ? file->now.size
                                     : file->synced.size;

    for (size_t at = 0; at < file->now.size; at += SECTOR_BYTES)
        if (page_at(&file->now, at / DISK_BLOCK_BYTES) !=
                page_at(&file->synced, at / DISK_BLOCK_BYTES) &&
            happens(percent))
            contents_read(&file->now, own_bytes_at(&file->synced, at), SECTOR_BYTES, at);
    file->synced.size = most;
    contents_resize(&file->synced, size);
    contents_copy(&file->now, &file->synced);
}

/* Returns the blocks in use. */
static uint64_t cut_power(struct disk_file *file)
{
    unsigned percent = draw_percent_kept();
    uint64_t blocks = 0;

    assert(file->opened == 0);
    LIST_FOR_EACH (link, &file->children) {
        if (!DISK_FILE_OF(link)->name_is_synced && !happens(percent)) {
            list_remove(link);
            file_free(DISK_FILE_OF(link));
        }
    }
    for (struct list *link; (link = list_take_first(&file->removed));) {
        struct disk_file *former = DISK_FILE_OF(link);

        if (happens(percent) || child_named(file, former->name, strlen(former->name))) {
            file_free(former);
            continue;
        }
        former->parent = file;
        former->awaits_removal = false;
        contents_copy(&former->now, &former->synced);
        list_append(&file->children, link);
    }
    LIST_FOR_EACH (link, &file->children)
        blocks += cut_power(DISK_FILE_OF(link));
    tear(file);
    file->name_is_synced = true;
    return blocks + blocks_of(file->now.size);
}

void disk_cut_power(struct disk *disk)
{
    disk->used_blocks = cut_power(disk->root);
}

static void copy_file(struct disk *disk, struct disk_file *to, const struct disk_file *from)
{
    disk_resize(disk, to, from->now.size);
    contents_copy(&to->now, &from->now);
    LIST_FOR_EACH (link, &from->children) {
        const struct disk_file *child = DISK_FILE_OF(link);

        copy_file(disk, disk_create(to, child->name, child->is_directory), child);
    }
    disk_sync(disk, to);
}

void disk_copy(struct disk *to, const struct disk *from)
{
    uint64_t blocks = to->blocks;

    disk_destroy(to);
    disk_init(to, UINT64_MAX);
    copy_file(to, to->root, from->root);
    to->blocks = blocks;
}

void disk_init(struct disk *disk, uint64_t bytes)
{
    *disk =
        (struct disk){ .root = disk_create(NULL, "", true), .blocks = bytes / DISK_BLOCK_BYTES };
}

void disk_destroy(struct disk *disk)
{
    file_free(disk->root);
}
