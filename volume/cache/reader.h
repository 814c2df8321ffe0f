/* Reads of files: from the staging area, the cache or the nodes, with read-ahead.
 *
 * (1) A read gives every byte up to the end of the file, or an error.
 * (2) A reader waits out io_timeout once, however many fetches fail under it.
 *
 * Locking: any thread may call. */
#pragma once

#include "util/error.h"
#include "volume/cache/cache.h"
#include "volume/cache/status.h"

#define FILE_READ_PAGES_MAX 48

struct cluster;
struct file_reader;
struct shared_state;
struct staging;

struct file_read {
    /* The request: */
    uint64_t ino, offset;
    size_t bytes;
    const struct cancel *cancel;
    int64_t arrived_ms;

    /* The bytes, mostly in place in the cache: */
    struct iovec pieces[2 * FILE_READ_PAGES_MAX + 1];
    size_t piece_count;

    /* What holds them: */
    struct cache_span spans[FILE_READ_PAGES_MAX];
    size_t span_count, page_count;
    uint8_t *buffer;
};

struct file_reader *file_reader_new(struct shared_state *shared, struct cluster *cluster,
                                    struct staging *staging);
void file_reader_free(struct file_reader *reader);

/* The threads that read ahead. Reads work without them too. */
void file_reader_start(struct file_reader *reader);
void file_reader_stop(struct file_reader *reader);

/* The caller fills in the request and zeroes the rest, and calls file_reader_finish() whatever the
 * result. Gives -ENOENT if the file is gone, -EINTR or -EIO. */
int file_reader_read(struct file_reader *reader, struct file_read *reading, struct error *err);
void file_reader_finish(struct file_reader *reader, struct file_read *reading);

struct cache_status file_reader_status(struct file_reader *reader);
