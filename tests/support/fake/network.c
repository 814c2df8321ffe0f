#include "tests/support/fake/network.h"

#include "tests/support/fake/machine.h"
#include "tests/support/fake/scheduler.h"
#include "util/hash.h"
#include "util/mem.h"

#define LATENCY_US 10000
#define SLOW_US 3000000
#define LATE_US 20000000
#define THAW_POLL_US 500000
#define FROZEN_PATIENCE_US 30000000 /* of a request that waits for a frozen node */
#define TICK_US 1000                /* messages are due in batches, which saves switches */

#define MESSAGE_OF(at) CONTAINER_OF(at, struct message, link)

static uint64_t draw(int64_t limit)
{
    return rng_below(scheduler_rng(), (uint64_t)limit);
}

static uint64_t key_of(const char *location)
{
    return hash64(location, strlen(location), 0);
}

struct blob *network_new_blob(struct network *network, size_t size)
{
    struct blob *blob = xmalloc(sizeof(*blob) + size);

    blob->next = network->blobs;
    blob->size = size;
    return network->blobs = blob;
}

struct node_disk *network_new_disk(struct network *network, uint64_t bytes)
{
    struct node_disk *disk = xcalloc(1, sizeof(*disk));

    disk->next = network->disks;
    disk->number = ++network->disk_count;
    disk->total_bytes = bytes;
    return network->disks = disk;
}

struct fake_node *network_new_node(struct network *network, const char *location,
                                   struct node_disk *disk)
{
    struct fake_node *node = xcalloc(1, sizeof(*node));

    *node = (struct fake_node){ .location = xstrdup(location), .disk = disk, .syncs = true };
    table_put(&network->nodes, key_of(location), node);
    return node;
}

struct fake_node *network_find_node(const struct network *network, const char *location)
{
    return table_get(&network->nodes, key_of(location));
}

void message_free(struct message *message)
{
    buffer_free(&message->listing);
    free(message->path);
    free(message);
}

static enum node_fault fault_for(const struct message *message)
{
    const struct fake_node *node = message->node;

    if (!node)
        return NODE_DOWN;
    return !node->victim || node->victim == message->sender->machine ? node->fault : NODE_WELL;
}

static void enqueue(struct network *network, struct message *message, int64_t within_us)
{
    struct list *before = network->messages.prev;

    message->due_us = (int64_t)round_up((uint64_t)scheduler_now_us() + draw(within_us), TICK_US);
    while (before != &network->messages && MESSAGE_OF(before)->due_us > message->due_us)
        before = before->prev;
    list_append(before->next, &message->link);
    if (before == &network->messages)
        scheduler_wake(&network->messages, false);
}

static int64_t travel_us(const struct network *network, const struct message *message)
{
    return fault_for(message) == NODE_SLOW ? SLOW_US : network->latency_us;
}

/* As a proxy does that tries again. */
static void send_late_copy(struct network *network, const struct message *message)
{
    struct message *copy = xmemdup(message, sizeof(*message));

    copy->path = xstrdup(message->path);
    copy->transfer = NULL;
    enqueue(network, copy, LATE_US);
}

void network_send(struct network *network, struct message *message)
{
    bool flaky = fault_for(message) == NODE_FLAKY;

    message->sent_us = scheduler_now_us();
    if (flaky && draw(8) == 0)
        send_late_copy(network, message);
    enqueue(network, message, flaky && draw(8) == 0 ? LATE_US : travel_us(network, message));
}

static void note(struct network *network, const struct message *message)
{
    uint64_t digest = network->digest + message->method + ((uint64_t)-message->rc << 8);

    network->requests++;
    network->digest =
        hash64(message->path, strlen(message->path), digest + message->node->disk->number);
    if (network->watch)
        network->watch(message);
}

static void arrive(struct network *network, struct message *message)
{
    enum node_fault fault = fault_for(message);

    if (fault == NODE_FROZEN && scheduler_now_us() - message->sent_us < FROZEN_PATIENCE_US) {
        enqueue(network, message, 2 * THAW_POLL_US);
        return;
    }
    message->served = true;
    if (fault == NODE_DOWN || fault == NODE_FROZEN || (fault == NODE_FLAKY && draw(8) == 0)) {
        message->rc = -EHOSTUNREACH;
    } else {
        server_serve(message, fault);
        note(network, message);
    }
    message->breaks_off = fault == NODE_FLAKY && draw(8) == 0;
    enqueue(network, message,
            fault == NODE_FLAKY && draw(8) == 0 ? LATE_US : travel_us(network, message));
}

static void answer(struct message *message)
{
    if (message->transfer && !message->sender->ended)
        message->transfer->wake_ms = 1;
    else
        message_free(message);
}

static bool changes_a_node(const struct message *message)
{
    return !message->served && (message->method == METHOD_PUT || message->method == METHOD_DELETE ||
                                message->method == METHOD_MKDIR);
}

static void carry_messages(void *argument)
{
    struct network *network = argument;
    struct list *messages = &network->messages;

    for (;;) {
        struct message *message = list_is_empty(messages) ? NULL : MESSAGE_OF(messages->next);

        if (!message || message->due_us > scheduler_now_us()) {
            scheduler_wait(messages, message ? message->due_us : NO_DEADLINE);
            continue;
        }
        if (changes_a_node(message))
            scheduler_step();
        message = MESSAGE_OF(list_take_first(messages));
        if (message->served)
            answer(message);
        else
            arrive(network, message);
    }
}

static bool has_changes_under_way(const struct network *network)
{
    LIST_FOR_EACH (link, &network->messages)
        if (changes_a_node(MESSAGE_OF(link)))
            return true;
    return false;
}

void network_drain(struct network *network)
{
    while (has_changes_under_way(network))
        scheduler_sleep_us(THAW_POLL_US);
}

void network_open(struct network *network)
{
    *network = (struct network){ .latency_us = LATENCY_US };
    list_init(&network->messages);
    scheduler_start(network, "network", carry_messages, network);
}

void network_close(struct network *network)
{
    size_t position = 0;

    scheduler_kill(network);
    LIST_FOR_EACH (link, &network->messages)
        message_free(MESSAGE_OF(link));
    for (struct fake_node *node; (node = table_next(&network->nodes, &position));) {
        free(node->location);
        free(node);
    }
    table_free(&network->nodes);
    for (struct node_disk *disk; (disk = network->disks);) {
        network->disks = disk->next;
        free(disk->files);
        free(disk);
    }
    for (struct blob *blob; (blob = network->blobs);) {
        network->blobs = blob->next;
        free(blob);
    }
}
