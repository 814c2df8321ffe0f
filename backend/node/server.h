/* liquidnode: a durable file server over one directory. */
#pragma once

#include "util/error.h"

struct server;

struct server_options {
    const char *directory; /* created if it is missing */
    const char *listen;    /* HOST:PORT */
    const char *token_file;
    const char *read_token_file;             /* only beside a token_file */
    int64_t keep_deleted_ms;                 /* 0 to keep nothing */
    const char *certificate_file, *key_file; /* both or neither */
    bool without_token;                      /* even beyond loopback */
    unsigned threads;                        /* 0 for the default */
};

/* Serves on threads of its own, which take the caller's signal mask. */
int server_start(const struct server_options *options, struct server **out, struct error *err);

/* Like "http://127.0.0.1:7402", with the real port. */
const char *server_url(const struct server *server);

/* Finishes the changes that have reached the disk threads, drops the rest, and frees it. */
void server_stop(struct server *server);
