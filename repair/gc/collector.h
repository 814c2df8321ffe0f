/* Frees space: deletes the garbage that no commit needs, and compacts objects that are mostly dead
 * or very small. Any thread may call, but never under meta_lock(). */
#pragma once

#include "state/shared.h"

struct cluster;
struct fence;
struct staging;
struct publisher;
struct repairer;
struct collector;

int collector_open(struct shared_state *shared, struct cluster *cluster, struct fence *fence,
                   struct staging *staging, struct publisher *publisher, struct repairer *repairer,
                   struct collector **out, struct error *err);
void collector_start(struct collector *collector);
void collector_stop(struct collector *collector);
void collector_close(struct collector *collector);

struct collection {
    uint64_t compacted_objects, deleted_objects, freed_bytes;
};

/* Does all of it now, orphans included, and waits. `release` also lets go of what a rollback
 * kept. */
int collector_run(struct collector *collector, bool release, struct collection *out,
                  struct job *job, struct error *err);

/* For a write that finds the cluster full: frees some space now. Returns false if it cannot. */
bool collector_reclaim(struct collector *collector, const struct cancel *cancel);

/* A commit has been published. Safe under any lock. */
void collector_wake(struct collector *collector);

/* Why more space has not been freed yet, in words; empty if nothing waits. */
void collector_reason(struct collector *collector, char *out, size_t capacity);
