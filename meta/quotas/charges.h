/* What the changes to the tree ask of the quotas, and tell them. meta/quotas.h has the rules. A
 * replay does neither, since its records carry the counts. */
#pragma once

#include "meta/internal.h"

/* Each comes before the change, and gives 0, -EDQUOT or -EXDEV. `target` is all zeros if the new
 * name is free. */
int db_quota_check_make(struct meta *meta, uint64_t dir);
int db_quota_check_link(struct meta *meta, const struct inode_row *file, uint64_t dir);
int db_quota_check_rename(struct meta *meta, const struct entry *from,
                          const struct inode_row *source, const struct entry *to,
                          const struct inode_row *target, enum rename_mode mode);
int db_quota_check_size(struct meta *meta, const struct inode_row *file, uint64_t size);

/* The table of entries has this change, and `row` does not yet. */
void db_quota_count_entry(struct meta *meta, const struct entry *entry, const struct inode_row *row,
                          int delta);

/* A file was made in `dir` without a name. Like any orphan it counts nowhere, but must fit there.
 */
void db_quota_note_nameless(struct meta *meta, uint64_t dir, uint64_t ino);

/* `file` has its new size. */
void db_quota_count_size(struct meta *meta, const struct inode_row *file, uint64_t former_size);
