/* Files that may have equal bytes, in a temporary database of the state directory, so that memory
 * does not grow with their number. Those with the same size and digest form a *class*.
 *
 * Calls return 0 or a negative errno value. Locking: one thread at a time. */
#pragma once

#include "meta/meta.h"

struct candidates;

struct candidate_file {
    uint64_t ino, size;
    uint64_t digest; /* 0 at first */

    /* Only for adding. Files of one size with the same `layout` share all their data already. */
    uint64_t layout;
    int64_t preference;

    /* Only from candidates_next(). */
    uint64_t first;      /* the inode that is preferred most in its class */
    unsigned class_size; /* 2, or 3 for any more */
};

struct candidates *candidates_new(struct meta *meta);
void candidates_free(struct candidates *candidates);

/* An inode that is there already is passed over. */
int candidates_add(struct candidates *candidates, const struct candidate_file *file,
                   struct error *err);

/* Of the files that share their data, keeps one. Gives the bytes of the others. */
int candidates_drop_shared(struct candidates *candidates, uint64_t *bytes, struct error *err);

/* Drops the files that are alone in their class. Gives the bytes of those that are left. */
int candidates_drop_unique(struct candidates *candidates, uint64_t *bytes, struct error *err);

/* The next after file->ino, in the order in which they were made. Its ino is 0 at the end. */
int candidates_next(struct candidates *candidates, struct candidate_file *file, struct error *err);

/* It takes effect at the next candidates_drop_unique(). */
int candidates_set_digest(struct candidates *candidates, uint64_t ino, uint64_t digest,
                          struct error *err);
int candidates_remove(struct candidates *candidates, uint64_t ino, struct error *err);
