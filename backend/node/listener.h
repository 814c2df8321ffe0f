/* A listening socket: liquidnode's, or the status page's. */
#pragma once

#include <netdb.h>

#include "util/error.h"

struct listener {
    struct sockaddr_storage address;
    socklen_t address_bytes;
    int fd;
};

/* Takes HOST:PORT or [HOST]:PORT. Opens nothing. */
int listener_resolve(const char *text, struct listener *out, struct error *err);

/* The same, but PORT or :PORT is on loopback. The second only checks the spelling. */
int listener_resolve_local(const char *text, struct listener *out, struct error *err);
int listener_check_local(const char *text, struct error *err);

bool listener_is_loopback(const struct listener *listener);

/* Afterwards the address has the real port, if 0 was asked for. */
int listener_open(struct listener *listener, struct error *err);

struct listener_name {
    char text[96];
};

struct listener_name listener_name(const struct listener *listener);
