#include "tests/support/fake/nodes.h"

#include <fcntl.h>

#include "util/file.h"
#include "util/hash.h"
#include "util/mem.h"

#define SERVER_DISK_BYTES (64 * GIB)
#define LATENCY_MAX_MS 40

struct fake_transfer {
    struct transfer transfer;
    struct fake_server *server;
    struct os *os; /* the server's */
    char *path;
    bool names_directory;
    struct buffer body; /* what a PUT has sent so far */
    uint64_t delivered_bytes;
};

/* Each of these returns 0, a negative errno value, or this. */
#define PAUSED 1

static int result_of(int status)
{
    return status < 0 ? -errno : 0;
}

static int deliver(struct fake_transfer *self, int fd, uint64_t size)
{
    struct request *request = self->transfer.request;
    uint64_t end = request->length ? request->offset + request->length : size;
    uint8_t piece[TRANSPORT_PIECE_MAX];

    while (!self->transfer.ended && request->offset + self->delivered_bytes < MIN(end, size)) {
        uint64_t at = request->offset + self->delivered_bytes;
        size_t bytes = MIN(sizeof(piece), MIN(end, size) - at);

        if (pread_full(self->os, fd, piece, bytes, at) < 0)
            return -EIO;
        if (!request->on_data(request, piece, bytes))
            return PAUSED;
        self->delivered_bytes += bytes;
    }
    return end > size ? -ENODATA : 0;
}

static int get(struct fake_transfer *self)
{
    struct request *request = self->transfer.request;
    int rc = 0, fd = os_open(self->os, self->path, O_RDONLY);
    struct stat status;

    if (fd < 0)
        return -errno;
    os_fstat(self->os, fd, &status);
    request->file_bytes = (uint64_t)status.st_size;
    if (request->method == METHOD_GET)
        rc = deliver(self, fd, request->file_bytes);
    os_close(self->os, fd);
    return rc;
}

static int store(struct fake_transfer *self)
{
    int rc, fd = os_open(self->os, self->path, O_RDWR | O_CREAT);

    if (fd < 0)
        return -errno;
    os_ftruncate(self->os, fd, 0);
    rc = pwrite_full(self->os, fd, self->body.data, self->body.size, 0);
    os_close(self->os, fd);
    self->transfer.request->facts.durable = true;
    return rc;
}

static int put(struct fake_transfer *self)
{
    struct request *request = self->transfer.request;

    while (self->body.size < request->length) {
        size_t at = self->body.size, capacity = MIN(TRANSPORT_PIECE_MAX, request->length - at);
        size_t bytes = request->fill(request, at, buffer_extend(&self->body, capacity), capacity);

        if (bytes == SIZE_MAX || self->transfer.ended)
            return -EIO;
        self->body.size = at + bytes;
        if (bytes == 0)
            return PAUSED;
    }
    return store(self);
}

static void list_entry(void *context, const char *name)
{
    struct fake_transfer *self = context;
    char *path = xasprintf("%s/%s", self->path, name);
    struct stat status;

    if (os_stat(self->os, path, &status) == 0)
        transfer_entry(&self->transfer, name, (uint64_t)status.st_size, S_ISDIR(status.st_mode));
    free(path);
}

static int serve(struct fake_transfer *self)
{
    switch (self->transfer.request->method) {
    case METHOD_PUT:
        return put(self);
    case METHOD_LIST:
        return result_of(os_list(self->os, self->path, list_entry, self));
    case METHOD_MKDIR:
        return result_of(os_mkdir(self->os, self->path));
    case METHOD_DELETE:
        return result_of(self->names_directory ? os_rmdir(self->os, self->path)
                                               : os_unlink(self->os, self->path));
    default:
        return get(self);
    }
}

static void resume(struct transfer *transfer)
{
    struct fake_transfer *self = (struct fake_transfer *)transfer;
    struct fake_server *server = self->server;
    enum method method = transfer->request->method;
    int rc = serve(self);

    if (rc == PAUSED) {
        transfer_pause(transfer);
        return;
    }
    server->requests++;
    server->digest = hash64(self->path, strlen(self->path), server->digest + method);
    if (rc == 0)
        transfer_succeed(transfer);
    else
        transfer_end(transfer, rc, "%s", strerror(-rc));
}

static bool begin(struct transfer *transfer)
{
    struct fake_transfer *self = (struct fake_transfer *)transfer;
    const char *host = strstr(transfer->endpoint->location, "://") + strlen("://");
    char *path = transfer_path(transfer, &self->names_directory);

    self->server = CONTAINER_OF(transfer->endpoint->driver, struct fake_server, driver);
    self->os = &self->server->machine.os;
    self->path = xasprintf("%s%s%s", host + strcspn(host, "/"), path[0] ? "/" : "", path);
    transfer->wake_ms = transfer->session->now_ms +
                        (int64_t)rng_below(&self->server->machine.scheduler->rng, LATENCY_MAX_MS);
    free(path);
    return true;
}

static void release(struct transfer *transfer)
{
    struct fake_transfer *self = (struct fake_transfer *)transfer;

    buffer_free(&self->body);
    free(self->path);
}

void fake_server_open(struct fake_server *server, struct scheduler *scheduler)
{
    *server = (struct fake_server){ .driver = { .transfer_bytes = sizeof(struct fake_transfer),
                                                .begin = begin,
                                                .resume = resume,
                                                .release = release } };
    machine_open(&server->machine, scheduler, SERVER_DISK_BYTES);
}

void fake_server_close(struct fake_server *server)
{
    machine_close(&server->machine);
}
