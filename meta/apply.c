/* What each record does. Records are untrusted. They pass through the same few functions as other
 * changes, so whatever is derived stays right, and none can leave the tables inconsistent. */
#include <inttypes.h>

#include "meta/quotas/accounts.h"
#include "meta/records.h"
#include "meta/replay.h"
#include "meta/snapshots/catalog.h"

static void tell(struct meta_replay *replay, uint64_t ino, const char *name)
{
    if (replay->changed && !replay->whole)
        replay->changed(replay->context, ino, name);
}

static uint64_t take_number(struct cursor *fields, uint64_t min, uint64_t max)
{
    uint64_t value = cursor_bounded(fields, max);

    fields->failed |= value < min;
    return value;
}

static uint64_t take_ino(struct cursor *fields)
{
    return take_number(fields, 1, NUMBER_LIMIT - 1);
}

static uint32_t take_u32(struct cursor *fields)
{
    return (uint32_t)cursor_bounded(fields, UINT32_MAX);
}

static struct timespec take_time(struct cursor *fields)
{
    int64_t seconds = (int64_t)cursor_varint(fields);

    return (struct timespec){ seconds, (long)cursor_bounded(fields, SECOND_NS - 1) };
}

/* `out` has room for `max_bytes` and a NUL. */
static size_t take_string(struct cursor *fields, size_t min_bytes, size_t max_bytes, char *out)
{
    size_t bytes;
    const uint8_t *data = cursor_blob(fields, max_bytes, &bytes);

    if (bytes > 0)
        memcpy(out, data, bytes);
    out[bytes] = '\0';
    fields->failed |= bytes < min_bytes || strlen(out) != bytes;
    return bytes;
}

static void take_exactly(struct cursor *fields, void *out, size_t bytes)
{
    size_t found_bytes;
    const uint8_t *data = cursor_blob(fields, bytes, &found_bytes);

    if (found_bytes == bytes)
        memcpy(out, data, bytes);
    else
        fields->failed = true;
}

static bool complete(const struct cursor *fields)
{
    return !fields->failed && fields->left == 0;
}

static void raise_to(uint64_t *counter, uint64_t value)
{
    *counter = MAX(*counter, value);
}

/* Each of these returns false if the record is bad. */
typedef bool apply_fn(struct meta_replay *replay, struct cursor *fields);

static bool start(struct meta_replay *replay, struct cursor *fields)
{
    struct numbers *next = &replay->meta->counters.next;
    uint64_t format = take_number(fields, 1, UINT32_MAX);

    if (format > RECORDS_FORMAT) {
        error_format(&replay->error, -EPROTONOSUPPORT,
                     "the metadata on the nodes has format %" PRIu64 ", and this liquidfs knows "
                     "only format %d; use a newer liquidfs",
                     format, RECORDS_FORMAT);
        return false;
    }
    raise_to(&next->ino, cursor_bounded(fields, NUMBER_LIMIT));
    raise_to(&next->cookie, cursor_bounded(fields, NUMBER_LIMIT));
    raise_to(&next->object, cursor_bounded(fields, FIRST_LOG_OBJECT));
    replay->started = true;
    replay->meta->replayed_born = 0;
    return complete(fields);
}

static bool put_setting(struct meta_replay *replay, struct cursor *fields)
{
    char key[META_NAME_MAX + 1], *value;

    take_string(fields, 1, META_NAME_MAX, key);
    value = cursor_string(fields, META_SETTING_MAX);
    if (complete(fields))
        db_setting_put(replay->meta, key, value);
    free(value);
    return complete(fields);
}

static bool delete_setting(struct meta_replay *replay, struct cursor *fields)
{
    char key[META_NAME_MAX + 1];

    take_string(fields, 1, META_NAME_MAX, key);
    if (complete(fields))
        db_setting_put(replay->meta, key, NULL);
    return complete(fields);
}

/* Removes, whole, the extents that meet the range. */
static void clear_extents(struct meta *meta, struct inode *inode, uint64_t start, uint64_t end)
{
    struct extent old;

    while (inode->mapped_bytes > 0 && db_extent_before(meta, inode->ino, end, &old) &&
           old.offset + old.length > start)
        db_extent_remove(meta, inode, &old);
}

static bool take_inode(struct cursor *fields, struct inode *out, char *target)
{
    size_t target_bytes;

    out->ino = take_ino(fields);
    out->mode = take_u32(fields);
    out->uid = take_u32(fields);
    out->gid = take_u32(fields);
    out->rdev = cursor_varint(fields);
    out->size = cursor_bounded(fields, META_FILE_MAX_BYTES);
    out->atime = take_time(fields);
    out->mtime = take_time(fields);
    out->ctime = take_time(fields);
    target_bytes =
        take_string(fields, S_ISLNK(out->mode), S_ISLNK(out->mode) ? META_SYMLINK_MAX : 0, target);
    return complete(fields) && db_mode_is_valid(out->mode) &&
           (S_ISDIR(out->mode) || out->ino != META_ROOT) &&
           (S_ISREG(out->mode) ||
            out->size == (S_ISDIR(out->mode) ? DIRECTORY_BYTES : target_bytes));
}

static bool same_target(struct meta *meta, uint64_t ino, const char *target)
{
    return db_number(&meta->db, "SELECT target = ? FROM symlink WHERE ino = ?", NAME(target),
                     INT(ino));
}

static bool put_inode(struct meta_replay *replay, struct cursor *fields)
{
    struct meta *meta = replay->meta;
    char target[META_SYMLINK_MAX + 1];
    struct inode attr = { 0 };
    struct inode_row row;

    if (!take_inode(fields, &attr, target))
        return false;
    raise_to(&meta->counters.next.ino, attr.ino + 1);
    if (db_inode_load(meta, attr.ino, &row) < 0) {
        row = (struct inode_row){ .attr = attr, .names = attr.ino == META_ROOT };
        row.attr.parent = row.names ? META_ROOT : 0;
        db_inode_add(meta, &row, *target ? target : NULL);
        return true;
    }
    if (((row.attr.mode ^ attr.mode) & S_IFMT) || (*target && !same_target(meta, attr.ino, target)))
        return false;
    if (attr.size < row.attr.size)
        clear_extents(meta, &row.attr, attr.size, row.attr.size);
    attr.mapped_bytes = row.attr.mapped_bytes;
    attr.parent = row.attr.parent;
    attr.btime = row.attr.btime;
    row.attr = attr;
    row.born = db_born_now(meta);
    db_inode_save(meta, &row);
    tell(replay, attr.ino, NULL);
    return true;
}

static void remove_entry(struct meta_replay *replay, const struct entry *entry)
{
    db_entry_remove(replay->meta, entry);
    tell(replay, entry->dir, entry->name);
}

static bool delete_inode(struct meta_replay *replay, struct cursor *fields)
{
    struct meta *meta = replay->meta;
    uint64_t ino = take_ino(fields);
    struct inode_row row;
    struct entry entry;

    if (!complete(fields) || ino == META_ROOT)
        return false;
    if (db_inode_load(meta, ino, &row) < 0)
        return true;
    while (row.names > 0 && db_entry_of(meta, ino, &entry))
        remove_entry(replay, &entry);
    while (S_ISDIR(row.attr.mode) &&
           db_entry_first(
               db_query(&meta->db, "SELECT " ENTRY_COLUMNS " FROM entry WHERE dir = ?", INT(ino)),
               &entry))
        remove_entry(replay, &entry);
    db_inode_remove(meta, &row);
    tell(replay, ino, NULL);
    return true;
}

static void clear_cookie(struct meta_replay *replay, uint64_t dir, uint64_t cookie)
{
    struct entry old;

    if (db_entry_at(replay->meta, dir, cookie, &old))
        remove_entry(replay, &old);
}

static bool take_entry(struct cursor *fields, struct entry *out)
{
    out->dir = take_ino(fields);
    out->cookie = take_number(fields, FIRST_COOKIE, NUMBER_LIMIT - 1);
    out->ino = take_number(fields, META_ROOT + 1, NUMBER_LIMIT - 1);
    take_string(fields, 1, META_NAME_MAX, out->name);
    return complete(fields) && db_name_check(out->name) == 0;
}

static bool put_entry(struct meta_replay *replay, struct cursor *fields)
{
    struct meta *meta = replay->meta;
    struct inode_row dir, named;
    struct entry entry, old;

    if (!take_entry(fields, &entry) || db_inode_load(meta, entry.dir, &dir) < 0 ||
        !S_ISDIR(dir.attr.mode) || db_inode_load(meta, entry.ino, &named) < 0)
        return false;
    raise_to(&meta->counters.next.cookie, entry.cookie + 1);
    clear_cookie(replay, entry.dir, entry.cookie);
    if (db_entry_find(meta, entry.dir, entry.name, &old))
        remove_entry(replay, &old);
    if (S_ISDIR(named.attr.mode)) {
        if (named.names > 0 && db_entry_of(meta, entry.ino, &old))
            remove_entry(replay, &old);
        /* Every loop has a directory that is numbered no higher than its parent. */
        if (!replay->whole || entry.ino <= entry.dir)
            db_run(&replay->moves, "REPLACE INTO moved VALUES (?)", INT(entry.ino));
    }
    db_entry_add(meta, &entry);
    tell(replay, entry.dir, entry.name);
    return true;
}

static bool delete_entry(struct meta_replay *replay, struct cursor *fields)
{
    uint64_t dir = take_ino(fields);
    uint64_t cookie = take_number(fields, FIRST_COOKIE, NUMBER_LIMIT - 1);

    if (complete(fields))
        clear_cookie(replay, dir, cookie);
    return complete(fields);
}

static bool change_xattr(struct meta_replay *replay, struct cursor *fields, bool put)
{
    uint64_t ino = take_ino(fields);
    char name[META_NAME_MAX + 1];
    const uint8_t *value = NULL;
    struct inode_row row;
    size_t bytes = 0;

    take_string(fields, 1, META_NAME_MAX, name);
    if (put)
        value = cursor_blob(fields, META_XATTR_VALUE_MAX, &bytes);
    if (!complete(fields))
        return false;
    if (db_inode_load(replay->meta, ino, &row) < 0 ||
        db_xattr_put(replay->meta, &row, name, value, bytes, 0) < 0)
        return !put;
    db_inode_save(replay->meta, &row);
    return true;
}

static bool put_xattr(struct meta_replay *replay, struct cursor *fields)
{
    return change_xattr(replay, fields, true);
}

static bool delete_xattr(struct meta_replay *replay, struct cursor *fields)
{
    return change_xattr(replay, fields, false);
}

/* Whether the object can hold the extent. One that is unknown is awaited from now on. */
static bool expect_object(struct meta *meta, const struct extent *extent)
{
    struct db_rows rows =
        db_query(&meta->db, "SELECT state != 2 OR size >= ? FROM object WHERE id = ?",
                 INT(extent->object_offset + extent->length), INT(extent->object));
    bool known = db_next(&rows), fits = !known || db_u32(&rows, 0);

    db_done(&rows);
    if (!known)
        db_object_replace(meta, NULL,
                          &(struct meta_object){ .id = extent->object, .state = OBJECT_AWAITED });
    return fits;
}

static bool take_extent(struct cursor *fields, struct extent *out)
{
    out->offset = cursor_bounded(fields, META_FILE_MAX_BYTES);
    out->length = take_number(fields, 1, OBJECT_MAX_BYTES);
    out->object = take_number(fields, 1, FIRST_LOG_OBJECT - 1);
    out->object_offset = cursor_bounded(fields, OBJECT_MAX_BYTES);
    return complete(fields) && out->offset + out->length <= META_FILE_MAX_BYTES;
}

static bool put_extent(struct meta_replay *replay, struct cursor *fields)
{
    struct meta *meta = replay->meta;
    uint64_t ino = take_ino(fields);
    struct inode_row row;
    struct extent extent;

    if (!take_extent(fields, &extent) || db_inode_load(meta, ino, &row) < 0 ||
        !S_ISREG(row.attr.mode) || extent.offset + extent.length > row.attr.size ||
        !expect_object(meta, &extent))
        return false;
    clear_extents(meta, &row.attr, extent.offset, extent.offset + extent.length);
    db_extent_add(meta, &row.attr, &extent);
    db_inode_save(meta, &row);
    return true;
}

static bool delete_extent(struct meta_replay *replay, struct cursor *fields)
{
    struct meta *meta = replay->meta;
    uint64_t ino = take_ino(fields);
    uint64_t offset = cursor_bounded(fields, META_FILE_MAX_BYTES);
    struct inode_row row;
    struct extent old;

    if (complete(fields) && db_inode_load(meta, ino, &row) == 0 &&
        db_extent_before(meta, ino, offset + 1, &old) && old.offset == offset) {
        db_extent_remove(meta, &row.attr, &old);
        db_inode_save(meta, &row);
    }
    return complete(fields);
}

static bool take_object(struct cursor *fields, struct meta_object *out)
{
    *out = (struct meta_object){ .state = OBJECT_STORED };
    out->id = take_number(fields, 1, FIRST_LOG_OBJECT - 1);
    out->class = (enum object_class)cursor_bounded(fields, CLASS_SMALL);
    out->size = cursor_varint(fields);
    take_exactly(fields, out->name.bytes, ID_BYTES);
    out->group = take_u32(fields);
    out->packed_bytes = cursor_varint(fields);
    out->fragment_bytes = cursor_varint(fields);
    out->symbol_bytes = take_u32(fields);
    out->compression = take_u32(fields);
    take_exactly(fields, out->hash, sizeof(out->hash));
    return complete(fields) && db_object_layout_is_valid(out);
}

static bool put_object(struct meta_replay *replay, struct cursor *fields)
{
    struct meta *meta = replay->meta;
    struct meta_object object, old = { 0 };
    bool known;

    if (!take_object(fields, &object) || object.size < db_usage_end(meta, object.id) ||
        (db_object_named(meta, &object.name, &old) == 0 && old.id != object.id))
        return false;
    raise_to(&meta->counters.next.object, object.id + 1);
    known = db_object_load(meta, object.id, &old) == 0;
    object.live_bytes = known ? old.live_bytes : 0;
    if (known && id_equal(&old.name, &object.name) && old.group == object.group &&
        old.class == object.class) {
        object.cohort = old.cohort;
        object.repaired_ms = old.repaired_ms;
        object.scrubbed_ms = old.scrubbed_ms;
    } else {
        object.cohort = db_cohort_for(meta, &object, &(struct slots){ 0 });
    }
    db_garbage_rescue(meta, &object.name);
    db_object_replace(meta, known ? &old : NULL, &object);
    return true;
}

static bool delete_object(struct meta_replay *replay, struct cursor *fields)
{
    uint64_t id = take_number(fields, 1, FIRST_LOG_OBJECT - 1);
    struct meta_object old, object;

    if (complete(fields) && db_object_load(replay->meta, id, &old) == 0) {
        object = old;
        object.state = OBJECT_AWAITED;
        db_object_replace(replay->meta, &old, &object);
    }
    return complete(fields);
}

static bool put_birth_time(struct meta_replay *replay, struct cursor *fields)
{
    uint64_t ino = take_ino(fields);
    struct timespec btime = take_time(fields);
    struct inode_row row;

    if (!complete(fields) || db_inode_load(replay->meta, ino, &row) < 0)
        return false;
    row.attr.btime = btime;
    db_inode_save(replay->meta, &row);
    return true;
}

/* A time of the history. Every later snapshot must have a higher id. */
static uint64_t take_snapshot_id(struct meta_replay *replay, struct cursor *fields, uint64_t min)
{
    uint64_t id = take_number(fields, min, NUMBER_LIMIT - 2);

    raise_to(&replay->meta->counters.next.snapshot, id + 1);
    return id;
}

static bool put_snapshot(struct meta_replay *replay, struct cursor *fields)
{
    struct snapshot snapshot = { .id = take_snapshot_id(replay, fields, 1) };

    take_string(fields, 1, META_NAME_MAX, snapshot.name);
    snapshot.taken_ms = (int64_t)cursor_bounded(fields, NUMBER_LIMIT - 1);
    snapshot.scheduled = cursor_bounded(fields, 1);
    snapshot.renewed.wall_ms = (int64_t)cursor_bounded(fields, NUMBER_LIMIT - 1);
    snapshot.renewed.clock_ms = (int64_t)cursor_bounded(fields, NUMBER_LIMIT - 1);
    tell(replay, META_SNAPSHOTS_DIR, NULL);
    return complete(fields) && db_name_check(snapshot.name) == 0 &&
           db_snapshot_put(replay->meta, &snapshot) &&
           replay->meta->counters.totals.snapshots <= META_SNAPSHOTS_MAX;
}

static bool delete_snapshot(struct meta_replay *replay, struct cursor *fields)
{
    uint64_t id = take_snapshot_id(replay, fields, 1);

    if (complete(fields))
        db_snapshot_remove(replay->meta, id);
    tell(replay, META_SNAPSHOTS_DIR, NULL);
    return complete(fields);
}

static bool set_born(struct meta_replay *replay, struct cursor *fields)
{
    replay->meta->replayed_born = take_snapshot_id(replay, fields, 0);
    return complete(fields);
}

/* Also removes the row that has the number now. */
static struct lifetime take_lifetime(struct meta_replay *replay, struct cursor *fields,
                                     enum old_table table)
{
    uint64_t *next = &replay->meta->counters.next.old_row;
    struct lifetime life = { .number = cursor_bounded(fields, NUMBER_LIMIT - 1) };

    life.born = take_snapshot_id(replay, fields, 0);
    life.died = take_snapshot_id(replay, fields, life.born + 1);
    db_old_row_remove(replay->meta, table, life.number);
    raise_to(next, life.number + 1);
    return life;
}

static bool put_old_inode(struct meta_replay *replay, struct cursor *fields)
{
    struct lifetime life = take_lifetime(replay, fields, OLD_INODE);
    char target[META_SYMLINK_MAX + 1];
    struct inode_row row = { .attr.btime = take_time(fields) };

    row.attr.mapped_bytes = cursor_bounded(fields, META_FILE_MAX_BYTES);
    row.attr.parent = cursor_bounded(fields, NUMBER_LIMIT - 1);
    row.names = (uint32_t)take_number(fields, 1, UINT32_MAX);
    row.subdirectories = take_u32(fields);
    row.xattr_bytes = (uint32_t)cursor_bounded(fields, META_XATTR_LIST_MAX);
    if (!take_inode(fields, &row.attr, target))
        return false;
    raise_to(&replay->meta->counters.next.ino, row.attr.ino + 1);
    db_old_inode_add(replay->meta, life, &row, target);
    return true;
}

static bool put_old_entry(struct meta_replay *replay, struct cursor *fields)
{
    struct lifetime life = take_lifetime(replay, fields, OLD_ENTRY);
    struct entry entry;

    if (!take_entry(fields, &entry))
        return false;
    raise_to(&replay->meta->counters.next.cookie, entry.cookie + 1);
    db_old_entry_add(replay->meta, life, &entry);
    return true;
}

static bool put_old_xattr(struct meta_replay *replay, struct cursor *fields)
{
    struct lifetime life = take_lifetime(replay, fields, OLD_XATTR);
    uint64_t ino = take_ino(fields);
    char name[META_NAME_MAX + 1];
    const uint8_t *value;
    size_t bytes;

    take_string(fields, 1, META_NAME_MAX, name);
    value = cursor_blob(fields, META_XATTR_VALUE_MAX, &bytes);
    if (complete(fields))
        db_old_xattr_add(replay->meta, life, ino, name, value, bytes);
    return complete(fields);
}

static bool put_old_extent(struct meta_replay *replay, struct cursor *fields)
{
    struct lifetime life = take_lifetime(replay, fields, OLD_EXTENT);
    uint64_t ino = take_ino(fields);
    struct extent extent;

    if (!take_extent(fields, &extent) || !expect_object(replay->meta, &extent))
        return false;
    db_old_extent_add(replay->meta, life, ino, &extent, false);
    return true;
}

static bool delete_old_row(struct meta_replay *replay, struct cursor *fields)
{
    enum old_table table = (enum old_table)cursor_bounded(fields, OLD_TABLE_COUNT - 1);
    uint64_t number = cursor_bounded(fields, NUMBER_LIMIT - 1);

    if (complete(fields))
        db_old_row_remove(replay->meta, table, number);
    return complete(fields);
}

static bool put_quota(struct meta_replay *replay, struct cursor *fields)
{
    struct account account = { .quota.dir = take_ino(fields) };

    account.quota.limit.bytes = cursor_bounded(fields, INT64_MAX);
    account.quota.limit.inodes = cursor_bounded(fields, INT64_MAX);
    account.quota.used.bytes = cursor_varint(fields);
    account.quota.used.inodes = cursor_bounded(fields, NUMBER_LIMIT);
    account.linked_outside = cursor_bounded(fields, 1);
    if (!complete(fields))
        return false;
    raise_to(&replay->meta->counters.next.ino, account.quota.dir + 1);
    db_account_store(replay->meta, &account);
    return true;
}

static bool delete_quota(struct meta_replay *replay, struct cursor *fields)
{
    uint64_t dir = take_ino(fields);

    if (complete(fields))
        db_account_delete(replay->meta, dir);
    return complete(fields);
}

static apply_fn *const appliers[] = {
    [RECORD_START] = start,
    [RECORD_SETTING] = put_setting,
    [RECORD_SETTING_DELETE] = delete_setting,
    [RECORD_INODE] = put_inode,
    [RECORD_INODE_DELETE] = delete_inode,
    [RECORD_ENTRY] = put_entry,
    [RECORD_ENTRY_DELETE] = delete_entry,
    [RECORD_XATTR] = put_xattr,
    [RECORD_XATTR_DELETE] = delete_xattr,
    [RECORD_EXTENT] = put_extent,
    [RECORD_EXTENT_DELETE] = delete_extent,
    [RECORD_OBJECT] = put_object,
    [RECORD_OBJECT_DELETE] = delete_object,
    [RECORD_BIRTH_TIME] = put_birth_time,
    [RECORD_SNAPSHOT] = put_snapshot,
    [RECORD_SNAPSHOT_DELETE] = delete_snapshot,
    [RECORD_BORN] = set_born,
    [RECORD_OLD_INODE] = put_old_inode,
    [RECORD_OLD_ENTRY] = put_old_entry,
    [RECORD_OLD_XATTR] = put_old_xattr,
    [RECORD_OLD_EXTENT] = put_old_extent,
    [RECORD_OLD_DELETE] = delete_old_row,
    [RECORD_QUOTA] = put_quota,
    [RECORD_QUOTA_DELETE] = delete_quota,
};

bool db_record_apply(struct meta_replay *replay, uint8_t type, struct cursor *fields)
{
    return type < ARRAY_COUNT(appliers) && appliers[type] && appliers[type](replay, fields);
}
