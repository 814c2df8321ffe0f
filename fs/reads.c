/* Read requests, of which only so many at a time get a thread. */
#include "fs/dispatch.h"
#include "fs/filesystem.h"
#include "fs/interrupts.h"
#include "util/clock.h"
#include "util/lock.h"
#include "util/mem.h"
#include "util/worker.h"

/* Further reads wait without a thread, so that silent nodes never take all of those. */
#define READING_THREADS_MAX 64

struct read_request {
    fuse_req_t req;
    uint64_t ino, offset;
    size_t bytes;
    int64_t arrived_ms;
    struct interruptible wait;
    struct list link;
};

struct read_queue {
    struct mutex mutex;
    struct list waiting;
    unsigned threads;
    struct worker *canceller;
};

static void reply(struct read_request *request, int rc, const struct file_read *reading,
                  const struct error *err)
{
    interruptible_end(request->req, &request->wait);
    if (rc == 0)
        fuse_reply_iov(request->req, reading->pieces, (int)reading->piece_count);
    else if (rc == -ENOENT)
        reply_inode_result(request->req, rc);
    else
        reply_failure(request->req, rc, "read", request->ino, err);
    free(request);
}

/* Answers the waiting reads that have been interrupted. */
static int64_t answer_cancelled(void *context, const struct cancel *stop)
{
    struct read_queue *queue = context;
    bool idle;

    (void)stop;
    mutex_lock(&queue->mutex);
    LIST_FOR_EACH (link, &queue->waiting) {
        struct read_request *request = CONTAINER_OF(link, struct read_request, link);

        if (cancelled(&request->wait.cancel)) {
            list_remove(link);
            reply(request, -EINTR, NULL, NULL);
        }
    }
    idle = list_is_empty(&queue->waiting);
    mutex_unlock(&queue->mutex);
    return idle ? WORKER_IDLE : CANCEL_POLL_MS;
}

struct read_queue *read_queue_new(void)
{
    struct read_queue *queue = xcalloc(1, sizeof(*queue));

    mutex_init(&queue->mutex, &system_os, RANK_READ_QUEUE);
    list_init(&queue->waiting);
    queue->canceller = worker_start(&system_os, "read-queue", answer_cancelled, queue);
    return queue;
}

void read_queue_free(struct read_queue *queue)
{
    worker_free(queue->canceller);
    mutex_destroy(&queue->mutex);
    free(queue);
}

/* Returns the request, or NULL if it must wait for one of the threads that are reading. */
static struct read_request *admit(struct read_queue *queue, struct read_request *request)
{
    mutex_lock(&queue->mutex);
    if (queue->threads < READING_THREADS_MAX) {
        queue->threads++;
    } else {
        if (list_is_empty(&queue->waiting))
            worker_wake(queue->canceller);
        list_append(&queue->waiting, &request->link);
        request = NULL;
    }
    mutex_unlock(&queue->mutex);
    return request;
}

/* Returns NULL, and gives up the thread's place, if none waits. */
static struct read_request *take_next(struct read_queue *queue)
{
    struct read_request *next = NULL;

    mutex_lock(&queue->mutex);
    if (list_is_empty(&queue->waiting))
        queue->threads--;
    else
        next = CONTAINER_OF(list_take_first(&queue->waiting), struct read_request, link);
    mutex_unlock(&queue->mutex);
    return next;
}

static void serve(struct files *files, struct read_request *request)
{
    struct file_read reading = {
        .ino = request->ino,
        .offset = request->offset,
        .bytes = request->bytes,
        .cancel = &request->wait.cancel,
        .arrived_ms = request->arrived_ms,
    };
    struct error err = { 0 };

    reply(request, files_read(files, &reading, &err), &reading, &err);
    files_read_end(files, &reading);
}

void fs_read(fuse_req_t req, fuse_ino_t ino, size_t bytes, off_t offset,
             struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct read_request *request = xmalloc(sizeof(*request));

    (void)file;
    *request = (struct read_request){
        .req = req, .ino = ino, .offset = (uint64_t)offset, .bytes = bytes, .arrived_ms = clock_ms()
    };
    dispatcher_may_block();
    interruptible_begin(fs->interrupts, req, &fs->stop_reading, &request->wait);
    for (request = admit(fs->reads, request); request; request = take_next(fs->reads))
        serve(fs->files, request);
}
