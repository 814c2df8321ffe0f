/* Frees space: deletes the garbage that no commit needs, and compacts objects that are mostly dead
 * or very small. Any thread may call, but never under meta_lock(). */
#pragma once

#include "volume/volume.h"

int collector_open(struct volume *volume, struct error *err);
void collector_start(struct volume *volume);
void collector_stop(struct volume *volume);
void collector_close(struct volume *volume);

struct collection {
    uint64_t compacted_objects, deleted_objects, freed_bytes;
};

/* Does all of it now, orphans included, and waits. `release` also lets go of what a rollback
 * kept. */
int collector_run(struct volume *volume, bool release, struct collection *out, struct job *job,
                  struct error *err);

/* For a write that finds the cluster full: frees some space now. Returns false if it cannot. */
bool collector_reclaim(struct volume *volume, const struct cancel *cancel);

/* A commit has been published. Safe under any lock. */
void collector_wake(struct volume *volume);

/* Why more space has not been freed yet, in words; empty if nothing waits. */
void collector_reason(struct volume *volume, char *out, size_t capacity);
