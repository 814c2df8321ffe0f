/* Reading a file, and finding its data and its holes. */
#include <unistd.h>

#include "fs/cache/reader.h"
#include "fs/filesystem.h"
#include "fs/interrupts.h"
#include "fs/notifier.h"
#include "util/clock.h"
#include "util/mem.h"

/* Further reads wait without a thread, so that silent nodes never take all of those. */
#define READING_THREADS_MAX 64

#define SEEK_BATCH 256

struct read_request {
    fuse_req_t req;
    uint64_t ino, offset;
    size_t bytes;
    int64_t arrived_ms;
    struct list link;
};

struct read_queue {
    pthread_mutex_t mutex;
    struct list waiting;
    unsigned threads;
};

struct read_queue *read_queue_new(void)
{
    struct read_queue *queue = xcalloc(1, sizeof(*queue));

    pthread_mutex_init(&queue->mutex, NULL);
    list_init(&queue->waiting);
    return queue;
}

void read_queue_free(struct read_queue *queue)
{
    pthread_mutex_destroy(&queue->mutex);
    free(queue);
}

/* Returns false if it has queued the request for one of the threads that are reading. */
static bool admit(struct read_queue *queue, const struct read_request *request)
{
    bool admitted;

    pthread_mutex_lock(&queue->mutex);
    admitted = queue->threads < READING_THREADS_MAX;
    if (admitted) {
        queue->threads++;
    } else {
        struct read_request *copy = xmemdup(request, sizeof(*request));

        list_append(&queue->waiting, &copy->link);
    }
    pthread_mutex_unlock(&queue->mutex);
    return admitted;
}

/* Returns false, and gives up the thread's place, if none waits. */
static bool take_next(struct read_queue *queue, struct read_request *out)
{
    struct read_request *next = NULL;
    bool found;

    pthread_mutex_lock(&queue->mutex);
    found = !list_is_empty(&queue->waiting);
    if (found) {
        next = CONTAINER_OF(queue->waiting.next, struct read_request, link);
        list_remove(&next->link);
        *out = *next;
    } else {
        queue->threads--;
    }
    pthread_mutex_unlock(&queue->mutex);
    free(next);
    return found;
}

static void serve(struct filesystem *fs, const struct read_request *request)
{
    struct interruptible wait;
    struct reading reading = {
        .ino = request->ino,
        .offset = request->offset,
        .bytes = request->bytes,
        .cancel = &wait.cancel,
        .arrived_ms = request->arrived_ms,
    };
    struct error err = { 0 };
    int rc;

    interruptible_begin(fs->interrupts, request->req, &fs->stop_reading, &wait);
    rc = reader_read(fs->reader, &reading, &err);
    interruptible_end(request->req, &wait);
    if (rc == 0)
        fuse_reply_iov(request->req, reading.pieces, (int)reading.piece_count);
    else if (rc == -ENOENT)
        reply_inode_result(request->req, rc);
    else
        reply_failure(request->req, rc, "read", request->ino, &err);
    reader_finish(fs->reader, &reading);
}

void fs_read(fuse_req_t req, fuse_ino_t ino, size_t bytes, off_t offset,
             struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct read_request request = {
        .req = req, .ino = ino, .offset = (uint64_t)offset, .bytes = bytes, .arrived_ms = clock_ms()
    };

    (void)file;
    fs->volume->user_io_ms = request.arrived_ms;
    if (!admit(fs->reads, &request))
        return;
    do
        serve(fs, &request);
    while (take_next(fs->reads, &request));
}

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
