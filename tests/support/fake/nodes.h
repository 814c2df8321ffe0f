/* A server of nodes, in place of the network. http://HOST/PATH is /PATH on its machine's disk. */
#pragma once

#include "backend/transport/internal.h"
#include "tests/support/fake/machine.h"

struct fake_server {
    struct driver driver; /* for the clients' os.node_driver */
    struct machine machine;
    uint64_t requests, digest; /* of all requests, in the order in which they were answered */
};

void fake_server_open(struct fake_server *server, struct scheduler *scheduler);
void fake_server_close(struct fake_server *server);
