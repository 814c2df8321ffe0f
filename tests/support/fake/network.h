/* Nodes, and the way to them, in place of libcurl and the servers.
 *
 * A request travels as a message. It takes effect when it arrives, whatever has become of its
 * sender, and its answer travels back. So a request can be late, or done and never answered. */
#pragma once

#include "backend/transport.h"
#include "tests/support/fake/node_disk.h"
#include "util/list.h"
#include "util/table.h"
#include "util/wire.h"

/* A node that does not sync has an upload on its disk within this time. */
#define NODE_WRITEBACK_US 2000000

enum node_fault {
    NODE_WELL,
    NODE_DOWN,    /* connections are refused */
    NODE_FROZEN,  /* requests wait, and are served when it thaws */
    NODE_SLOW,    /* by up to seconds */
    NODE_FLAKY,   /* some requests are lost, late, repeated, cut short or not answered */
    NODE_DENYING, /* it refuses the credentials */
    NODE_FAILING, /* it lists its files, but reading them gives I/O errors */
    NODE_READ_ONLY,
    NODE_FULL,
    NODE_FAULTS,
};

/* An address at which a server answers. */
struct fake_node {
    char *location;
    struct node_disk *disk;
    uint64_t root_disk;
    bool syncs; /* like liquidnode; otherwise it is like nginx, and tells nothing of its disk */
    enum node_fault fault;
    const struct machine *victim; /* if set, only that machine's requests meet the fault */
};

struct message {
    struct list link;
    int64_t due_us;
    bool served;

    const struct process *sender;
    struct transfer *transfer; /* NULL if nobody waits for the answer */
    int64_t sent_us;
    struct fake_node *node;
    enum method method;
    char *path;
    const struct blob *body; /* of a PUT; or, once served, the file */
    struct buffer listing;   /* an array of struct listed_file */

    int rc;
    enum refusal refusal;
    struct node_facts facts;
    bool breaks_off; /* the answer ends halfway */
};

struct listed_file {
    char name[80];
    uint64_t size;
    bool is_directory;
};

struct network {
    struct table nodes; /* by a hash of the location */
    struct node_disk *disks;
    uint64_t disk_count;
    struct blob *blobs;
    struct list messages; /* by due_us */
    int64_t latency_us;   /* each way, at most, to a node that is well */

    uint64_t requests, digest; /* of all that were served, in their order */

    /* May be NULL. Sees each message that has reached a node, with its result. */
    void (*watch)(const struct message *message);
};

/* The network has a thread of its own, and owns the nodes, disks and blobs. */
void network_open(struct network *network);
void network_close(struct network *network);

struct node_disk *network_new_disk(struct network *network, uint64_t bytes);
struct blob *network_new_blob(struct network *network, size_t size);
struct fake_node *network_new_node(struct network *network, const char *location,
                                   struct node_disk *disk);

/* Waits until no request that changes a node is under way. */
void network_drain(struct network *network);

/* For driver.c. The network takes the message. When the answer is there it sets the transfer's
 * wake_ms, and message_free() is then the driver's job. */
struct fake_node *network_find_node(const struct network *network, const char *location);
void network_send(struct network *network, struct message *message);
void message_free(struct message *message);

/* server.c: does what the message asks, and fills in its answer. */
void server_serve(struct message *message, enum node_fault fault);
