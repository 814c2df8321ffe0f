/* Directory listings. An offset is an entry's cookie, so it survives any change to the others. */
#include "fs/filesystem.h"
#include "util/mem.h"
#include "volume/files/references.h"

#define DOT_COOKIE 1
#define DOT_DOT_COOKIE 2
#define LISTING_FULL 1

struct page {
    fuse_req_t req;
    char *data;
    size_t size, capacity;
    uint64_t *inos; /* of which the reply gives the kernel a reference */
    size_t ino_count, ino_capacity;
};

static bool fits(const struct page *page, const char *name)
{
    return fuse_add_direntry_plus(page->req, NULL, 0, name, NULL, 0) <= page->capacity - page->size;
}

static void put(struct page *page, const char *name, uint64_t cookie,
                const struct fuse_entry_param *entry)
{
    page->size += fuse_add_direntry_plus(page->req, page->data + page->size,
                                         page->capacity - page->size, name, entry, (off_t)cookie);
}

static int add_dot(struct page *page, const char *name, uint64_t cookie, uint64_t ino)
{
    if (!fits(page, name))
        return LISTING_FULL;
    put(page, name, cookie,
        &(struct fuse_entry_param){ .attr = { .st_ino = ino, .st_mode = S_IFDIR } });
    return 0;
}

static int add_entry(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct page *page = context;
    struct fuse_entry_param entry;

    if (!fits(page, name))
        return LISTING_FULL;
    entry = entry_for_kernel(fuse_req_userdata(page->req), inode);
    put(page, name, cookie, &entry);
    page->inos = xgrow(page->inos, &page->ino_capacity, page->ino_count + 1, sizeof(*page->inos));
    page->inos[page->ino_count++] = inode->ino;
    return 0;
}

static int fill(struct meta *meta, struct page *page, uint64_t dir, uint64_t after)
{
    struct inode inode;
    int rc = meta_inode_get(meta, dir, &inode);

    if (rc == 0 && after < DOT_COOKIE)
        rc = add_dot(page, ".", DOT_COOKIE, dir);
    if (rc == 0 && after < DOT_DOT_COOKIE)
        rc = add_dot(page, "..", DOT_DOT_COOKIE, dir == META_ROOT ? dir : inode.parent);
    if (rc == 0)
        rc = meta_readdir(meta, dir, after, add_entry, page);
    return MIN(rc, 0);
}

void fs_readdirplus(fuse_req_t req, fuse_ino_t dir, size_t bytes, off_t offset,
                    struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct page page = { .req = req, .data = xmalloc(bytes), .capacity = bytes };
    int rc = fill(fs->meta, &page, dir, (uint64_t)offset);

    (void)file;
    if (rc < 0)
        reply_inode_result(req, rc);
    else
        rc = fuse_reply_buf(req, page.data, page.size);
    for (size_t i = 0; rc < 0 && i < page.ino_count; i++)
        references_drop(fs->references, page.inos[i], 1);
    free(page.inos);
    free(page.data);
}
