/* Giving up one of two ranges of stored objects that hold equal bytes.
 *
 * Objects never change, so bytes that were equal once stay equal. Whatever refers to the one range
 * can therefore refer to the other, no matter what was written since they were compared. */
#pragma once

#include "meta/objects.h"
#include "repair/env.h"

/* Two ranges of one length. */
struct range_pair {
    struct object_range preferred, other;
};

/* Points all that refers to one range at the other. It keeps the preferred one unless that would be
 * less safe. Gives -EAGAIN if either way would be, or an object is not yet published and settled;
 * -ESTALE if an object is gone. `released_bytes` gains what is no longer referred to. */
int merge_ranges(const struct repair_env *env, const struct range_pair *pair,
                 uint64_t *released_bytes, struct error *err);
