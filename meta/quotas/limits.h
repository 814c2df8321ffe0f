/* Setting quotas, and counting them from the tree itself.
 *
 * A quota outlives its directory while a snapshot has that, so that a restore brings it back. */
#pragma once

#include "meta/internal.h"

/* The inodes below directory `top`, as a table `below`. */
#define BELOW(top)                                                                                 \
    "WITH RECURSIVE below (ino) AS (SELECT ino FROM entry WHERE entry.dir = " top                  \
    "  UNION SELECT e.ino FROM below CROSS JOIN entry e ON e.dir = below.ino) "

/* Its bytes and inodes. Sizes are added in halves, since sum() fails where the counts wrap. */
#define TRUE_USED                                                                                  \
    "coalesce(((sum(" FILE_SIZE " >> 32) + (sum(" FILE_SIZE " & 0xffffffff) >> 32)) << 32)"        \
    "  | (sum(" FILE_SIZE " & 0xffffffff) & 0xffffffff), 0), count(*) "
#define FILE_SIZE "iif(mode & 0xf000 = 0x8000, size, 0)"
#define FROM_BELOW "FROM below CROSS JOIN inode USING (ino)"

/* For whoever has changed the tree without regard to the quotas. */
void db_quota_recount(struct meta *meta, uint64_t dir);
void db_quotas_recount(struct meta *meta);

/* A restore brings a directory back under a new number. It recounts afterwards. */
void db_quota_copy(struct meta *meta, uint64_t dir, uint64_t new_dir);

/* The inode has been removed. */
void db_quota_release(struct meta *meta, const struct inode *inode);
