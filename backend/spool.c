#include "backend/spool.h"

#include <fcntl.h>
#include <libgen.h>
#include <sys/uio.h>
#include <unistd.h>

#include "util/file.h"
#include "util/hash.h"
#include "util/local_disk.h"
#include "util/lock.h"
#include "util/mem.h"
#include "util/os.h"

#define FRAME_BYTES (16 * KIB)
#define CHECKSUM_BYTES sizeof(uint64_t)
#define BATCH_FRAMES 128 /* for one system call */

struct spool {
    struct os *os;
    int fd;
    char *path;
    uint64_t seed;

    struct mutex sync_lock;
    char *unsynced_dir;
    int sync_errno;

    struct mutex lock; /* guards what follows against the appender, who may read it freely */
    struct spool_mark mark;
    bool checksum_is_stale;
    uint8_t *tail; /* the unfinished frame; NULL in a spool that is only read */
};

/* Runs of data and the checksums between them, as they lie in the file. */
struct frame_batch {
    struct iovec parts[2 * BATCH_FRAMES];
    uint8_t checksums[BATCH_FRAMES][CHECKSUM_BYTES];
    size_t part_count, frames;
};

static uint64_t file_offset(uint64_t offset)
{
    return offset + offset / FRAME_BYTES * CHECKSUM_BYTES;
}

static uint64_t frame_checksum(const struct spool *spool, uint64_t frame, const void *data,
                               size_t bytes)
{
    uint64_t number = htole64(frame);

    return hash64(data, bytes, hash64(&number, sizeof(number), spool->seed));
}

static void batch_add(struct frame_batch *batch, const void *data, size_t bytes)
{
    batch->parts[batch->part_count++] = (struct iovec){ (void *)data, bytes };
}

static uint8_t *batch_end_frame(struct frame_batch *batch)
{
    batch_add(batch, batch->checksums[batch->frames], CHECKSUM_BYTES);
    return batch->checksums[batch->frames++];
}

/* A short transfer is finished part by part, to learn its cause. */
static int batch_transfer(const struct spool *spool, const struct frame_batch *batch,
                          uint64_t offset, bool writing)
{
    struct os *os = spool->os;
    int fd = spool->fd, count = (int)batch->part_count;
    ssize_t moved = writing ? os_pwritev(os, fd, batch->parts, count, (off_t)offset)
                            : os_preadv(os, fd, batch->parts, count, (off_t)offset);
    size_t done = (size_t)MAX(moved, 0);
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < batch->part_count; i++) {
        size_t length = batch->parts[i].iov_len, skip = MIN(done, length);
        uint8_t *rest = (uint8_t *)batch->parts[i].iov_base + skip;

        rc = writing ? pwrite_full(os, fd, rest, length - skip, offset + skip)
                     : pread_full(os, fd, rest, length - skip, offset + skip);
        done -= skip;
        offset += length;
    }
    return rc;
}

static struct spool *spool_new(struct os *os, int fd, const char *path, uint64_t seed,
                               const struct spool_mark *mark)
{
    struct spool *spool = xcalloc(1, sizeof(*spool));

    spool->os = os;
    spool->fd = fd;
    spool->path = xstrdup(path);
    spool->seed = seed;
    mutex_init(&spool->lock, os, RANK_LEAF);
    mutex_init(&spool->sync_lock, os, RANK_SPOOL_SYNC);
    if (mark)
        spool->mark = *mark;
    else
        spool->tail = xmalloc(FRAME_BYTES);
    return spool;
}

int spool_create(struct os *os, const char *path, uint64_t seed, struct spool **out,
                 struct error *err)
{
    int fd = os_open(os, path, O_RDWR | O_CREAT | O_EXCL);
    char *copy;

    if (fd < 0)
        return local_disk_error(err, errno, "create", path);
    *out = spool_new(os, fd, path, seed, NULL);
    copy = xstrdup(path);
    (*out)->unsynced_dir = xstrdup(dirname(copy));
    free(copy);
    return 0;
}

int spool_create_temporary(struct os *os, const char *dir, struct spool **out, struct error *err)
{
    char *path = xasprintf("%s/scratch.XXXXXX", dir);
    int rc = 0, fd = os_open(os, dir, O_RDWR | O_TMPFILE);

    if (fd < 0)
        rc = local_disk_error(err, errno, "create a temporary file in", dir);
    else
        *out = spool_new(os, fd, path, 0, NULL);
    free(path);
    return rc;
}

int spool_open(struct os *os, const char *path, uint64_t seed, const struct spool_mark *mark,
               struct spool **out, struct error *err)
{
    int fd = os_open(os, path, O_RDONLY);

    if (fd < 0)
        return local_disk_error(err, errno, "open", path);
    *out = spool_new(os, fd, path, seed, mark);
    return 0;
}

void spool_close(struct spool *spool)
{
    if (!spool)
        return;
    os_close(spool->os, spool->fd);
    mutex_destroy(&spool->lock);
    mutex_destroy(&spool->sync_lock);
    free(spool->unsynced_dir);
    free(spool->tail);
    free(spool->path);
    free(spool);
}

/* Writes some of `data` at *offset, and advances that. */
static int append_batch(struct spool *spool, uint64_t *offset, const uint8_t *data, size_t bytes)
{
    uint64_t start = *offset, end = start + bytes;
    struct frame_batch batch;

    batch.part_count = batch.frames = 0;
    while (*offset < end && batch.frames < BATCH_FRAMES) {
        size_t held = *offset % FRAME_BYTES, take = MIN(FRAME_BYTES - held, end - *offset);
        const uint8_t *piece = data + (*offset - start);

        batch_add(&batch, piece, take);
        /* Beyond the mark, where nobody else looks. */
        if (held > 0)
            memcpy(spool->tail + held, piece, take);
        if (held + take == FRAME_BYTES)
            store_le64(batch_end_frame(&batch),
                       frame_checksum(spool, *offset / FRAME_BYTES, held > 0 ? spool->tail : piece,
                                      FRAME_BYTES));
        *offset += take;
    }
    return batch_transfer(spool, &batch, file_offset(start), true);
}

int spool_append(struct spool *spool, const void *data, size_t bytes, struct error *err)
{
    uint64_t start = spool->mark.size, end = start + bytes;
    size_t tail_bytes = end % FRAME_BYTES;
    int rc = spool->tail ? 0 : -EBADF;

    for (uint64_t at = start; rc == 0 && at < end;)
        rc = append_batch(spool, &at, (const uint8_t *)data + (at - start), end - at);
    if (rc < 0) {
        /* Only to give the space back: what lies beyond the mark is never read. */
        bool trimmed = os_ftruncate(spool->os, spool->fd, (off_t)file_offset(start)) == 0;

        (void)trimmed;
        return local_disk_error(err, -rc, "write", spool->path);
    }
    mutex_lock(&spool->lock);
    if (tail_bytes > 0 && tail_bytes <= bytes)
        memcpy(spool->tail, (const uint8_t *)data + bytes - tail_bytes, tail_bytes);
    spool->mark.size = end;
    spool->checksum_is_stale = true;
    mutex_unlock(&spool->lock);
    return 0;
}

/* The kernel reports a failed writeback once, to one caller: so syncs take turns, and a failure is
 * remembered. */
int spool_sync(struct spool *spool, struct error *err)
{
    int rc = 0;

    mutex_lock(&spool->sync_lock);
    if (spool->sync_errno == 0 && os_fdatasync(spool->os, spool->fd) < 0)
        spool->sync_errno = errno;
    if (spool->sync_errno != 0)
        rc = local_disk_error(err, spool->sync_errno, "sync", spool->path);
    else if (spool->unsynced_dir)
        rc = file_sync_dir(spool->os, spool->unsynced_dir, err);
    if (rc == 0) {
        free(spool->unsynced_dir);
        spool->unsynced_dir = NULL;
    }
    mutex_unlock(&spool->sync_lock);
    return rc;
}

struct spool_mark spool_mark(struct spool *spool)
{
    struct spool_mark mark;

    mutex_lock(&spool->lock);
    mark = spool->mark;
    if (spool->checksum_is_stale) {
        size_t held = mark.size % FRAME_BYTES;

        mark.tail_checksum =
            held > 0 ? frame_checksum(spool, mark.size / FRAME_BYTES, spool->tail, held) : 0;
        spool->mark.tail_checksum = mark.tail_checksum;
        spool->checksum_is_stale = false;
    }
    mutex_unlock(&spool->lock);
    return mark;
}

/* Reads whole frames, at most a batch of them. The last may be the unfinished one. */
static int read_frames(struct spool *spool, const struct spool_mark *mark, uint64_t offset,
                       uint8_t *out, size_t bytes)
{
    struct frame_batch batch;
    int rc;

    batch.part_count = batch.frames = 0;
    for (size_t at = 0; at < bytes; at += FRAME_BYTES) {
        batch_add(&batch, out + at, MIN(FRAME_BYTES, bytes - at));
        if (bytes - at >= FRAME_BYTES)
            batch_end_frame(&batch);
    }
    rc = batch_transfer(spool, &batch, file_offset(offset), false);
    for (size_t i = 0, at = 0; rc == 0 && at < bytes; i++, at += FRAME_BYTES) {
        uint64_t expected = i < batch.frames ? load_le64(batch.checksums[i]) : mark->tail_checksum;

        if (frame_checksum(spool, offset / FRAME_BYTES + i, out + at,
                           MIN(FRAME_BYTES, bytes - at)) != expected)
            rc = -EBADMSG;
    }
    return rc;
}

static int read_within_frame(struct spool *spool, const struct spool_mark *mark, uint64_t offset,
                             uint8_t *out, size_t bytes)
{
    uint64_t start = offset - offset % FRAME_BYTES;
    uint8_t frame[FRAME_BYTES];
    int rc = read_frames(spool, mark, start, frame, MIN(FRAME_BYTES, mark->size - start));

    if (rc == 0)
        memcpy(out, frame + (offset - start), bytes);
    return rc;
}

int spool_read(struct spool *spool, uint64_t offset, void *out, size_t bytes, struct error *err)
{
    struct spool_mark mark = spool_mark(spool);
    int rc = offset > mark.size || bytes > mark.size - offset ? -ENODATA : 0;

    for (size_t done = 0, take; rc == 0 && done < bytes; done += take) {
        size_t left = bytes - done, skip = (offset + done) % FRAME_BYTES;

        if (skip > 0 || left < FRAME_BYTES) {
            take = MIN(left, FRAME_BYTES - skip);
            rc = read_within_frame(spool, &mark, offset + done, (uint8_t *)out + done, take);
        } else {
            take = MIN(left / FRAME_BYTES, BATCH_FRAMES) * FRAME_BYTES;
            rc = read_frames(spool, &mark, offset + done, (uint8_t *)out + done, take);
        }
    }
    if (rc == -EBADMSG || rc == -ENODATA)
        return error_set(err, -EBADMSG, "%s is %s; check its disk, and run 'liquidfsck TARGET'",
                         spool->path, rc == -ENODATA ? "cut short" : "damaged");
    return rc < 0 ? error_from_errno(err, -rc, "cannot read %s", spool->path) : 0;
}
