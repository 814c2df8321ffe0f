/* What the files of meta/ share. All of it needs the lock, and fails as meta/db.h describes. */
#pragma once

#include <sys/stat.h>

#include "meta/db.h"
#include "meta/log.h"
#include "meta/tree.h"
#include "util/list.h"
#include "util/lock.h"
#include "util/mem.h"
#include "util/os.h"

#define FIRST_COOKIE 3
#define NUMBER_LIMIT (UINT64_C(1) << 62) /* above every inode number and cookie */
#define DIRECTORY_BYTES 4096
#define SECOND_NS 1000000000
#define CACHE_BYTES (32 * MIB)
#define ROOM_BASE_BYTES MIB /* what any flush may need of the disk */

/* Each VOLUME numbers its log objects itself, so their ids lie above all that records can hold. */
#define FIRST_LOG_OBJECT (UINT64_C(1) << 48)
#define OBJECT_MAX_BYTES (UINT64_C(1) << 40)

/* During a replay: an object whose record is still to come, or that is to be swept away. */
#define OBJECT_AWAITED ((enum object_state)3)

struct garbage;
struct meta_object;
struct slots;

/* The next numbers to be given out. */
struct numbers {
    uint64_t ino, cookie, object, snapshot, old_row;
};

/* Stored at each flush. */
struct counters {
    struct numbers next;
    struct numbers dumped, published; /* `next` at the last dump, and at the last published one */
    uint64_t era, published_era;
    uint64_t next_log_object, next_cohort;
    uint64_t tick; /* orders listings and the changes to objects' fragments */
    struct meta_totals totals;

    /* Times, as meta/snapshots/history.h counts them. */
    uint64_t newest_snapshot;
    uint64_t last_change;             /* of the live tree */
    uint64_t prune_first, prune_last; /* the deaths that pruning has yet to look at; 0 for none */

    uint64_t births_due_below; /* inodes that were published before birth times could be */
};

/* A change in the references to a range of an object. */
struct reference_change {
    uint64_t object, start, end;
    int delta;     /* of all extents */
    int old_delta; /* of those in the history */
};

struct meta {
    struct os *os;
    struct mutex mutex;
    struct db_disk *disk;
    struct db db;
    struct id volume;
    bool scratch;
    bool migrated; /* it had an older format when it was opened */
    bool broken;   /* a change has failed */
    bool replaying;
    uint64_t replayed_born; /* of the rows that the replay adds now */

    struct counters counters, stored_counters;
    uint64_t unflushed;
    int wal_frames;
    unsigned room_credit; /* calls that may add something before the disk is asked again */

    struct inode_cache *inodes;
    struct accounts *accounts;
    struct reference_change pending; /* not yet in the tables; all zeros if there is none */
    struct meta_dump *dump;
    struct list listings;
    struct timespec snapshots_changed; /* the times of META_SNAPSHOTS_DIR */
};

/* call.c. The lock is recursive. */
void meta_lock(struct meta *meta);
void meta_unlock(struct meta *meta);

/* Every public call ends in db_leave(), which unlocks and turns a failure into -EIO. */
int db_leave(struct meta *meta, int rc);

/* -ENOSPC if the disk is so full that only deleting should go on. */
int db_need_room(struct meta *meta, size_t bytes);

/* The same for a change that frees something, unless snapshots make it add to the history. */
int db_need_room_for_history(struct meta *meta);

/* Between the batches of a long job: unlocks, lets others in, and locks again. */
void db_pause(struct meta *meta);

/* open.c. Brings the tables up to date with what is held back in memory, the counters aside. */
void db_write_back(struct meta *meta);

/* Around changes that may have to be taken back. The second takes what the first returned. */
struct counters db_savepoint_begin(struct meta *meta);
void db_savepoint_end(struct meta *meta, const struct counters *before, bool keep);

/* features.c. For an operation that is itself the use. */
void db_feature_use(struct meta *meta, enum feature feature);
bool db_uses_feature(struct db *db, enum feature feature);

/* schema.c */
void db_schema_create(struct meta *meta);

/* Gives the database's format, and refuses one that is newer than ours. */
int db_schema_check(struct meta *meta, size_t *format, struct error *err);

/* From `format` to ours, within the open transaction. Returns whether there was anything to do. */
bool db_schema_migrate(struct meta *meta, size_t format);
void db_counters_load(struct db *db, struct counters *out);
void db_counters_store(struct meta *meta);

/* changes.c. These values are stored, and appear in the SQL of dump.c. */
enum change_kind {
    CHANGE_SETTING = 0,  /* 0, key */
    CHANGE_INODE = 1,    /* ino, 0 */
    CHANGE_ENTRY = 2,    /* directory, cookie */
    CHANGE_XATTR = 3,    /* ino, name */
    CHANGE_EXTENT = 4,   /* ino, offset */
    CHANGE_OBJECT = 5,   /* id, 0 */
    CHANGE_SNAPSHOT = 6, /* id, 0 */
    CHANGE_OLD_ROW = 7,  /* number, table; such a row can only be removed */
    CHANGE_QUOTA = 8,    /* directory, 0 */
};

void db_changed(struct meta *meta, enum change_kind kind, uint64_t owner, struct db_value key);

/* For all extents and attributes of the inode. */
void db_parts_changed(struct meta *meta, uint64_t ino);

/* Whether the present dump has yet to emit the record of this object. */
bool db_dump_needs(const struct meta *meta, const struct meta_object *object);

/* notes.c */
void db_setting_put(struct meta *meta, const char *key, const char *value);

/* inodes.c. Saving works out attr.nlink and attr.has_xattrs. */
struct inode_row {
    struct inode attr;
    uint32_t names, subdirectories;
    uint32_t xattr_bytes; /* of its list */
    uint64_t born;
    uint64_t snapshot; /* the id of the one in which it was viewed, or 0 */
};

#define INODE_COLUMNS                                                                              \
    "ino, mode, uid, gid, rdev, size, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns, "         \
    "mapped, parent, names, subdirectories, xattr_bytes, btime, btime_ns, inode.born"

/* For those columns but the last. */
#define TIME_VALUES(time) INT((time).tv_sec), INT((uint64_t)(time).tv_nsec % SECOND_NS)
#define INODE_VALUES(row)                                                                          \
    INT((row)->attr.ino), INT((row)->attr.mode), INT((row)->attr.uid), INT((row)->attr.gid),       \
        INT((row)->attr.rdev), INT((row)->attr.size), TIME_VALUES((row)->attr.atime),              \
        TIME_VALUES((row)->attr.mtime), TIME_VALUES((row)->attr.ctime),                            \
        INT((row)->attr.mapped_bytes), INT((row)->attr.parent), INT((row)->names),                 \
        INT((row)->subdirectories), INT((row)->xattr_bytes), TIME_VALUES((row)->attr.btime)

struct inode_cache *db_inodes_new(void);
void db_inodes_write_back(struct meta *meta);

/* Empties the cache without writing it back. */
void db_inodes_forget(struct meta *meta);

/* Of the live tree, so that it may be changed; -EROFS for any other. */
int db_inode_load(struct meta *meta, uint64_t ino, struct inode_row *out);

/* Any inode, for reading. The second takes a snapshot's id, and the number in the tables. */
int db_inode_view(struct meta *meta, uint64_t ino, struct inode_row *out);
int db_inode_view_at(struct meta *meta, uint64_t snapshot, uint64_t ino, struct inode_row *out);

/* Returns false unless it is a symlink. */
bool db_inode_target(struct meta *meta, const struct inode_row *row,
                     char target[META_SYMLINK_MAX + 1]);

/* The next one above `ino` that has no name in the table, or 0. */
uint64_t db_next_nameless(struct meta *meta, uint64_t ino);

/* Both take a row that starts with INODE_COLUMNS. The second prefers what the cache has. */
struct inode_row db_inode_from_row(const struct db_rows *rows);
void db_inode_read(struct meta *meta, const struct db_rows *rows, struct inode_row *out);
void db_inode_add(struct meta *meta, struct inode_row *row, const char *target);
void db_inode_save(struct meta *meta, struct inode_row *row);

/* With its extents and attributes. No entry may name it or be in it. */
void db_inode_remove(struct meta *meta, const struct inode_row *row);
bool db_mode_is_valid(uint32_t mode);

/* names.c. Adding and removing keep the counts of both inodes, but stamp no time. */
struct entry {
    uint64_t dir, cookie, ino;
    char name[META_NAME_MAX + 1];
};

#define ENTRY_COLUMNS "dir, cookie, ino, name"

int db_name_check(const char *name);

void db_entry_from_row(const struct db_rows *rows, struct entry *out);

/* Takes the first row, of ENTRY_COLUMNS, and ends the query. */
bool db_entry_first(struct db_rows rows, struct entry *out);
bool db_entry_find(struct meta *meta, uint64_t dir, const char *name, struct entry *out);
bool db_entry_at(struct meta *meta, uint64_t dir, uint64_t cookie, struct entry *out);

/* Any one entry that names the inode. */
bool db_entry_of(struct meta *meta, uint64_t ino, struct entry *out);
void db_entry_add(struct meta *meta, const struct entry *entry);
void db_entry_remove(struct meta *meta, const struct entry *entry);

/* xattrs.c. A NULL value removes. The caller saves the inode. */
int db_xattr_put(struct meta *meta, struct inode_row *row, const char *name, const void *value,
                 size_t bytes, int flags);

#define EXTENT_COLUMNS "start, length, object, object_start"

static inline struct extent db_extent_from_row(const struct db_rows *rows)
{
    return (struct extent){ db_u64(rows, 0), db_u64(rows, 1), db_u64(rows, 2), db_u64(rows, 3) };
}

/* extents.c. These keep references and mapped_bytes; the caller saves the inode. The first two
 * are for a replay, and touch only that one row. */
void db_extent_add(struct meta *meta, struct inode *inode, const struct extent *extent);
void db_extent_remove(struct meta *meta, struct inode *inode, const struct extent *extent);
void db_extent_map(struct meta *meta, struct inode *inode, const struct extent *extent);

/* Makes holes of the extents that this snapshot does not see. */
void db_extents_unmap_since(struct meta *meta, struct inode *inode, uint64_t snapshot);

/* The last extent that starts below `limit`. */
bool db_extent_before(struct meta *meta, uint64_t ino, uint64_t limit, struct extent *out);

/* usage.c. A pending change shows in neither the table nor any count of live bytes. */
void db_usage_change(struct meta *meta, const struct extent *extent, int delta, int old_delta);
void db_usage_apply_pending(struct meta *meta);

/* Where the last byte that is referred to ends. */
uint64_t db_usage_end(struct meta *meta, uint64_t object);

/* object_rows.c */
#define OBJECT_COLUMNS                                                                             \
    "id, class, state, size, live, staged, staged_checksum, name, grp, packed_bytes, "             \
    "fragment_bytes, symbol_bytes, compression, hash, cohort, repaired_ms, scrubbed_ms"
#define SELECT_OBJECTS "SELECT " OBJECT_COLUMNS " FROM object "

void db_object_from_row(const struct db_rows *rows, struct meta_object *out);

/* Each takes a query of OBJECT_COLUMNS, and ends it. */
int db_object_first(struct db_rows rows, struct meta_object *out);
int db_objects_visit(struct db_rows rows, int (*visit)(void *, const struct meta_object *),
                     void *context);

int db_object_load(struct meta *meta, uint64_t id, struct meta_object *out);
int db_object_named(struct meta *meta, const struct id *name, struct meta_object *out);

/* objects.c */
bool db_object_layout_is_valid(const struct meta_object *object);

/* Keeps the totals and the cohorts' sums. `old` is NULL for a new one, `object` to remove it. */
void db_object_replace(struct meta *meta, const struct meta_object *old,
                       const struct meta_object *object);

/* The same as meta_object_drop(), without its checks. */
void db_object_drop(struct meta *meta, const struct meta_object *object);

/* cohorts.c. A cohort is made when it is asked for, and goes with its last object. */
uint64_t db_cohort_for(struct meta *meta, const struct meta_object *object,
                       const struct slots *missing);
void db_cohort_count(struct meta *meta, const struct meta_object *object, int delta);

/* Returns whether the record changed. */
bool db_fragment_set(struct meta *meta, const struct meta_object *object, uint32_t slot,
                     bool missing);

/* Every object of the group lacks that fragment now. */
void db_cohorts_slot_emptied(struct meta *meta, uint32_t group, uint32_t slot);

/* garbage.c */
void db_garbage_put(struct meta *meta, struct garbage *garbage);

/* Takes the name out, in whichever form it is there. */
void db_garbage_rescue(struct meta *meta, const struct id *name);
