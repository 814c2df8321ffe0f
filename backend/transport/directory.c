/* Nodes that are local directories.
 *
 * A transfer alternates between a step on a disk thread and its callbacks on the session's. What a
 * step touches is in a disk_op, which belongs to one side at a time and can outlive its transfer:
 * nobody waits for a disk that hangs. */
#include <sys/eventfd.h>
#include <unistd.h>

#include "backend/transport/internal.h"
#include "backend/transport/local_store.h"
#include "backend/transport/thread_pool.h"
#include "util/file.h"
#include "util/lock.h"
#include "util/mem.h"

#define LISTING_STEP_BYTES (16 * KIB)

struct completion_queue {
    struct mutex mutex;
    atomic_size_t references;
    int event_fd;
    struct list ops;
};

struct disk_op {
    struct task task;
    struct completion_queue *completions;
    struct list link;          /* in the completion queue; under its mutex */
    struct transfer *transfer; /* NULL once given up; written under the completion queue's mutex */

    enum method method;
    char *root, *path;
    bool names_directory;
    uint64_t offset, left_bytes;
    size_t step_bytes;

    int fd;
    struct temp_file temp;
    DIR *directory;

    struct buffer data; /* to write, or what was read or listed */
    size_t delivered_bytes;
    bool finished; /* no step is left */
    int rc;
    uint64_t file_bytes;
    struct node_facts facts;
};

struct directory_transfer {
    struct transfer transfer;
    struct disk_op *op;
    bool in_flight; /* the operation is with the disk threads or in the completion queue */
};

struct completion_queue *completion_queue_new(void)
{
    int fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    struct completion_queue *completions;

    if (fd < 0)
        return NULL;
    completions = xcalloc(1, sizeof(*completions));
    mutex_init(&completions->mutex, &system_os, RANK_LEAF);
    completions->references = 1;
    completions->event_fd = fd;
    list_init(&completions->ops);
    return completions;
}

int completion_queue_fd(const struct completion_queue *completions)
{
    return completions->event_fd;
}

void completion_queue_unref(struct completion_queue *completions)
{
    if (--completions->references > 0)
        return;
    close(completions->event_fd);
    mutex_destroy(&completions->mutex);
    free(completions);
}

static bool holds_files(const struct disk_op *op)
{
    return op->fd >= 0 || op->directory || op->temp.open;
}

static void close_files(struct disk_op *op)
{
    if (op->fd >= 0)
        close(op->fd);
    if (op->directory)
        closedir(op->directory);
    temp_file_close(&op->temp);
    op->fd = -1;
    op->directory = NULL;
}

static void discard(struct task *task)
{
    struct disk_op *op = CONTAINER_OF(task, struct disk_op, task);

    close_files(op);
    completion_queue_unref(op->completions);
    buffer_free(&op->data);
    free(op->root);
    free(op->path);
    free(op);
}

/* Each of these returns 1 if there is more to do. */
static int step_get(struct disk_op *op)
{
    uint64_t present;
    size_t bytes;
    int rc;

    if (op->fd < 0) {
        rc = local_store_open(op->root, op->path, &op->fd, &op->file_bytes);
        if (rc < 0 || op->method == METHOD_HEAD)
            return rc;
        if (op->offset > 0 && op->offset >= op->file_bytes)
            return -ENODATA;
        if (op->left_bytes == 0)
            op->left_bytes = op->file_bytes - op->offset;
    }
    present = op->file_bytes - op->offset;
    bytes = (size_t)MIN(MIN(op->left_bytes, present), op->step_bytes);
    rc = pread_full(&system_os, op->fd, buffer_extend(&op->data, bytes), bytes, op->offset);
    if (rc < 0) {
        op->data.size = 0;
        return rc;
    }
    op->offset += bytes;
    op->left_bytes -= bytes;
    return op->left_bytes == 0 ? 0 : bytes == present ? -ENODATA : 1;
}

static int step_put(struct disk_op *op)
{
    int rc = op->temp.open ? 0 : temp_file_create(op->root, op->path, &op->temp);

    if (rc == 0)
        rc = temp_file_append(&op->temp, op->data.data, op->data.size);
    op->data.size = 0;
    if (rc < 0)
        return rc;
    op->facts.durable = true;
    return op->left_bytes > 0 ? 1 : temp_file_commit(&op->temp);
}

static int step_list(struct disk_op *op)
{
    struct local_store_entry entry;
    int rc = 0;

    if (!op->directory)
        rc = local_store_list(op->root, op->path, &op->directory, &op->facts);
    while (rc >= 0 && op->data.size < LISTING_STEP_BYTES &&
           (rc = local_store_next(op->directory, &entry)) > 0) {
        bool is_directory = S_ISDIR(entry.status.st_mode);

        buffer_put_u64(&op->data, is_directory ? 0 : (uint64_t)entry.status.st_size);
        buffer_put_u8(&op->data, is_directory);
        buffer_put_blob(&op->data, entry.name, strlen(entry.name) + 1);
    }
    return rc;
}

static int step(struct disk_op *op)
{
    switch (op->method) {
    case METHOD_PUT:
        return step_put(op);
    case METHOD_LIST:
        return step_list(op);
    case METHOD_MKDIR:
        return local_store_make_directory(op->root, op->path);
    case METHOD_DELETE:
        return local_store_remove(op->root, op->path, op->names_directory);
    default:
        return step_get(op);
    }
}

static void run_step(struct task *task)
{
    struct disk_op *op = CONTAINER_OF(task, struct disk_op, task);
    struct completion_queue *completions = op->completions;
    bool wanted;

    op->rc = step(op);
    op->finished = op->rc <= 0;
    if (op->finished)
        close_files(op);
    mutex_lock(&completions->mutex);
    wanted = op->transfer != NULL;
    if (wanted && list_is_empty(&completions->ops))
        eventfd_write(completions->event_fd, 1);
    if (wanted)
        list_append(&completions->ops, &op->link);
    mutex_unlock(&completions->mutex);
    if (!wanted)
        discard(task);
}

static void conclude(struct transfer *transfer, const struct disk_op *op)
{
    enum refusal refusal = refusal_of_error(op->rc);
    int rc = op->rc;

    transport_note_error(transfer->session->transport, -rc);
    transfer->request->file_bytes = op->file_bytes;
    transfer->request->facts = op->facts;
    if (rc == -EDQUOT)
        rc = -ENOSPC;
    else if (rc == -EPERM || rc == -EROFS)
        rc = -EACCES;
    else if (rc != -ENOENT && rc != -EEXIST && rc != -ENOSPC && rc != -EACCES && rc != -ENODATA &&
             rc != -ENOTEMPTY)
        rc = -EIO;
    if (op->rc == 0)
        transfer_succeed(transfer);
    else
        transfer_refuse(transfer, rc, refusal ? refusal : refusal_of_error(rc), "%s",
                        rc == -ENODATA ? "the file is too short" : strerror(-op->rc));
}

/* Each of these three returns false to pause. */
static bool deliver_data(struct transfer *transfer, struct disk_op *op)
{
    struct request *request = transfer->request;

    while (op->delivered_bytes < op->data.size && !transfer->ended) {
        size_t bytes = MIN(op->data.size - op->delivered_bytes, TRANSPORT_PIECE_MAX);

        if (!request->on_data(request, op->data.data + op->delivered_bytes, bytes))
            return false;
        op->delivered_bytes += bytes;
    }
    op->data.size = op->delivered_bytes = 0;
    return true;
}

static bool deliver_entries(struct transfer *transfer, struct disk_op *op)
{
    for (struct cursor cursor = cursor_over(op->data.data, op->data.size); cursor.left;) {
        uint64_t size = cursor_u64(&cursor);
        bool is_directory = cursor_u8(&cursor);
        size_t length;

        transfer_entry(transfer, (const char *)cursor_blob(&cursor, NAME_MAX + 1, &length), size,
                       is_directory);
    }
    op->data.size = 0;
    return true;
}

static bool fill_body(struct transfer *transfer, struct disk_op *op)
{
    struct request *request = transfer->request;
    size_t capacity = (size_t)MIN(op->left_bytes, op->step_bytes), bytes;

    if (op->finished || capacity == 0)
        return true;
    bytes = request->fill(request, op->offset, buffer_extend(&op->data, capacity), capacity);
    if (bytes == SIZE_MAX) {
        transfer_end(transfer, -EIO, "the upload was broken off");
        return true;
    }
    op->data.size = bytes;
    op->offset += bytes;
    op->left_bytes -= bytes;
    return bytes > 0;
}

/* Runs the callbacks on the session's thread, then submits the next step. */
static void advance(struct transfer *transfer)
{
    struct directory_transfer *self = (struct directory_transfer *)transfer;
    struct disk_op *op = self->op;
    bool ready = op->method == METHOD_PUT    ? fill_body(transfer, op)
                 : op->method == METHOD_LIST ? deliver_entries(transfer, op)
                                             : deliver_data(transfer, op);

    if (transfer->ended)
        return;
    if (!ready) {
        transfer_pause(transfer);
    } else if (op->finished) {
        conclude(transfer, op);
    } else {
        self->in_flight = true;
        thread_pool_submit(transfer->session->transport->disk_threads, &op->task);
    }
}

void completion_queue_deliver(struct completion_queue *completions)
{
    struct list arrived;
    eventfd_t count;

    list_init(&arrived);
    mutex_lock(&completions->mutex);
    eventfd_read(completions->event_fd, &count);
    LIST_FOR_EACH (link, &completions->ops) {
        list_remove(link);
        list_append(&arrived, link);
    }
    mutex_unlock(&completions->mutex);
    LIST_FOR_EACH (link, &arrived) {
        struct transfer *transfer = CONTAINER_OF(link, struct disk_op, link)->transfer;

        list_remove(link);
        ((struct directory_transfer *)transfer)->in_flight = false;
        transfer_moved(transfer);
        if (!transfer->ended)
            advance(transfer);
    }
}

static bool begin(struct transfer *transfer)
{
    const struct request *request = transfer->request;
    struct disk_op *op;

    if (!descriptors_take(transfer->session, 1))
        return false;
    op = xcalloc(1, sizeof(*op));
    op->task = (struct task){ .run = run_step, .key = transfer->endpoint->key };
    op->completions = transfer->session->completions;
    op->completions->references++;
    list_init(&op->link);
    op->transfer = transfer;
    op->method = request->method;
    op->root = xstrdup(transfer->endpoint->location);
    op->path = transfer_path(transfer, &op->names_directory);
    op->offset = request->method == METHOD_GET ? request->offset : 0;
    op->left_bytes = request->length;
    op->step_bytes = session_buffer_bytes(transfer->session);
    op->fd = -1;
    ((struct directory_transfer *)transfer)->op = op;
    advance(transfer);
    return true;
}

/* Returns false if a step is under way; that then discards the operation. */
static bool cancel_step(struct thread_pool *workers, struct disk_op *op)
{
    bool returned;

    if (thread_pool_withdraw(workers, &op->task))
        return true;
    mutex_lock(&op->completions->mutex);
    returned = !list_is_empty(&op->link);
    list_remove(&op->link);
    op->transfer = NULL;
    mutex_unlock(&op->completions->mutex);
    return returned;
}

static void release(struct transfer *transfer)
{
    struct directory_transfer *self = (struct directory_transfer *)transfer;
    struct transport *transport = transfer->session->transport;
    struct disk_op *op = self->op;

    descriptors_give(transport, 1);
    if (self->in_flight && !cancel_step(transport->disk_threads, op))
        return;
    op->task.run = discard;
    if (holds_files(op)) /* Even closing can block. */
        thread_pool_submit(transport->disk_threads, &op->task);
    else
        discard(&op->task);
}

const struct driver directory_driver = {
    .transfer_bytes = sizeof(struct directory_transfer),
    .begin = begin,
    .resume = advance,
    .release = release,
};
