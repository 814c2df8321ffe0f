/* Snapshots: the whole tree at an instant. meta/meta.h has the common rules.
 *
 * (1) A snapshot never changes. Compaction may move its bytes, as it moves those of any file.
 * (2) meta/tree.h reads one like the live tree, below META_SNAPSHOTS_DIR, and gives -EROFS for any
 *     change. An inode has another number in each snapshot, the same on every follower.
 * (3) An inode without a name is in no new snapshot. Settings are in none.
 *
 * meta/snapshots/history.h says how they are stored. */
#pragma once

#include "meta/log.h"
#include "meta/tree.h"

#define META_SNAPSHOTS_MAX 100000

/* The last instant at which a schedule found that the snapshot still was the live tree. */
struct snapshot_renewal {
    int64_t wall_ms;
    int64_t clock_ms; /* by the schedule's own clock */
};

struct snapshot {
    uint64_t id; /* a later one has a higher id */
    char name[META_NAME_MAX + 1];
    int64_t taken_ms; /* since 1970 */
    bool scheduled;
    struct snapshot_renewal renewed; /* if scheduled */
    bool outdated;                   /* the live tree has changed since */
};

/* Sets the id. -EEXIST if the name is taken, and -EMLINK at META_SNAPSHOTS_MAX. */
int meta_snapshot_create(struct meta *meta, struct snapshot *snapshot);
int meta_snapshot_find(struct meta *meta, const char *name, struct snapshot *out);
int meta_snapshot_newest(struct meta *meta, struct snapshot *out);

/* All of them, the oldest first. The caller frees *out, also after a failure. */
int meta_snapshots(struct meta *meta, struct snapshot **out, size_t *count);

/* This alone is no reason for a commit. It is published with the next scheduled snapshot. */
int meta_snapshot_renew(struct meta *meta, uint64_t id, struct snapshot_renewal renewed);

/* Whether the root has a file of its own named META_SNAPSHOTS_NAME, which hides them. */
int meta_snapshots_are_hidden(struct meta *meta, bool *out);

/* Deletes all of them, or none. What they held stays until it is pruned. */
int meta_snapshots_delete(struct meta *meta, const uint64_t *ids, size_t count);

/* Frees a small batch of what only deleted snapshots held. Returns 1 if more may be left. */
int meta_snapshots_prune(struct meta *meta);

/* How many bytes of data deleting snapshots would free. Both take what meta_snapshots() gave, read
 * all the extents that only snapshots have, and let other calls in meanwhile.
 * The first gives a figure for each one alone. The second gives one for the `chosen` together. */
int meta_snapshots_unique_bytes(struct meta *meta, const struct snapshot *all, size_t count,
                                uint64_t *bytes);
int meta_snapshots_freed_bytes(struct meta *meta, const struct snapshot *all, size_t count,
                               const bool *chosen, uint64_t *bytes);

/* Creates the snapshot `replaced`, and then makes the live tree that of snapshot `id`.
 *
 * An inode that has a name in both trees keeps its number. One that only the live tree has loses
 * its names, and keeps its data until it is released. One that only the snapshot has gets a new
 * number. After a success, `changed` is told of each name and then of each inode, without the
 * lock. */
int meta_snapshot_restore(struct meta *meta, uint64_t id, struct snapshot *replaced,
                          meta_changed_fn *changed, void *context);
