/* liquidnode --keep-deleted: the changes of backend/transport/local_store.h, made so that what they
 * delete or replace is kept. Only time removes a kept file: no call does, and no lack of space.
 *
 * Locking: any thread may call. */
#pragma once

#include "backend/transport/local_store.h"

struct keeper;

/* Starts a thread that removes what has been kept for `keep_ms`. `root` must outlive it. */
int keeper_start(const char *root, int64_t keep_ms, struct keeper **out, struct error *err);

/* Does nothing with NULL. */
void keeper_stop(struct keeper *keeper);

int keeper_commit(struct keeper *keeper, struct temp_file *temp);
int keeper_make_directory(struct keeper *keeper, const char *path);
int keeper_remove(struct keeper *keeper, const char *path, bool is_directory);

/* What kept files take of a filesystem, which is given as in struct node_facts. */
uint64_t keeper_bytes(struct keeper *keeper, uint64_t disk);
