/* Reads of files: from the staging area, the cache or the nodes, with read-ahead.
 *
 * (1) A read gives every byte up to the end of the file, or an error.
 * (2) A reader waits out io_timeout once, however many fetches fail under it.
 *
 * Locking: any thread may call, but never under meta_lock(). */
#pragma once

#include "volume/cache/cache.h"
#include "volume/volume.h"

#define READING_PAGES_MAX 48

struct reader;

struct reading {
    /* The request: */
    uint64_t ino, offset;
    size_t bytes;
    const struct cancel *cancel;
    int64_t arrived_ms;

    /* The bytes, mostly in place in the cache: */
    struct iovec pieces[2 * READING_PAGES_MAX + 1];
    size_t piece_count;

    /* What holds them: */
    struct span spans[READING_PAGES_MAX];
    size_t span_count, page_count;
    uint8_t *buffer;
};

struct reader *reader_new(struct volume *volume);
void reader_free(struct reader *reader);

/* The caller fills in the request and zeroes the rest, and calls reader_finish() whatever the
 * result. Gives -ENOENT if the file is gone, -EINTR or -EIO. */
int reader_read(struct reader *reader, struct reading *reading, struct error *err);
void reader_finish(struct reader *reader, struct reading *reading);

/* The cache's figures, as a new JSON object. */
json_t *reader_status(struct reader *reader);
