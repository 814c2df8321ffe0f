/* The flags of chattr(1). An inode that has any keeps them in an extended attribute, so commits and
 * snapshots carry them as they do ACLs. They are only stored here. meta/tree.h has the common
 * rules. */
#pragma once

#include "meta/tree.h"

#define META_FLAGS_NAME "system.liquidfs.flags"

/* These values are stored. */
enum inode_flag {
    INODE_IMMUTABLE = 1 << 0,
    INODE_APPEND_ONLY = 1 << 1,
};

#define INODE_FLAGS (INODE_IMMUTABLE | INODE_APPEND_ONLY)

int meta_flags_get(struct meta *meta, uint64_t ino, unsigned *flags);
int meta_flags_set(struct meta *meta, uint64_t ino, unsigned flags, struct timespec now);
