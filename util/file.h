/* Whole reads and writes of local files. The first two return 0 or a negative errno value. */
#pragma once

#include "util/error.h"
#include "util/os.h"
#include "util/wire.h"

/* A file that ends early gives -ENODATA. */
int pread_full(struct os *os, int fd, void *out, size_t bytes, uint64_t offset);
int pwrite_full(struct os *os, int fd, const void *data, size_t bytes, uint64_t offset);

/* Appends the file, which may be a pipe, to `out`. One above `max_bytes` gives -EFBIG. */
int file_read(const char *path, size_t max_bytes, struct buffer *out, struct error *err);

/* Makes the names in a directory durable. */
int file_sync_dir(struct os *os, const char *path, struct error *err);

/* `path` as seen from the working directory, to be freed. Links are kept, and it need not exist. */
char *path_absolute(const char *path);

/* Whether `path` is `dir` or lies below it, by their spelling alone. */
bool path_is_within(const char *path, const char *dir);
