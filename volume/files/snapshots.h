/* The changes to snapshots that a client's caches must hear of. meta/snapshots.h describes them.
 *
 * Each returns once the client has dropped what is out of date. So the caller holds no lock, and is
 * not serving a request of that client. None of them flushes. */
#pragma once

#include "meta/snapshots.h"
#include "volume/files/files.h"

int files_snapshot_create(struct files *files, struct snapshot *snapshot);

/* All of them, or none. */
int files_snapshots_delete(struct files *files, const struct snapshot *snapshots, size_t count);

/* A file that is open stays open. It takes the snapshot's contents if the snapshot has it, and is
 * otherwise as if it had been unlinked. */
int files_snapshot_restore(struct files *files, uint64_t id, struct snapshot *replaced);
