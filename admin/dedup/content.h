/* Hashing and comparing files. The bytes come from their objects and never from a cache, so a copy
 * that is found equal is one that can be read. A hole counts as zeros, and costs nothing.
 *
 * A file may change meanwhile. The calls then give -ESTALE, or a result for a mix of its versions.
 * Other failures are -EINTR, and -EIO for a file that cannot be read. */
#pragma once

#include "repair/merge.h"
#include "util/job.h"

struct content_reader;

struct content_reader *content_reader_new(const struct repair_env *env,
                                          const struct cancel *cancel);
void content_reader_free(struct content_reader *reader);

/* Of a range of the file. It is the same wherever the holes are. */
int content_digest(struct content_reader *reader, uint64_t ino, uint64_t offset, uint64_t length,
                   uint64_t *digest, struct error *err);

struct file_comparison {
    uint64_t preferred, other, size; /* two inodes, and the size of both */
    uint64_t offset;                 /* they are equal up to here */
    bool differs;
    uint64_t failed; /* the inode that a failure is about */

    /* What they store twice, of the part that the last call compared. The caller frees it. */
    struct range_pair *pairs;
    size_t count, capacity;
};

/* Goes on until they differ, to their end, or until there are very many pairs. */
int content_compare(struct content_reader *reader, struct file_comparison *comparison,
                    struct error *err);
