#include "admin/subtree.h"

#include <sys/stat.h>

#include "util/mem.h"

#define BATCH 256

struct entry_batch {
    struct {
        uint64_t ino;
        bool is_directory;
    } entries[BATCH];
    size_t count;
    uint64_t cookie;
};

struct walk {
    struct meta *meta;
    subtree_extent_fn *visit;
    void *context;
    const struct cancel *cancel;
    struct number_set directories;
};

static int walk_file(struct walk *walk, uint64_t ino)
{
    struct extent extents[BATCH];
    size_t count = BATCH;
    int rc = 0;

    for (uint64_t at = 0; rc == 0 && count == BATCH;) {
        if (cancelled(walk->cancel))
            return -EINTR;
        rc = meta_extents(walk->meta, ino, at, META_FILE_MAX_BYTES - at, extents, BATCH, &count);
        if (rc < 0)
            return rc == -ENOENT ? 0 : rc;
        for (size_t i = 0; rc == 0 && i < count; i++) {
            rc = walk->visit(walk->context, ino, &extents[i]);
            at = extents[i].offset + extents[i].length;
        }
    }
    return rc;
}

static int gather(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct entry_batch *batch = context;

    (void)name;
    batch->cookie = cookie;
    if (S_ISDIR(inode->mode) || inode->mapped_bytes > 0) {
        batch->entries[batch->count].ino = inode->ino;
        batch->entries[batch->count++].is_directory = S_ISDIR(inode->mode);
    }
    return batch->count == BATCH;
}

static int walk_directory(struct walk *walk, uint64_t dir)
{
    struct entry_batch batch = { 0 };
    int more, rc = 0;

    do {
        batch.count = 0;
        more = meta_readdir(walk->meta, dir, batch.cookie, gather, &batch);
        for (size_t i = 0; rc == 0 && i < batch.count; i++) {
            if (batch.entries[i].is_directory)
                number_set_add(&walk->directories, batch.entries[i].ino);
            else
                rc = walk_file(walk, batch.entries[i].ino);
        }
    } while (rc == 0 && more > 0);
    return rc != 0 || more == -ENOENT ? rc : more;
}

int subtree_walk(struct meta *meta, uint64_t ino, subtree_extent_fn *visit, void *context,
                 const struct cancel *cancel)
{
    struct walk walk = { .meta = meta, .visit = visit, .context = context, .cancel = cancel };
    struct inode inode;
    int rc = meta_inode_get(meta, ino, &inode);

    if (rc < 0)
        return rc == -ENOENT ? 0 : rc;
    if (!S_ISDIR(inode.mode))
        return inode.mapped_bytes > 0 ? walk_file(&walk, ino) : 0;
    number_set_add(&walk.directories, ino);
    for (size_t i = 0; rc == 0 && i < walk.directories.count; i++)
        rc = walk_directory(&walk, walk.directories.items[i]);
    number_set_free(&walk.directories);
    return rc;
}

static int add_object(void *context, uint64_t ino, const struct extent *extent)
{
    (void)ino;
    number_set_add(context, extent->object);
    return 0;
}

int subtree_objects(struct meta *meta, uint64_t ino, struct number_set *objects,
                    const struct cancel *cancel)
{
    return subtree_walk(meta, ino, add_object, objects, cancel);
}

int subtree_resolve(struct meta *meta, const char *path, uint64_t *ino, struct error *err)
{
    char *copy = xstrdup(path), *rest = copy;
    struct inode inode;
    int rc = meta_inode_get(meta, META_ROOT, &inode);

    for (const char *name; rc == 0 && (name = strsep(&rest, "/"));) {
        if (strcmp(name, "..") == 0 && inode.ino != META_ROOT)
            rc = meta_inode_get(meta, inode.parent, &inode);
        else if (name[0] && strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
            rc = meta_lookup(meta, inode.ino, name, &inode);
    }
    free(copy);
    if (rc == -ENOENT || rc == -ENOTDIR || rc == -ENAMETOOLONG)
        return error_set(err, -ENOENT, "the volume has no %s; give a path from its root", path);
    *ino = rc == 0 ? inode.ino : 0;
    return meta_explain(meta, rc, err);
}
