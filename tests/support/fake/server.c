/* What a node does with a request, by the contract of backend/transport.h. */
#include "tests/support/fake/network.h"
#include "tests/support/fake/scheduler.h"

static void tell_facts(struct message *message, enum node_fault fault)
{
    const struct fake_node *node = message->node;
    const struct node_disk *disk = node->disk;

    if (!node->syncs)
        return;
    message->facts = (struct node_facts){
        .durable = true,
        .has_space = true,
        .total_bytes = disk->total_bytes,
        .free_bytes =
            fault == NODE_FULL ? 0 : disk->total_bytes - MIN(disk->used_bytes, disk->total_bytes),
        .disk = disk->number,
        .root_disk = node->root_disk,
        .write_refusal = fault == NODE_READ_ONLY ? REFUSAL_READ_ONLY : REFUSAL_NONE,
    };
}

static int list(struct message *message)
{
    const struct node_disk *disk = message->node->disk;

    if (message->path[0] && !node_disk_find(disk, message->path))
        return -ENOENT;
    for (const struct node_file *file = NULL;
         (file = node_disk_next_in(disk, message->path, file));) {
        const char *slash = strrchr(file->path, '/'), *name = slash ? slash + 1 : file->path;
        struct listed_file entry = { .size = file->contents ? file->contents->size : 0,
                                     .is_directory = !file->contents };

        memcpy(entry.name, name, MIN(strlen(name), sizeof(entry.name) - 1));
        buffer_put(&message->listing, &entry, sizeof(entry));
    }
    return 0;
}

static int get(struct message *message, enum node_fault fault)
{
    const struct node_file *file = node_disk_find(message->node->disk, message->path);

    if (!file || !file->contents)
        return -ENOENT;
    if (fault == NODE_FAILING && message->method == METHOD_GET && strstr(message->path, "/data/"))
        return -EIO;
    message->body = file->contents;
    return 0;
}

/* The manual has the operator sync labels and directories by hand. */
static int put(struct message *message)
{
    bool synced = message->node->syncs || !message->body || !strchr(message->path, '/');
    int64_t delay_us = synced ? 0 : (int64_t)rng_below(scheduler_rng(), NODE_WRITEBACK_US);

    return node_disk_put(message->node->disk, message->path, message->body,
                         scheduler_now_us() + delay_us);
}

static int change(struct message *message, enum node_fault fault)
{
    if (fault == NODE_READ_ONLY) {
        message->refusal = REFUSAL_READ_ONLY;
        return -EACCES;
    }
    if (message->method == METHOD_DELETE)
        return node_disk_delete(message->node->disk, message->path);
    return fault == NODE_FULL ? -ENOSPC : put(message);
}

void server_serve(struct message *message, enum node_fault fault)
{
    if (fault == NODE_DENYING)
        message->rc = -EACCES;
    else if (message->method == METHOD_LIST)
        message->rc = list(message);
    else if (message->method == METHOD_GET || message->method == METHOD_HEAD)
        message->rc = get(message, fault);
    else
        message->rc = change(message, fault);
    if (message->refusal == REFUSAL_NONE)
        message->refusal = refusal_of_error(message->rc);
    if (fault != NODE_DENYING)
        tell_facts(message, fault);
}
