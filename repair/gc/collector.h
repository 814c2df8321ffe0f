/* Frees space: deletes the garbage that no commit needs, and compacts objects that are mostly dead
 * or very small. Any thread may call. */
#pragma once

#include "repair/gc/sweep.h"

struct collector;

struct collector *collector_open(const struct repair_env *env);
void collector_start(struct collector *collector);
void collector_stop(struct collector *collector);
void collector_close(struct collector *collector);

/* Does all of it now, orphans included, and waits. `release` also lets go of what a rollback
 * kept. */
int collector_run(struct collector *collector, bool release, struct collection *out,
                  struct job *job, struct error *err);

/* For a write that finds the cluster full: frees some space now. Returns false if it cannot.
 * It commits and compacts on this thread; staging/write.c says why that cannot lead back here. */
bool collector_reclaim(struct collector *collector, const struct cancel *cancel);

/* Commits, and deletes all that this frees. It waits for settle_time where that is needed. */
int collector_delete_garbage(struct collector *collector, const struct cancel *cancel,
                             struct error *err);

/* A commit has been published. Safe under any lock. */
void collector_wake(struct collector *collector);

/* Why more space has not been freed yet, in words; empty if nothing waits. */
void collector_reason(struct collector *collector, char *out, size_t capacity);
