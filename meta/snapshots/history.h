/* The history: rows that have left the live tree, and that a snapshot still sees.
 *
 * Time is counted in snapshots: it is the id of the newest one, or 0. Each inode, entry, attribute
 * and extent knows when it was born. Before one that is older than the newest snapshot changes or
 * goes, it is copied to an old_ table, with the time at which it died. So snapshot S consists of
 *
 *     the live rows with born < S, and the old rows with born < S <= died.
 *
 * Taking a snapshot therefore copies nothing, and no query of the live tree meets an old row.
 * Old extents count as references to their objects. All of this needs the lock. */
#pragma once

#include "meta/internal.h"
#include "meta/objects.h"

/* Old rows are numbered in the order in which they are made, so that a dump finds the new ones. */
struct lifetime {
    uint64_t number, born, died;
};

#define LIFETIME_COLUMNS "number, born, died"

/* In a query whose first parameter is a snapshot's id. */
#define SEEN_LIVE "born < ?1"
#define SEEN_OLD "born < ?1 AND died >= ?1"

/* These values are stored, and appear in records. */
enum old_table {
    OLD_INODE,
    OLD_ENTRY,
    OLD_XATTR,
    OLD_EXTENT,
    OLD_TABLE_COUNT,
};

/* An inode of a snapshot is numbered META_SNAPSHOTS_DIR + (slot << INO_BITS) + its live number.
 * The slot is the snapshot's id modulo SNAPSHOT_SLOTS, and no two snapshots share one. */
#define INO_BITS 44
#define SNAPSHOT_SLOTS (UINT64_C(1) << 18)

static inline uint64_t ino_in_snapshot(uint64_t snapshot, uint64_t ino)
{
    return META_SNAPSHOTS_DIR | (snapshot % SNAPSHOT_SLOTS) << INO_BITS |
           ino % (UINT64_C(1) << INO_BITS);
}

/* The number under which the tables have an inode, live or not. */
static inline uint64_t ino_in_tables(uint64_t ino)
{
    return meta_is_read_only(ino) ? ino % (UINT64_C(1) << INO_BITS) : ino;
}

/* The id of the snapshot that such an inode number belongs to; 0 if that is gone. */
uint64_t db_snapshot_of(struct meta *meta, uint64_t ino);

/* Whether a live row that was born then must be copied before it changes. A replay copies nothing,
 * since records bring the history. */
static inline bool db_is_in_snapshot(const struct meta *meta, uint64_t born)
{
    return born < meta->counters.newest_snapshot && !meta->replaying;
}

/* For a row that is added or changed now. */
static inline uint64_t db_born_now(const struct meta *meta)
{
    return meta->replaying ? meta->replayed_born : meta->counters.newest_snapshot;
}

/* For a row that dies now. */
struct lifetime db_lifetime_end(struct meta *meta, uint64_t born);
struct lifetime db_lifetime_from_row(const struct db_rows *rows, int column);

/* Each adds a row under a number that is free. */
void db_old_inode_add(struct meta *meta, struct lifetime life, const struct inode_row *row,
                      const char *target);
void db_old_entry_add(struct meta *meta, struct lifetime life, const struct entry *entry);
void db_old_xattr_add(struct meta *meta, struct lifetime life, uint64_t ino, const char *name,
                      const void *value, size_t bytes);

/* With `moved`, it takes over the reference of a live extent that the caller removes. */
void db_old_extent_add(struct meta *meta, struct lifetime life, uint64_t ino,
                       const struct extent *extent, bool moved);

/* Does nothing if there is no such row. */
void db_old_row_remove(struct meta *meta, enum old_table table, uint64_t number);

/* Copies an inode's attributes, as far as a snapshot sees them: one, or with NULL all. */
void db_xattrs_preserve(struct meta *meta, uint64_t ino, const char *name);

/* The same for all of its extents. With `going`, the live ones give up their references. */
void db_extents_preserve(struct meta *meta, uint64_t ino, bool going);

/* The history's part of meta_object_relocate(). */
void db_history_relocate(struct meta *meta, const struct object_range *from, uint64_t new_id,
                         uint64_t new_offset);

/* Has meta_snapshots_prune() look at the rows that died from `first` to `last`. */
void db_history_mark(struct meta *meta, uint64_t first, uint64_t last);
