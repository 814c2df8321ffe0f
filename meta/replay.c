/* Applying records, which are untrusted. They pass through the same few functions as other
 * changes, so whatever is derived stays right, and no record can leave the tables inconsistent.
 * What a single record cannot show is checked at the end. */
#include <inttypes.h>

#include "meta/internal.h"
#include "meta/records.h"

#define SLICE_BYTES (256 * KIB)
#define RECORD_HEAD_MAX 11

struct meta_replay {
    struct meta *meta;
    bool whole;
    meta_changed_fn *changed;
    void *context;

    struct counters before;
    struct buffer input; /* the start of a record */
    uint64_t records;
    bool started;
    struct error error; /* the first; its code is 0 until then */
    struct db moves;    /* directories that were given a name, to look for loops from */
};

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
        error_format(&replay->error, -ENOTSUP,
                     "the metadata on the nodes has format %" PRIu64 ", and this liquidfs knows "
                     "only format %d; use a newer liquidfs",
                     format, RECORDS_FORMAT);
        return false;
    }
    raise_to(&next->ino, cursor_bounded(fields, NUMBER_LIMIT));
    raise_to(&next->cookie, cursor_bounded(fields, NUMBER_LIMIT));
    raise_to(&next->object, cursor_bounded(fields, FIRST_LOG_OBJECT));
    replay->started = true;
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
           (S_ISDIR(out->mode) || S_ISREG(out->mode) || out->size == target_bytes);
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
    row.attr = attr;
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

static bool put_entry(struct meta_replay *replay, struct cursor *fields)
{
    struct meta *meta = replay->meta;
    struct inode_row dir, named;
    struct entry entry, old;

    entry.dir = take_ino(fields);
    entry.cookie = take_number(fields, FIRST_COOKIE, NUMBER_LIMIT - 1);
    entry.ino = take_number(fields, META_ROOT + 1, NUMBER_LIMIT - 1);
    take_string(fields, 1, META_NAME_MAX, entry.name);
    if (!complete(fields) || db_name_check(entry.name) < 0 ||
        db_inode_load(meta, entry.dir, &dir) < 0 || !S_ISDIR(dir.attr.mode) ||
        db_inode_load(meta, entry.ino, &named) < 0)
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

static bool put_extent(struct meta_replay *replay, struct cursor *fields)
{
    struct meta *meta = replay->meta;
    uint64_t ino = take_ino(fields);
    struct inode_row row;
    struct extent extent;

    extent.offset = cursor_bounded(fields, META_FILE_MAX_BYTES);
    extent.length = take_number(fields, 1, OBJECT_MAX_BYTES);
    extent.object = take_number(fields, 1, FIRST_LOG_OBJECT - 1);
    extent.object_offset = cursor_bounded(fields, OBJECT_MAX_BYTES);
    if (!complete(fields) || db_inode_load(meta, ino, &row) < 0 || !S_ISREG(row.attr.mode) ||
        extent.offset + extent.length > row.attr.size || !expect_object(meta, &extent))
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
};

static bool has_failed(struct meta_replay *replay)
{
    if (replay->meta->db.failure)
        db_explain(&replay->meta->db, &replay->error);
    else if (replay->moves.failure)
        db_explain(&replay->moves, &replay->error);
    return replay->error.code != 0;
}

static void refuse(struct meta_replay *replay, const char *reason)
{
    if (!has_failed(replay))
        error_format(&replay->error, -EBADMSG,
                     "the metadata on the nodes is not valid after %" PRIu64 " records: %s",
                     replay->records, reason);
}

/* Returns false if the input does not hold a whole record. */
static bool apply_next(struct meta_replay *replay, struct cursor *input)
{
    struct cursor rest = *input, fields;
    uint8_t type = cursor_u8(&rest);
    uint64_t bytes = cursor_varint(&rest);

    if (rest.failed ? input->left >= RECORD_HEAD_MAX : bytes > RECORD_BODY_MAX)
        refuse(replay, "a record is too long");
    fields = cursor_over(cursor_take(&rest, bytes), bytes);
    if (rest.failed || has_failed(replay))
        return false;
    if (type >= ARRAY_COUNT(appliers) || !appliers[type])
        refuse(replay, "a record is of an unknown type");
    else if (!appliers[type](replay, &fields))
        refuse(replay, "a record is malformed, or does not fit the tree");
    replay->records++;
    *input = rest;
    return true;
}

static int result(struct meta_replay *replay, struct error *err)
{
    if (has_failed(replay) && err)
        *err = replay->error;
    return replay->error.code;
}

int meta_replay_feed(struct meta_replay *replay, const uint8_t *records, size_t bytes,
                     struct error *err)
{
    struct buffer *kept = &replay->input;

    for (size_t at = 0; at < bytes && !has_failed(replay); at += SLICE_BYTES) {
        struct cursor input;

        buffer_put(kept, records + at, MIN(SLICE_BYTES, bytes - at));
        input = cursor_over(kept->data, kept->size);
        while (apply_next(replay, &input))
            continue;
        memmove(kept->data, input.at, input.left);
        kept->size = input.left;
    }
    return result(replay, err);
}

/* Objects stay for now, so that those which come again keep what is known of their fragments. */
static void clear_tree(struct meta *meta)
{
    struct meta_totals *totals = &meta->counters.totals;

    db_inodes_forget(meta);
    db_script(&meta->db, "DELETE FROM setting; DELETE FROM inode; DELETE FROM symlink;"
                         "DELETE FROM xattr; DELETE FROM entry; DELETE FROM extent;"
                         "DELETE FROM usage; DELETE FROM change");
    db_run(&meta->db, "UPDATE OR FAIL object SET state = 3, live = 0 WHERE id < ?",
           INT(FIRST_LOG_OBJECT));
    totals->objects =
        db_number(&meta->db, "SELECT count(*) FROM object WHERE id >= ? AND state = 2",
                  INT(FIRST_LOG_OBJECT));
    totals->inodes = totals->size_bytes = totals->packed_bytes = totals->live_bytes = 0;
}

int meta_replay_begin(struct meta *meta, bool whole, meta_changed_fn *changed, void *context,
                      struct meta_replay **out, struct error *err)
{
    struct meta_replay *replay;

    meta_lock(meta);
    if (meta->cut || meta->replaying) {
        meta_unlock(meta);
        return error_set(err, -EBUSY, "a commit is being made or replayed; try again");
    }
    replay = xcalloc(1, sizeof(*replay));
    *replay = (struct meta_replay){
        .meta = meta, .whole = whole, .changed = changed, .context = context
    };
    db_write_back(meta);
    db_script(&meta->db, "SAVEPOINT replay");
    replay->before = meta->counters;
    meta->replaying = true;
    db_open(&replay->moves, meta->disk, DB_TEMPORARY);
    db_script(&replay->moves, "CREATE TABLE moved (ino INTEGER PRIMARY KEY);"
                              "CREATE TABLE visited (ino INTEGER PRIMARY KEY, origin INTEGER)");
    if (whole)
        clear_tree(meta);
    if (has_failed(replay))
        return meta_replay_end(replay, true, err);
    *out = replay;
    return 0;
}

static void sweep_objects(struct meta_replay *replay)
{
    struct meta *meta = replay->meta;
    struct meta_object object = { 0 };

    while (db_object_first(db_query(&meta->db,
                                    "SELECT " OBJECT_COLUMNS " FROM object INDEXED BY "
                                    "object_unstored WHERE state != 2 AND state = 3 AND id > ? "
                                    "ORDER BY id",
                                    INT(object.id)),
                           &object) == 0) {
        if (object.live_bytes > 0) {
            refuse(replay, "an extent refers to an object that has no record");
            return;
        }
        db_object_replace(meta, &object, NULL);
    }
}

/* Walks upwards until it meets the top or an earlier walk, so no directory is passed twice. */
static bool leads_into_loop(struct meta_replay *replay, uint64_t origin)
{
    struct inode_row row;

    for (uint64_t ino = origin; ino != META_ROOT && db_inode_load(replay->meta, ino, &row) == 0;
         ino = row.attr.parent) {
        uint64_t visitor =
            db_number(&replay->moves, "SELECT origin FROM visited WHERE ino = ?", INT(ino));

        if (visitor || replay->moves.failure)
            return visitor == origin;
        db_run(&replay->moves, "INSERT INTO visited VALUES (?, ?)", INT(ino), INT(origin));
    }
    return false;
}

static void check_tree(struct meta_replay *replay)
{
    struct db_rows rows = db_query(&replay->moves, "SELECT ino FROM moved");
    struct inode_row root;

    while (!has_failed(replay) && db_next(&rows))
        if (leads_into_loop(replay, db_u64(&rows, 0)))
            refuse(replay, "directories form a loop");
    db_done(&rows);
    if (db_inode_load(replay->meta, META_ROOT, &root) < 0)
        refuse(replay, "there is no root");
    if (db_number(&replay->meta->db,
                  "SELECT 1 FROM inode i INDEXED BY inode_nameless WHERE names = 0 "
                  "AND EXISTS (SELECT 1 FROM entry WHERE dir = i.ino)"))
        refuse(replay, "a directory has entries but no name");
}

static void conclude(struct meta_replay *replay)
{
    struct counters *counters = &replay->meta->counters;

    if (replay->input.size > 0)
        refuse(replay, "the last record is cut short");
    if (replay->records > 0 && !replay->started)
        refuse(replay, "nothing gives its format");
    db_write_back(replay->meta);
    sweep_objects(replay);
    check_tree(replay);
    counters->published = counters->at_cut = counters->next;
}

static void roll_back(struct meta_replay *replay)
{
    struct meta *meta = replay->meta;

    db_script(&meta->db, "ROLLBACK TO replay");
    db_inodes_forget(meta);
    meta->pending.delta = 0;
    meta->counters = replay->before;
}

int meta_replay_end(struct meta_replay *replay, bool keep, struct error *err)
{
    struct meta *meta = replay->meta;
    int rc;

    if (keep && !has_failed(replay))
        conclude(replay);
    if (!keep || has_failed(replay))
        roll_back(replay);
    else if (replay->whole && replay->changed)
        replay->changed(replay->context, 0, NULL);
    db_script(&meta->db, "RELEASE replay");
    rc = keep ? result(replay, err) : 0;
    meta->db.wrote = (keep && rc == 0) || meta->db.failure;
    meta->replaying = false;
    db_leave(meta, 0);
    db_close(&replay->moves);
    buffer_free(&replay->input);
    free(replay);
    return rc;
}
