/* A volume's database. Nothing in these headers depends on its being SQLite.
 *
 * (1) Changes gather in one transaction until meta_flush(). A crash loses whole calls, never a
 *     part of one.
 * (2) A call that fails for its arguments changes nothing.
 * (3) Every page is checksummed. Damage, like any failure of the database itself, gives -EIO.
 *     After a failed change, memory may disagree with the disk, so every later call fails too.
 * (4) Inode numbers and object ids are never reused.
 * (5) On a nearly full disk, calls that add to the tree give -ENOSPC, and the rest live off a
 *     reserve.
 *
 * Calls return 0 or a negative errno value; -ENOENT where the thing is not there. A visitor runs
 * under the lock and may call readers; it returns 0 to go on, and anything else ends the walk and
 * is returned.
 *
 * Locking: any thread may call. Each call takes the database's own lock. */
#pragma once

#include "util/error.h"
#include "util/features.h"
#include "util/wire.h"

#define META_SETTING_MAX 65536 /* bytes of a value */

struct meta;

/* Makes the database in an existing directory, with an empty root that the caller owns. */
int meta_create(struct os *os, const char *dir, const struct id *volume, struct meta **out,
                struct error *err);

/* Migrates a database of an older format. Refuses a newer format, or an unknown feature, with
 * -EPROTONOSUPPORT. With `scratch`, changes work but are never flushed, a migration included, so
 * the volume stays as it was. */
int meta_open(struct os *os, const char *dir, bool scratch, struct meta **out, struct error *err);

/* Drops what was not flushed. */
void meta_close(struct meta *meta);

const struct id *meta_volume_id(const struct meta *meta);

/* Makes all changes durable. Staged bytes must be durable first: call volume_flush() instead. */
int meta_flush(struct meta *meta, struct error *err);

/* How many changes wait for a flush. */
uint64_t meta_unflushed(struct meta *meta);

/* Puts the result of a call into words, with the remedy if the database is at fault. Returns rc. */
int meta_explain(struct meta *meta, int rc, struct error *err);

/* Fails, with the cause and the remedy, if the database could not be written now, or its disk has
 * less than `bytes` free. Writes nothing. */
int meta_check_disk(const struct meta *meta, uint64_t bytes, struct error *err);

/* Says that the volume uses a feature from now on. Call it before the first change that depends on
 * it: no flush then has that change without the feature, and every later head names it. */
int meta_feature_use(struct meta *meta, enum feature feature);

/* The same, for those that a head names. */
int meta_features_add(struct meta *meta, const struct features *features);
int meta_features(struct meta *meta, struct features *out, struct error *err);

/* Settings are published with the tree. A NULL value removes one. */
typedef int meta_setting_fn(void *context, const char *key, const char *value);
int meta_setting_put(struct meta *meta, const char *key, const char *value);
int meta_settings(struct meta *meta, meta_setting_fn *visit, void *context);

/* Notes stay in VOLUME. Getting appends to `value`; putting NULL removes. */
int meta_note_get(struct meta *meta, const char *key, struct buffer *value);
int meta_note_put(struct meta *meta, const char *key, const void *value, size_t bytes);

/* A note that is one number; 0 if it was never put. */
int meta_number_get(struct meta *meta, const char *key, int64_t *value);
int meta_number_put(struct meta *meta, const char *key, int64_t value);
int meta_number_add(struct meta *meta, const char *key, uint64_t amount);

/* Puts several in one transaction. */
struct meta_number {
    const char *key;
    int64_t value;
};

int meta_numbers_put(struct meta *meta, const struct meta_number *numbers, size_t count);

/* Puts several notes and settings in one transaction. NULL data removes one. */
struct meta_value {
    const char *key;
    const void *data; /* for a setting, a string */
    size_t bytes;
    bool is_setting;
};

int meta_put_all(struct meta *meta, const struct meta_value *values, size_t count);

/* Kept as things change, so it costs the same on any volume. */
struct meta_totals {
    uint64_t inodes;
    uint64_t objects;      /* stored, of every class */
    uint64_t size_bytes;   /* of the stored objects that hold files' data */
    uint64_t packed_bytes; /* the same, after compression */
    uint64_t live_bytes;   /* the part of size_bytes that extents refer to */
    uint64_t snapshots;
    uint64_t snapshot_bytes; /* of data, stored or staged, that only snapshots refer to */
    uint64_t old_rows;       /* of the tree, that only snapshots see */
    uint64_t garbage_names;
    uint64_t garbage_bytes; /* of one fragment of each */
};

int meta_totals(struct meta *meta, struct meta_totals *out);

/* Checks the pages, the references between tables, link counts, reachability and every derived
 * count, without holding up other calls for long. With `mend` it corrects what can be derived and
 * links lost inodes into /lost+found; it never drops data. It sees only what was flushed. A page
 * that cannot be read gives -EIO. */
typedef void meta_finding_fn(void *context, const char *message, bool mended);
int meta_check(struct meta *meta, bool mend, meta_finding_fn *found, void *context,
               struct error *err);
