/* SEEK_DATA and SEEK_HOLE. */
#include <unistd.h>

#include "fs/filesystem.h"
#include "fs/notifier.h"

#define SEEK_BATCH 256

/* Moves *offset to the next byte that is data, or to `size`. */
static int skip_hole(struct meta *meta, uint64_t ino, uint64_t size, uint64_t *offset)
{
    struct extent extent;
    size_t count = 0;
    int rc =
        *offset < size ? meta_extents(meta, ino, *offset, size - *offset, &extent, 1, &count) : 0;

    *offset = count > 0 ? extent.offset : size;
    return rc;
}

static int skip_data(struct meta *meta, uint64_t ino, uint64_t size, uint64_t *offset)
{
    struct extent extents[SEEK_BATCH];
    size_t count, i = SEEK_BATCH;

    while (i == SEEK_BATCH && *offset < size) {
        int rc = meta_extents(meta, ino, *offset, size - *offset, extents, SEEK_BATCH, &count);

        if (rc < 0)
            return rc;
        for (i = 0; i < count && extents[i].offset == *offset; i++)
            *offset += extents[i].length;
    }
    return 0;
}

/* What a program has stored into a shared mapping of a hole is known only to the kernel. */
static int skip_true_hole(struct filesystem *fs, uint64_t ino, uint64_t size, uint64_t *offset)
{
    uint64_t end = *offset;
    int rc = skip_hole(fs->meta, ino, size, &end);

    if (rc < 0 || end == *offset)
        return rc;
    notifier_drop_pages(fs->notifier, ino, *offset, end - *offset);
    return skip_hole(fs->meta, ino, size, offset);
}

static int skip_true_data(struct filesystem *fs, uint64_t ino, uint64_t size, uint64_t *offset)
{
    for (;;) {
        int rc = skip_data(fs->meta, ino, size, offset);
        uint64_t next = *offset;

        if (rc == 0)
            rc = skip_true_hole(fs, ino, size, &next);
        if (rc < 0 || next > *offset || next == size)
            return rc;
    }
}

void fs_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence, struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    uint64_t found = (uint64_t)offset;
    struct inode inode;
    int rc = meta_inode_get(fs->meta, ino, &inode);

    (void)file;
    if (rc == 0 && found >= inode.size)
        rc = -ENXIO;
    if (rc == 0 && whence == SEEK_HOLE)
        rc = skip_true_data(fs, ino, inode.size, &found);
    else if (rc == 0)
        rc = skip_true_hole(fs, ino, inode.size, &found);
    if (rc == 0 && whence == SEEK_DATA && found == inode.size)
        rc = -ENXIO;
    if (rc < 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_lseek(req, (off_t)found);
}
