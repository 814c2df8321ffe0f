/* Which open object takes a write, and when it is sealed. */
#pragma once

#include "staging/internal.h"

struct append {
    const void *data;
    size_t bytes;
    uint64_t offset; /* in the file, or in the object that is salvaged */
    uint64_t ino;    /* 0 for a salvage */
    struct timespec now;
    uint64_t from; /* the object that is salvaged */
};

/* Appends the bytes and points the extents at them. Never waits: -EAGAIN if they do not fit now. */
int append_try(struct staging *staging, const struct append *append, struct error *err);

/* These need the append lock. The first tells the database the object's state, size and checksum.
 */
int append_record(struct staging *staging, struct staged *object, struct error *err);
int append_seal(struct staging *staging, uint64_t min_bytes, struct error *err);
int append_seal_largest(struct staging *staging, struct error *err);
