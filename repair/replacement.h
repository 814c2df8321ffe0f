/* A copy on the nodes that is to take the place of stored data: of one object for a move, and of
 * the live ranges of several for a compaction.
 *
 * (1) Nothing refers to the copy until it has settled, and survives as many losses as each of its
 *     originals. Until then its name is an upload in the garbage, so a failure or a crash costs
 *     only the work.
 * (2) On nodes that are not known to sync, it has settled once they show it again after
 *     settle_time. Meanwhile it waits in a queue, and other copies can be made.
 *
 * Locking: one thread at a time has a replacement. Any may use a queue; its mutex comes last. */
#pragma once

#include "repair/env.h"
#include "staging/upload.h"
#include "util/list.h"
#include "util/lock.h"
#include "util/table.h"

struct replacement {
    const struct repair_env *env;
    struct upload upload; /* of the copy; the caller writes it */
    uint64_t *originals;
    size_t original_count, original_capacity;
    struct object_range *ranges; /* what a compaction copied, in order; none for a move */
    size_t range_count, range_capacity;

    struct list link;
    int64_t written_ms;
};

/* Chooses a current group for the copy. */
int replacement_new(const struct repair_env *env, enum object_class class, struct replacement **out,
                    struct error *err);

/* What was written of a copy that never took over becomes garbage. */
void replacement_free(struct replacement *replacement);

/* -EHOSTUNREACH if too few nodes can take a fragment now for the copy to be as safe as this object;
 * -ESTALE if the object is gone. The second also makes it one of the originals. */
int replacement_check(const struct replacement *replacement, uint64_t original, struct error *err);
int replacement_add(struct replacement *replacement, uint64_t original, struct error *err);

/* Copies that wait for settle_time, oldest first. */
struct replacements {
    struct mutex mutex;
    struct list queue;
    struct table by_original;
};

void replacements_init(struct os *os, struct replacements *waiting);
void replacements_destroy(struct replacements *waiting);

/* Takes a copy that has been written, whatever the result. Returns the number of originals that it
 * has replaced wholly, or gives -EINPROGRESS if it must wait. */
int replacements_submit(struct replacements *waiting, struct replacement *replacement,
                        struct error *err);

/* Removes the oldest copy if it has waited long enough; the caller then concludes it. */
struct replacement *replacements_take_due(struct replacements *waiting);

/* Reads the copy back, and lets it take over if it is still safe enough. Frees it, and returns the
 * number of originals that it has replaced wholly. */
int replacement_conclude(struct replacement *replacement, const struct cancel *cancel,
                         struct error *err);

/* The originals of the waiting copies. Nobody starts another copy of those, nor any copy while the
 * queue is full. */
bool replacements_have(struct replacements *waiting, uint64_t original);
size_t replacements_count(struct replacements *waiting);
bool replacements_are_full(struct replacements *waiting);
