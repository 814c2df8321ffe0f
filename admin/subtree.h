/* Walks over files and their extents, a batch at a time, so that the mount goes on meanwhile.
 * What is removed during a walk is passed over. */
#pragma once

#include "meta/tree.h"
#include "util/cancel.h"
#include "util/number_set.h"

/* Runs without any lock. Returns 0 to go on; anything else ends the walk and is returned. */
typedef int subtree_extent_fn(void *context, uint64_t ino, const struct extent *extent);

/* The extents of a file, or of every file below a directory. */
int subtree_walk(struct meta *meta, uint64_t ino, subtree_extent_fn *visit, void *context,
                 const struct cancel *cancel);

/* The inode at a path from the volume's root. Symbolic links are not followed. */
int subtree_resolve(struct meta *meta, const char *path, uint64_t *ino, struct error *err);

/* Adds the objects that those files refer to. */
int subtree_objects(struct meta *meta, uint64_t ino, struct number_set *objects,
                    const struct cancel *cancel);
