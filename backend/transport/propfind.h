/* A directory as WebDAV lists it: the answer to PROPFIND with a depth of 1 (RFC 4918), read a piece
 * at a time. */
#pragma once

#include <time.h>

#include "util/base.h"

/* The body of the request. */
extern const char propfind_query[];

struct propfind;

struct propfind_entry {
    const char *name; /* may begin with a dot */
    uint64_t size;
    bool is_directory;
    time_t modified; /* -1 if unknown */
};

typedef void propfind_entry_fn(void *context, const struct propfind_entry *entry);

/* `url` is the one that was asked. */
struct propfind *propfind_new(const char *url, propfind_entry_fn *on_entry, void *context);
void propfind_free(struct propfind *propfind);

/* Returns false if the bytes are no listing of that directory. */
bool propfind_feed(struct propfind *propfind, const uint8_t *data, size_t bytes);

/* Returns 0 if the listing was whole, -ENOENT if it showed a file instead, or else -EPROTO. */
int propfind_finish(struct propfind *propfind);
