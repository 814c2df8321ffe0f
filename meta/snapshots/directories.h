/* Names at and below META_SNAPSHOTS_DIR, for the functions of meta/tree.h with the same last word.
 * `dir` and `file` come from db_inode_view(). All of this needs the lock. */
#pragma once

#include "meta/internal.h"

/* Whether this name stands for META_SNAPSHOTS_DIR, provided that no entry has it. */
bool db_names_snapshots(struct meta *meta, uint64_t dir, const char *name);

int db_snapshot_lookup(struct meta *meta, const struct inode_row *dir, const char *name,
                       struct inode_row *out);
int db_snapshot_readdir(struct meta *meta, const struct inode_row *dir, uint64_t after_cookie,
                        meta_entry_fn *visit, void *context);

/* The entries that name the inode, as rows of ENTRY_COLUMNS with the snapshot's inode numbers. */
struct db_rows db_snapshot_entries_of(struct meta *meta, uint64_t ino);
