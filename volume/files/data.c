/* A file's bytes and holes. */
#include <linux/falloc.h>
#include <unistd.h>

#include "commit/publisher.h"
#include "meta/quotas.h"
#include "staging/staging.h"
#include "volume/files/internal.h"

#define SEEK_BATCH 256
#define QUOTA_WATCH_MS MINUTE_MS

int files_read(struct files *files, struct file_read *reading, struct error *err)
{
    files->shared->user_io_ms = os_now_ms(files->os);
    return file_reader_read(files->reader, reading, err);
}

void files_read_end(struct files *files, struct file_read *reading)
{
    file_reader_finish(files->reader, reading);
}

/* The client may have these bytes in its cache, from a shared mapping. */
static int refuse_snapshot(struct files *files, uint64_t ino, struct error *err)
{
    files_invalidate(files, ino, NULL);
    return error_set(err, -EROFS, "a snapshot is read-only");
}

/* A write meets its quota only when its bytes are staged, and those are uploaded in vain. So for a
 * while after a refusal, when a program may keep trying, writes ask first. */
static int check_quota(struct files *files, uint64_t ino, uint64_t size, struct error *err)
{
    int64_t refused_ms = files->quota_refused_ms;

    if (refused_ms == 0 || files->shared->user_io_ms - refused_ms > QUOTA_WATCH_MS)
        return 0;
    return meta_explain(files->meta, meta_quota_admit(files->meta, ino, size), err);
}

int files_write(struct files *files, uint64_t ino, uint64_t offset, const void *data, size_t bytes,
                const struct cancel *cancel, struct error *err)
{
    int rc = files_check_write(files, ino, offset, err);

    if (rc < 0)
        return rc;
    if (meta_is_read_only(ino))
        return refuse_snapshot(files, ino, err);
    files->shared->user_io_ms = os_now_ms(files->os);
    rc = bytes > 0 ? check_quota(files, ino, offset + bytes, err) : 0;
    if (rc == 0)
        rc = staging_write(files->staging, ino, offset, data, bytes, os_wall(files->os), cancel,
                           err);
    if (rc == -EDQUOT)
        files->quota_refused_ms = os_now_ms(files->os);
    return rc;
}

int files_fsync(struct files *files, const struct cancel *cancel, struct error *err)
{
    int rc;

    if (!volume_is_writer(files->shared))
        return 0;
    if (files->shared->settings.fsync != FSYNC_CLUSTER)
        return staging_fsync(files->staging, err);
    rc = staging_flush(files->staging, err);
    return rc < 0 ? rc : publisher_sync(files->publisher, &(struct job){ .cancel = cancel }, err);
}

int files_publish(struct files *files, const struct cancel *cancel, struct error *err)
{
    return publisher_confirm(files->publisher, true, &(struct job){ .cancel = cancel }, err);
}

uint64_t files_staged_bytes(struct files *files)
{
    struct staging_status status;

    staging_status(files->staging, &status);
    return status.staged_bytes;
}

/* Every write takes new space, so none can be set aside. It is still worth refusing a file that
 * plainly will not fit. */
static int check_room(struct files *files, uint64_t ino, uint64_t length)
{
    uint64_t total_bytes, free_bytes;
    struct inode inode;
    int rc = meta_inode_get(files->meta, ino, &inode);

    staging_space(files->staging, &total_bytes, &free_bytes);
    return rc == 0 && length > free_bytes + inode.mapped_bytes ? -ENOSPC : rc;
}

int files_fallocate(struct files *files, uint64_t ino, int mode, uint64_t offset, uint64_t length)
{
    const int zeroing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
    unsigned flags =
        (mode & zeroing ? ALLOCATE_PUNCH : 0) | (mode & FALLOC_FL_KEEP_SIZE ? 0 : ALLOCATE_GROW);
    int rc = files_check_change(files, ino, mode & zeroing ? CHANGE_ALTERS : CHANGE_ADDS);

    if (rc == 0 && mode & ~(FALLOC_FL_KEEP_SIZE | zeroing))
        rc = -EOPNOTSUPP;
    if (rc == 0 && !(mode & FALLOC_FL_PUNCH_HOLE))
        rc = check_room(files, ino, length);
    return rc < 0 ? rc : meta_allocate(files->meta, ino, offset, length, flags, os_wall(files->os));
}

int files_clone(struct files *files, uint64_t from, uint64_t from_offset, uint64_t to,
                uint64_t to_offset, uint64_t length, uint64_t *cloned)
{
    int rc = files_check_change(files, to, CHANGE_ALTERS);

    *cloned = 0;
    for (uint64_t step = 1; rc == 0 && step > 0 && *cloned < length;) {
        rc = meta_clone(files->meta, from, from_offset + *cloned, to, to_offset + *cloned,
                        length - *cloned, os_wall(files->os), &step);
        *cloned += rc == 0 ? step : 0;
    }
    return *cloned > 0 ? 0 : rc;
}

/* Moves *offset to the next extent, or to the end of the file. */
static int skip_unmapped(struct meta *meta, const struct inode *file, uint64_t *offset)
{
    struct extent extent;
    size_t count = 0;
    int rc = 0;

    if (*offset < file->size)
        rc = meta_extents(meta, file->ino, *offset, file->size - *offset, &extent, 1, &count);
    *offset = count > 0 ? extent.offset : file->size;
    return rc;
}

/* Moves *offset to the next byte that no extent covers. */
static int skip_mapped(struct meta *meta, const struct inode *file, uint64_t *offset)
{
    struct extent extents[SEEK_BATCH];
    size_t count, i = SEEK_BATCH;

    while (i == SEEK_BATCH && *offset < file->size) {
        int rc = meta_extents(meta, file->ino, *offset, file->size - *offset, extents, SEEK_BATCH,
                              &count);

        if (rc < 0)
            return rc;
        for (i = 0; i < count && extents[i].offset == *offset; i++)
            *offset += extents[i].length;
    }
    return 0;
}

/* What a program has stored into a shared mapping of a hole is known only to the client. */
static int skip_hole(struct files *files, const struct inode *file, uint64_t *offset)
{
    uint64_t end = *offset;
    int rc = skip_unmapped(files->meta, file, &end);

    if (rc < 0 || end == *offset)
        return rc;
    files_drop_cached(files, file->ino, *offset, end - *offset);
    return skip_unmapped(files->meta, file, offset);
}

static int skip_data(struct files *files, const struct inode *file, uint64_t *offset)
{
    for (;;) {
        int rc = skip_mapped(files->meta, file, offset);
        uint64_t next = *offset;

        if (rc == 0)
            rc = skip_hole(files, file, &next);
        if (rc < 0 || next > *offset || next == file->size)
            return rc;
    }
}

int files_seek(struct files *files, uint64_t ino, int whence, uint64_t *offset)
{
    struct inode file;
    int rc = meta_inode_get(files->meta, ino, &file);

    if (rc < 0)
        return rc;
    if (*offset >= file.size)
        return -ENXIO;
    if (whence == SEEK_HOLE)
        return skip_data(files, &file, offset);
    rc = skip_hole(files, &file, offset);
    return rc == 0 && *offset == file.size ? -ENXIO : rc;
}
