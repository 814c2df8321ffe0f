/* A process's end of the network: it turns the transport's transfers into messages. */
#include "tests/support/fake/machine.h"
#include "tests/support/fake/network.h"
#include "util/mem.h"

struct fake_transfer {
    struct transfer transfer;
    struct process *process;
    struct blob *body;       /* of a PUT */
    struct message *message; /* once it is sent */
    uint64_t moved_bytes;
};

static void send_request(struct fake_transfer *self)
{
    struct network *network = self->process->machine->network;
    struct transfer *transfer = &self->transfer;
    bool names_directory;

    self->message = xcalloc(1, sizeof(*self->message));
    *self->message = (struct message){
        .sender = self->process,
        .transfer = transfer,
        .node = network_find_node(network, transfer->endpoint->location),
        .method = transfer->request->method,
        .path = transfer_path(transfer, &names_directory),
        .body = self->body,
    };
    network_send(network, self->message);
}

static void gather_body(struct fake_transfer *self)
{
    struct transfer *transfer = &self->transfer;
    struct request *request = transfer->request;

    while (self->moved_bytes < self->body->size) {
        size_t bytes =
            request->fill(request, self->moved_bytes, self->body->data + self->moved_bytes,
                          MIN(TRANSPORT_PIECE_MAX, self->body->size - self->moved_bytes));

        if (bytes == SIZE_MAX)
            transfer_end(transfer, -EIO, "the body is gone");
        else if (bytes == 0 && !transfer->ended)
            transfer_pause(transfer);
        if (transfer->ended || bytes == 0)
            return;
        self->moved_bytes += bytes;
    }
    send_request(self);
}

static void conclude(struct transfer *transfer, const struct message *answer, int rc)
{
    if (answer->breaks_off)
        transfer_end(transfer, -EHOSTUNREACH, "the connection was reset");
    else if (rc < 0)
        transfer_refuse(transfer, rc, answer->refusal, "%s", strerror(-rc));
    else
        transfer_succeed(transfer);
}

static void deliver_file(struct fake_transfer *self, const struct message *answer)
{
    struct transfer *transfer = &self->transfer;
    struct request *request = transfer->request;
    uint64_t size = answer->body->size, start = request->offset;
    uint64_t wanted_end = request->length ? start + request->length : size;
    uint64_t end = MIN(answer->breaks_off ? (start + wanted_end) / 2 : wanted_end, size);

    while (!transfer->ended && start + self->moved_bytes < end) {
        size_t bytes = MIN(TRANSPORT_PIECE_MAX, end - start - self->moved_bytes);

        if (!request->on_data(request, answer->body->data + start + self->moved_bytes, bytes)) {
            transfer_pause(transfer);
            return;
        }
        self->moved_bytes += bytes;
    }
    conclude(transfer, answer, wanted_end > size ? -ENODATA : 0);
}

static void deliver_listing(struct transfer *transfer, const struct message *answer)
{
    const struct listed_file *entries = (const struct listed_file *)answer->listing.data;
    size_t count = answer->listing.size / sizeof(*entries) / (answer->breaks_off ? 2 : 1);

    for (size_t i = 0; i < count; i++)
        transfer_entry(transfer, entries[i].name, entries[i].size, entries[i].is_directory);
    conclude(transfer, answer, 0);
}

static void resume(struct transfer *transfer)
{
    struct fake_transfer *self = (struct fake_transfer *)transfer;
    const struct message *answer = self->message;
    struct request *request = transfer->request;

    if (!answer) {
        gather_body(self);
        return;
    }
    if (request->method == METHOD_LIST)
        request->facts = answer->facts;
    else if (request->method == METHOD_PUT)
        request->facts.durable = answer->facts.durable;
    else if (request->method == METHOD_HEAD && answer->rc == 0)
        request->file_bytes = answer->body->size;

    if (answer->rc == 0 && request->method == METHOD_GET)
        deliver_file(self, answer);
    else if (answer->rc == 0 && request->method == METHOD_LIST)
        deliver_listing(transfer, answer);
    else
        conclude(transfer, answer, answer->rc);
}

static bool begin(struct transfer *transfer)
{
    struct fake_transfer *self = (struct fake_transfer *)transfer;

    self->process = CONTAINER_OF(transfer->endpoint->driver, struct process, driver);
    if (transfer->request->method == METHOD_PUT) {
        self->body = network_new_blob(self->process->machine->network, transfer->request->length);
        transfer->wake_ms = 1;
    } else {
        send_request(self);
    }
    return true;
}

static void release(struct transfer *transfer)
{
    struct message *message = ((struct fake_transfer *)transfer)->message;

    if (message && list_is_empty(&message->link))
        message_free(message);
    else if (message)
        message->transfer = NULL;
}

void driver_attach(struct process *process)
{
    process->driver = (struct driver){ .transfer_bytes = sizeof(struct fake_transfer),
                                       .begin = begin,
                                       .resume = resume,
                                       .release = release };
    process->os.node_driver = &process->driver;
}
