/* Limits on what lies below a directory. meta/meta.h has the common rules.
 *
 * (1) A quota counts each inode that has a name below its directory once, and the sizes of the
 *     regular files among them. The counts change in the same transaction as the tree, and are
 *     published with it.
 * (2) A call of meta/tree.h that would raise a count above its limit gives -EDQUOT. Quotas nest.
 * (3) A link, or the rename of a directory or of a file with several names, gives -EXDEV if it
 *     crosses the boundary of a quota.
 * (4) A file that has lost its last name counts nowhere, but grows only as far as it could if it
 *     were put back. */
#pragma once

#include "meta/meta.h"

#define QUOTA_NO_LIMIT 0
#define QUOTA_KEEP_LIMIT UINT64_MAX

struct amount {
    uint64_t bytes, inodes;
};

struct quota {
    uint64_t dir;
    struct amount limit, used;
};

/* Takes dir and limit from `quota`, and fills it in. A limit may be below what is used. Without any
 * limit the quota is removed. A new one holds the lock while it counts. */
int meta_quota_set(struct meta *meta, struct quota *quota);

/* Those of the directories that exist. */
typedef int meta_quota_fn(void *context, const struct quota *quota);
int meta_quotas(struct meta *meta, meta_quota_fn *visit, void *context);

/* Those that limit a file, or what is put into a directory; the innermost first. */
int meta_quotas_over(struct meta *meta, uint64_t ino, meta_quota_fn *visit, void *context);

/* -EDQUOT if the file could not grow to that size now. Changes nothing. */
int meta_quota_admit(struct meta *meta, uint64_t ino, uint64_t size);

static inline uint64_t quota_room(uint64_t limit, uint64_t used)
{
    return limit == QUOTA_NO_LIMIT ? UINT64_MAX : limit - MIN(used, limit);
}
