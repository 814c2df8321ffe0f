/* A store and its nodes on real servers, for the tests and benchmarks of objects.
 * The servers all serve one temporary directory, so a slot can be moved to one that misbehaves. */
#pragma once

#include <sys/types.h>

#include "backend/object.h"

#define RIG_SERVERS 8
#define RIG_KEY "secret"
#define RIG_NODE "bin/liquidnode"
#define RIG_FAULTY_NODE "tests/faulty-node"

struct rig_server {
    pid_t pid;
    unsigned port;
};

struct rig_slot {
    struct route route;
    bool hidden; /* from readers: it is known to lack its fragments */
    _Atomic uint32_t events[FRAGMENT_CORRUPT + 1]; /* how often each was reported */
};

struct rig {
    struct placement placement;
    struct rig_slot *slots;
    struct store *store;
    struct transport *transport;
    struct keyring *keys;
    struct buffer wrapped_key;
    char *dir;
    struct rig_server servers[RIG_SERVERS]; /* the first is healthy, and has all slots at first */
    size_t server_count;
};

struct rig *rig_new(struct code code, bool encrypted);
void rig_free(struct rig *rig);

/* Starts RIG_NODE or RIG_FAULTY_NODE. */
struct rig_server *rig_serve(struct rig *rig, const char *program);
void rig_signal(struct rig_server *server, int signal);
void rig_route(struct rig *rig, uint32_t slot, const struct rig_server *server);
void rig_route_to(struct rig *rig, uint32_t slot, const char *url);

/* How often the event was reported, over all slots. */
uint32_t rig_events(const struct rig *rig, enum fragment_event event);
void rig_forget_events(struct rig *rig);

/* The caller frees it. */
char *rig_fragment_file(const struct rig *rig, const struct object *object, uint32_t slot);

/* A temporary spool that holds the bytes. */
struct spool *rig_spool(const struct rig *rig, const void *data, size_t bytes);
