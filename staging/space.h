/* Whether bytes fit: on the nodes, in the staging area, and on its disk. Nothing here waits for
 * space or makes any; write.c does. */
#pragma once

#include "staging/internal.h"

/* Writes leave space on the nodes for one copy, by a compaction or a move, so that a full volume
 * can still free some. */
enum space_use {
    SPACE_FOR_WRITE,
    SPACE_FOR_COPY,
};

/* The first goes by recent figures. The second asks the nodes. */
bool space_on_nodes(struct staging *staging, uint64_t bytes, enum space_use use);
bool space_on_nodes_now(struct staging *staging, uint64_t bytes, enum space_use use,
                        const struct cancel *cancel);

/* The recent figures no longer hold. */
void space_invalidate(struct staging *staging);

/* What may still be written to the local disk, leaving room for the database and for a commit. */
uint64_t space_on_disk_bytes(const struct staging *staging);

/* These two need the append lock. The first says that a write should wait for uploads, although it
 * may fit. The second asks for a commit if it does not fit. */
bool space_backlog_is_long(struct staging *staging);
bool space_take_local(struct staging *staging, size_t bytes);
