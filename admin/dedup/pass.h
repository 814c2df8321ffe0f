/* One pass of deduplication over whole files. Files are told apart by their size, then by a sample,
 * then by a hash. Those that are left are compared byte by byte, so no hash is trusted.
 *
 * It keeps nothing for the next pass, and may be cut short at any point. */
#pragma once

#include "repair/env.h"
#include "util/job.h"

struct dedup_tally {
    uint64_t examined_files;
    uint64_t already_shared_bytes; /* of whole files, by a clone or an earlier pass */
    uint64_t files, shared_bytes;  /* that this pass has made share */
    uint64_t released_bytes;       /* of objects, to which nothing refers any more */
    uint64_t postponed_files;      /* equal to another, but sharing would have been less safe */
    uint64_t unreadable_files;
    struct error unreadable; /* the first cause */
};

/* For the files at or below `ino`. With `dry_run` it only counts. */
int dedup_pass(const struct repair_env *env, uint64_t ino, bool dry_run, struct dedup_tally *tally,
               struct job *job, struct error *err);
