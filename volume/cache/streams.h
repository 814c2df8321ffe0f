/* What to read ahead. A stream is a run of reads that move through one file, or from small file to
 * small file through one object. Its window grows with what it has read, and the streams that are
 * moving share one budget.
 *
 * This is policy alone: it does no I/O, is told the time, and has a fixed size. The caller locks.
 * All zeros is a table without streams. */
#pragma once

#include "util/base.h"

struct window_limits {
    uint64_t min_bytes, max_bytes;
    uint64_t round_bytes;  /* the most that is worth asking the nodes for at once */
    uint64_t budget_bytes; /* fetched and not yet read, by all streams together */
};

/* For a code with `k` source fragments. */
struct window_limits window_limits(uint32_t k, bool spinning, uint64_t cache_bytes);

struct read_stream {
    uint64_t id;
    bool of_object;
    uint64_t start, next; /* of what was read */
    uint64_t low, high;   /* of what was asked for */
    uint64_t run_bytes, steps;
    uint64_t used; /* by the table's count of reads; 0 if the stream is free */
    int64_t counted_epoch;
    int64_t planned_ms;
};

/* Many may read parts of one file. An object has few streams, or random reads would often seem to
 * continue one. */
#define STREAM_SETS 64
#define FILE_WAYS 32
#define OBJECT_WAYS 4

struct streams {
    struct read_stream of_files[STREAM_SETS][FILE_WAYS], of_objects[STREAM_SETS][OBJECT_WAYS];
    uint64_t reads;
    int64_t epoch;
    uint32_t moving, moving_before; /* in this epoch and in the last */
};

/* A read of the range from `offset` to `end`, of the file or object `id` that has `size` bytes. */
struct stream_read {
    uint64_t id, size;
    uint64_t offset, end;
    int64_t now_ms;
};

/* Fetch from `offset` to `end`, which may be nothing, in pieces of `window_bytes`. */
struct readahead_plan {
    uint64_t offset, end, window_bytes;
    uint64_t beyond_bytes; /* how far past a window the stream is likely to go without a pause */
    bool from_start;       /* the file is being read from its first byte on */
};

struct readahead_plan streams_read_file(struct streams *streams, const struct window_limits *limits,
                                        const struct stream_read *access);

/* For a read of a small file, as a range of its object; `new_file` if it is the file's first. */
struct readahead_plan streams_read_object(struct streams *streams,
                                          const struct window_limits *limits,
                                          const struct stream_read *access, bool new_file);
