/* An inode's number is given out before it is flushed, and an NFS client keeps it through a crash
 * of ours. So a writer first reserves the numbers that it may give out between two flushes, and
 * the next one skips them. meta/meta.h has the common rules. */
#pragma once

#include "meta/meta.h"

/* Skips the numbers that are still reserved, and reserves `count` beyond those of any flush from
 * the next one on. */
int meta_inodes_reserve(struct meta *meta, uint32_t count);

/* Ends the caller's own reservation. No inode may be made until there is another. */
int meta_inodes_unreserve(struct meta *meta);
