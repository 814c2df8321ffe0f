/* Nodes that are local directories.
 *
 * A transfer alternates between a step on a disk thread and its callbacks on the session's. What a
 * step touches is in an errand, which belongs to one side at a time and can outlive its transfer:
 * nobody waits for a disk that hangs. */
#include <sys/eventfd.h>
#include <unistd.h>

#include "backend/transport/internal.h"
#include "backend/transport/local_store.h"
#include "backend/transport/thread_pool.h"
#include "util/file.h"
#include "util/mem.h"

#define LISTING_STEP_BYTES (16 * KIB)

struct mailbox {
    pthread_mutex_t mutex;
    atomic_size_t references;
    int event_fd;
    struct list errands;
};

struct errand {
    struct task task;
    struct mailbox *mailbox;
    struct list link;          /* in the mailbox; under its mutex */
    struct transfer *transfer; /* NULL once given up; written under the mailbox's mutex */

    enum method method;
    char *root, *path;
    bool names_directory;
    uint64_t offset, left_bytes;
    size_t step_bytes;

    int fd;
    struct draft draft;
    DIR *directory;

    struct buffer data; /* to write, or what was read or listed */
    size_t handed_bytes;
    bool finished; /* no step is left */
    int rc;
    uint64_t file_bytes;
    struct node_facts facts;
};

struct directory_transfer {
    struct transfer transfer;
    struct errand *errand;
    bool away; /* the errand is with the crew or in the mailbox */
};

struct mailbox *mailbox_new(void)
{
    int fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    struct mailbox *mailbox;

    if (fd < 0)
        return NULL;
    mailbox = xcalloc(1, sizeof(*mailbox));
    pthread_mutex_init(&mailbox->mutex, NULL);
    mailbox->references = 1;
    mailbox->event_fd = fd;
    list_init(&mailbox->errands);
    return mailbox;
}

int mailbox_fd(const struct mailbox *mailbox)
{
    return mailbox->event_fd;
}

void mailbox_unref(struct mailbox *mailbox)
{
    if (--mailbox->references > 0)
        return;
    close(mailbox->event_fd);
    pthread_mutex_destroy(&mailbox->mutex);
    free(mailbox);
}

static bool holds_files(const struct errand *errand)
{
    return errand->fd >= 0 || errand->directory || errand->draft.open;
}

static void close_files(struct errand *errand)
{
    if (errand->fd >= 0)
        close(errand->fd);
    if (errand->directory)
        closedir(errand->directory);
    shelf_release(&errand->draft);
    errand->fd = -1;
    errand->directory = NULL;
}

static void discard(struct task *task)
{
    struct errand *errand = CONTAINER_OF(task, struct errand, task);

    close_files(errand);
    mailbox_unref(errand->mailbox);
    buffer_free(&errand->data);
    free(errand->root);
    free(errand->path);
    free(errand);
}

/* Each of these returns 1 if there is more to do. */
static int step_get(struct errand *errand)
{
    uint64_t present;
    size_t bytes;
    int rc;

    if (errand->fd < 0) {
        rc = shelf_open(errand->root, errand->path, &errand->fd, &errand->file_bytes);
        if (rc < 0 || errand->method == METHOD_HEAD)
            return rc;
        if (errand->offset > 0 && errand->offset >= errand->file_bytes)
            return -ENODATA;
        if (errand->left_bytes == 0)
            errand->left_bytes = errand->file_bytes - errand->offset;
    }
    present = errand->file_bytes - errand->offset;
    bytes = (size_t)MIN(MIN(errand->left_bytes, present), errand->step_bytes);
    rc = pread_full(errand->fd, buffer_extend(&errand->data, bytes), bytes, errand->offset);
    if (rc < 0) {
        errand->data.size = 0;
        return rc;
    }
    errand->offset += bytes;
    errand->left_bytes -= bytes;
    return errand->left_bytes == 0 ? 0 : bytes == present ? -ENODATA : 1;
}

static int step_put(struct errand *errand)
{
    int rc = errand->draft.open ? 0 : shelf_begin(errand->root, errand->path, &errand->draft);

    if (rc == 0)
        rc = shelf_append(&errand->draft, errand->data.data, errand->data.size);
    errand->data.size = 0;
    if (rc < 0)
        return rc;
    errand->facts.durable = true;
    return errand->left_bytes > 0 ? 1 : shelf_commit(&errand->draft);
}

static int step_list(struct errand *errand)
{
    struct shelf_entry entry;
    int rc = 0;

    if (!errand->directory)
        rc = shelf_list(errand->root, errand->path, &errand->directory, &errand->facts);
    while (rc >= 0 && errand->data.size < LISTING_STEP_BYTES &&
           (rc = shelf_next(errand->directory, &entry)) > 0) {
        bool is_directory = S_ISDIR(entry.status.st_mode);

        buffer_put_u64(&errand->data, is_directory ? 0 : (uint64_t)entry.status.st_size);
        buffer_put_u8(&errand->data, is_directory);
        buffer_put_blob(&errand->data, entry.name, strlen(entry.name) + 1);
    }
    return rc;
}

static int step(struct errand *errand)
{
    switch (errand->method) {
    case METHOD_PUT:
        return step_put(errand);
    case METHOD_LIST:
        return step_list(errand);
    case METHOD_MKDIR:
        return shelf_make_directory(errand->root, errand->path);
    case METHOD_DELETE:
        return shelf_remove(errand->root, errand->path, errand->names_directory);
    default:
        return step_get(errand);
    }
}

static void run_step(struct task *task)
{
    struct errand *errand = CONTAINER_OF(task, struct errand, task);
    struct mailbox *mailbox = errand->mailbox;
    bool wanted;

    errand->rc = step(errand);
    errand->finished = errand->rc <= 0;
    if (errand->finished)
        close_files(errand);
    pthread_mutex_lock(&mailbox->mutex);
    wanted = errand->transfer != NULL;
    if (wanted && list_is_empty(&mailbox->errands))
        eventfd_write(mailbox->event_fd, 1);
    if (wanted)
        list_append(&mailbox->errands, &errand->link);
    pthread_mutex_unlock(&mailbox->mutex);
    if (!wanted)
        discard(task);
}

static void conclude(struct transfer *transfer, const struct errand *errand)
{
    enum refusal refusal = refusal_of_error(errand->rc);
    int rc = errand->rc;

    transfer->request->file_bytes = errand->file_bytes;
    transfer->request->facts = errand->facts;
    if (rc == -EDQUOT)
        rc = -ENOSPC;
    else if (rc == -EPERM || rc == -EROFS)
        rc = -EACCES;
    else if (rc != -ENOENT && rc != -EEXIST && rc != -ENOSPC && rc != -EACCES && rc != -ENODATA &&
             rc != -ENOTEMPTY)
        rc = -EIO;
    if (errand->rc == 0)
        transfer_succeed(transfer);
    else
        transfer_refuse(transfer, rc, refusal ? refusal : refusal_of_error(rc), "%s",
                        rc == -ENODATA ? "the file is too short" : strerror(-errand->rc));
}

/* Each of these three returns false to pause. */
static bool hand_over_data(struct transfer *transfer, struct errand *errand)
{
    struct request *request = transfer->request;

    while (errand->handed_bytes < errand->data.size && !transfer->ended) {
        size_t bytes = MIN(errand->data.size - errand->handed_bytes, TRANSPORT_PIECE_MAX);

        if (!request->on_data(request, errand->data.data + errand->handed_bytes, bytes))
            return false;
        errand->handed_bytes += bytes;
    }
    errand->data.size = errand->handed_bytes = 0;
    return true;
}

static bool hand_over_entries(struct transfer *transfer, struct errand *errand)
{
    for (struct cursor cursor = cursor_over(errand->data.data, errand->data.size); cursor.left;) {
        uint64_t size = cursor_u64(&cursor);
        bool is_directory = cursor_u8(&cursor);
        size_t length;

        transfer_entry(transfer, (const char *)cursor_blob(&cursor, NAME_MAX + 1, &length), size,
                       is_directory);
    }
    errand->data.size = 0;
    return true;
}

static bool gather_body(struct transfer *transfer, struct errand *errand)
{
    struct request *request = transfer->request;
    size_t capacity = (size_t)MIN(errand->left_bytes, errand->step_bytes), bytes;

    if (errand->finished || capacity == 0)
        return true;
    bytes =
        request->fill(request, errand->offset, buffer_extend(&errand->data, capacity), capacity);
    if (bytes == SIZE_MAX) {
        transfer_end(transfer, -EIO, "the upload was broken off");
        return true;
    }
    errand->data.size = bytes;
    errand->offset += bytes;
    errand->left_bytes -= bytes;
    return bytes > 0;
}

/* The session's turn. */
static void advance(struct transfer *transfer)
{
    struct directory_transfer *self = (struct directory_transfer *)transfer;
    struct errand *errand = self->errand;
    bool ready = errand->method == METHOD_PUT    ? gather_body(transfer, errand)
                 : errand->method == METHOD_LIST ? hand_over_entries(transfer, errand)
                                                 : hand_over_data(transfer, errand);

    if (transfer->ended)
        return;
    if (!ready) {
        transfer_pause(transfer);
    } else if (errand->finished) {
        conclude(transfer, errand);
    } else {
        self->away = true;
        crew_submit(transfer->session->transport->disk_threads, &errand->task);
    }
}

void mailbox_deliver(struct mailbox *mailbox)
{
    struct list arrived;
    eventfd_t count;

    list_init(&arrived);
    pthread_mutex_lock(&mailbox->mutex);
    eventfd_read(mailbox->event_fd, &count);
    LIST_FOR_EACH (link, &mailbox->errands) {
        list_remove(link);
        list_append(&arrived, link);
    }
    pthread_mutex_unlock(&mailbox->mutex);
    LIST_FOR_EACH (link, &arrived) {
        struct transfer *transfer = CONTAINER_OF(link, struct errand, link)->transfer;

        list_remove(link);
        ((struct directory_transfer *)transfer)->away = false;
        transfer_moved(transfer);
        if (!transfer->ended)
            advance(transfer);
    }
}

static bool begin(struct transfer *transfer)
{
    const struct request *request = transfer->request;
    struct errand *errand;

    if (!descriptors_take(transfer->session, 1))
        return false;
    errand = xcalloc(1, sizeof(*errand));
    errand->task = (struct task){ .run = run_step, .key = transfer->endpoint->key };
    errand->mailbox = transfer->session->mailbox;
    errand->mailbox->references++;
    list_init(&errand->link);
    errand->transfer = transfer;
    errand->method = request->method;
    errand->root = xstrdup(transfer->endpoint->location);
    errand->path = transfer_path(transfer, &errand->names_directory);
    errand->offset = request->method == METHOD_GET ? request->offset : 0;
    errand->left_bytes = request->length;
    errand->step_bytes = session_buffer_bytes(transfer->session);
    errand->fd = -1;
    ((struct directory_transfer *)transfer)->errand = errand;
    advance(transfer);
    return true;
}

/* Returns false if a step is under way; that then discards the errand. */
static bool recall(struct crew *crew, struct errand *errand)
{
    bool returned;

    if (crew_withdraw(crew, &errand->task))
        return true;
    pthread_mutex_lock(&errand->mailbox->mutex);
    returned = !list_is_empty(&errand->link);
    list_remove(&errand->link);
    errand->transfer = NULL;
    pthread_mutex_unlock(&errand->mailbox->mutex);
    return returned;
}

static void release(struct transfer *transfer)
{
    struct directory_transfer *self = (struct directory_transfer *)transfer;
    struct transport *transport = transfer->session->transport;
    struct errand *errand = self->errand;

    descriptors_give(transport, 1);
    if (self->away && !recall(transport->disk_threads, errand))
        return;
    errand->task.run = discard;
    if (holds_files(errand)) /* Even closing can block. */
        crew_submit(transport->disk_threads, &errand->task);
    else
        discard(&errand->task);
}

const struct driver directory_driver = {
    .transfer_bytes = sizeof(struct directory_transfer),
    .begin = begin,
    .resume = advance,
    .release = release,
};
