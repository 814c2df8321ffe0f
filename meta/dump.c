/* Dumping the tree, or what changes.c has noted of it, as records. */
#include "meta/changes.h"
#include "meta/quotas/accounts.h"
#include "meta/records.h"
#include "meta/snapshots/catalog.h"

#define CHUNK_BYTES MIB
#define BATCH_OBJECTS 1024
#define BATCH_CHANGES 4096
#define BATCH_BIRTHS 4096

/* A takeover skips 1024 generations, and so 2^28 numbers. After the newest commit, only one that
 * the former writer was still sending can have used any. So inode numbers then skip only 2^22,
 * since old programs need them within 32 bits. The bound keeps object ids in range. */
#define WIDE_RANGE (UINT64_C(1) << 18)
#define NARROW_RANGE (UINT64_C(1) << 12)
#define GENERATIONS_MAX (UINT64_C(1) << 26)

#define DEAD_OBJECTS "object INDEXED BY object_dead WHERE state != 0 AND class != 2 AND live = 0"

static bool has_tree_changes(struct meta *meta)
{
    const struct numbers *published = &meta->counters.published;

    db_write_back(meta);
    return db_number(&meta->db,
                     "SELECT EXISTS (SELECT 1 FROM change) "
                     "OR EXISTS (SELECT 1 FROM inode WHERE ino >= ?) "
                     "OR EXISTS (SELECT 1 FROM object WHERE id >= ? AND id < ? AND state = 2)",
                     INT(published->ino), INT(published->object), INT(FIRST_LOG_OBJECT));
}

int meta_has_tree_changes(struct meta *meta, bool *out)
{
    meta_lock(meta);
    *out = has_tree_changes(meta);
    return db_leave(meta, 0);
}

int meta_object_is_published(struct meta *meta, uint64_t id, bool *out)
{
    meta_lock(meta);
    *out = id < meta->counters.published.object &&
           !db_number(&meta->db, "SELECT 1 FROM change WHERE kind = 5 AND owner = ?", INT(id));
    return db_leave(meta, 0);
}

uint64_t meta_published_era(struct meta *meta)
{
    uint64_t era;

    meta_lock(meta);
    era = meta->counters.published_era;
    meta_unlock(meta);
    return era;
}

int meta_has_changes(struct meta *meta, bool *out)
{
    meta_lock(meta);
    *out = has_tree_changes(meta) || meta->counters.births_due_below > 0 ||
           db_number(&meta->db,
                     "SELECT EXISTS (SELECT 1 FROM garbage WHERE uploading = 0 AND era > ?) "
                     "OR EXISTS (SELECT 1 FROM " DEAD_OBJECTS ")",
                     INT(meta->counters.published_era));
    return db_leave(meta, 0);
}

/* Each generation starts a range of its own, so writers that know nothing of each other use
 * different numbers. A tree that has outgrown its range leaves a gap of the same size instead. */
static uint64_t skip(uint64_t next, uint64_t base_generation, uint64_t generation, uint64_t range)
{
    uint64_t gap = MIN(generation - base_generation, GENERATIONS_MAX) * range;

    return MAX(next + gap, MIN(generation, GENERATIONS_MAX) * range);
}

int meta_skip_numbers(struct meta *meta, uint64_t base_generation, uint64_t generation,
                      bool passes_over)
{
    struct numbers *next = &meta->counters.next;

    meta_lock(meta);
    next->ino =
        skip(next->ino, base_generation, generation, passes_over ? WIDE_RANGE : NARROW_RANGE);
    next->object = skip(next->object, base_generation, generation, WIDE_RANGE);
    next->snapshot = skip(next->snapshot, base_generation, generation, 1);
    meta->db.wrote = true;
    return db_leave(meta, 0);
}

static void drop_dead_objects(struct meta *meta)
{
    struct meta_object object;

    while (db_object_first(db_query(&meta->db, "SELECT " OBJECT_COLUMNS " FROM " DEAD_OBJECTS),
                           &object) == 0)
        db_object_drop(meta, &object);
}

/* The first snapshot lets birth times be published. Each dump takes some of those that are due, so
 * that no commit costs as much as the whole tree. Only the oldest inodes have none. */
static void add_due_births(struct meta *meta)
{
    uint64_t *below = &meta->counters.births_due_below;
    struct db_rows rows = db_query(
        &meta->db, "SELECT ino, btime OR btime_ns FROM inode WHERE ino < ? ORDER BY ino DESC",
        INT(*below));
    size_t count = 0;

    for (; count < BATCH_BIRTHS && db_next(&rows) && db_u32(&rows, 1); count++) {
        *below = db_u64(&rows, 0);
        db_changed(meta, CHANGE_INODE, *below, INT(0));
    }
    db_done(&rows);
    if (count < BATCH_BIRTHS && !meta->db.failure)
        *below = 0;
}

static int note_unstored(void *context, const struct meta_object *object)
{
    struct meta_dump *dump = context;

    table_put(&dump->unstored, object->id, dump);
    return 0;
}

static int walk_unstored(struct meta_dump *dump, meta_object_fn *visit, bool live_only)
{
    return db_objects_visit(db_query(&dump->meta->db,
                                     "SELECT " OBJECT_COLUMNS " FROM object INDEXED BY "
                                     "object_unstored WHERE state != 2 AND live >= ?",
                                     INT(live_only)),
                            visit, dump);
}

static int begin(struct meta_dump *dump, struct error *err)
{
    struct meta *meta = dump->meta;
    struct counters *counters = &meta->counters;
    int rc;

    if (meta->scratch)
        return error_set(err, -EROFS, "the volume is open for inspection only");
    if (meta->dump || meta->replaying)
        return error_set(err, -EBUSY, "another commit is being made; try again");
    db_write_back(meta);
    drop_dead_objects(meta);
    add_due_births(meta);
    walk_unstored(dump, note_unstored, true);
    dump->era = counters->era++;
    dump->next = counters->dumped = counters->next;
    dump->published = counters->published;
    rc = meta_flush(meta, err);
    if (rc < 0)
        return rc;
    db_open(&dump->view, meta->disk, DB_VIEW);
    if (dump->view.failure)
        return db_explain(&dump->view, err);
    meta->dump = dump;
    return 0;
}

int meta_dump_begin(struct meta *meta, struct meta_dump **out, struct error *err)
{
    struct meta_dump *dump = xcalloc(1, sizeof(*dump));
    int rc;

    dump->meta = meta;
    meta_lock(meta);
    rc = begin(dump, err);
    meta_unlock(meta);
    if (rc < 0)
        meta_dump_free(dump);
    else
        *out = dump;
    return rc;
}

uint64_t meta_dump_era(const struct meta_dump *dump)
{
    return dump->era;
}

void meta_dump_free(struct meta_dump *dump)
{
    if (!dump)
        return;
    meta_lock(dump->meta);
    if (dump->meta->dump == dump)
        dump->meta->dump = NULL;
    meta_unlock(dump->meta);
    db_close(&dump->view);
    table_free(&dump->unstored);
    free(dump);
}

/* In batches, since deleting a large tree or snapshot leaves millions. What a crash spares is only
 * sent again. A batch ends with the last change of some owner. */
static void forget_changes(struct meta *meta, uint64_t era)
{
    int64_t kind = -1, owner = 0;

    for (bool more = true; more;) {
        struct db_rows rows =
            db_query(&meta->db,
                     "SELECT kind, owner FROM change WHERE (kind, owner) > (?, ?) "
                     "ORDER BY kind, owner LIMIT 1 OFFSET ?",
                     INT(kind), INT(owner), INT(BATCH_CHANGES));
        int64_t last_kind, last_owner;

        more = db_next(&rows);
        last_kind = more ? db_i64(&rows, 0) : INT64_MAX;
        last_owner = more ? db_i64(&rows, 1) : INT64_MAX;
        db_done(&rows);
        db_run(&meta->db,
               "DELETE FROM change WHERE (kind, owner) > (?, ?) AND (kind, owner) <= (?, ?) "
               "AND era <= ?",
               INT(kind), INT(owner), INT(last_kind), INT(last_owner), INT(era));
        kind = last_kind;
        owner = last_owner;
        if (more)
            db_pause(meta);
    }
}

/* Ends the call that took the lock. */
static int leave_published(struct meta_dump *dump)
{
    struct meta *meta = dump->meta;

    meta->counters.published = dump->next;
    meta->counters.published_era = dump->era;
    if (dump->has_all_births)
        meta->counters.births_due_below = 0;
    meta->db.wrote = true;
    dump->phase = OBJECTS_DUMPED;
    forget_changes(meta, dump->era);
    return db_leave(meta, 0);
}

int meta_dump_published(struct meta_dump *dump)
{
    meta_lock(dump->meta);
    return leave_published(dump);
}

int meta_dump_published_with_note(struct meta_dump *dump, const char *key,
                                  const struct buffer *note)
{
    meta_lock(dump->meta);
    meta_note_put(dump->meta, key, note->data, note->size);
    return leave_published(dump);
}

/* Each of these turns a row of the queries below into a record. */
typedef void row_fn(struct records *out, const struct db_rows *row);

static void put_setting(struct records *out, const struct db_rows *row)
{
    record_setting(out, db_text(row, 0), db_text(row, 1));
}

static void put_deleted_setting(struct records *out, const struct db_rows *row)
{
    record_setting_delete(out, db_text(row, 0));
}

static int column_count(const struct db_rows *row)
{
    return sqlite3_column_count(row->statement);
}

/* A live entry, attribute or extent ends with when it was born, and an old row with its lifetime.
 */
static void put_born(struct records *out, const struct db_rows *row)
{
    record_born(out, db_u64(row, column_count(row) - 1));
}

static struct lifetime lifetime_of(const struct db_rows *row)
{
    return db_lifetime_from_row(row, column_count(row) - 3);
}

static void put_inode(struct records *out, const struct db_rows *row)
{
    struct inode_row inode = db_inode_from_row(row);

    record_born(out, inode.born);
    record_inode(out, &inode.attr, db_text(row, column_count(row) - 1));
}

static void put_deleted_inode(struct records *out, const struct db_rows *row)
{
    record_inode_delete(out, db_u64(row, 0));
}

static void put_entry(struct records *out, const struct db_rows *row)
{
    struct entry entry;

    db_entry_from_row(row, &entry);
    put_born(out, row);
    record_entry(out, &entry);
}

static void put_deleted_entry(struct records *out, const struct db_rows *row)
{
    record_entry_delete(out, db_u64(row, 0), db_u64(row, 1));
}

static void put_xattr(struct records *out, const struct db_rows *row)
{
    size_t bytes;
    const void *value = db_blob(row, 2, &bytes);

    put_born(out, row);
    record_xattr(out, db_u64(row, 0), db_text(row, 1), value, bytes);
}

static void put_deleted_xattr(struct records *out, const struct db_rows *row)
{
    record_xattr_delete(out, db_u64(row, 0), db_text(row, 1));
}

static void put_extent(struct records *out, const struct db_rows *row)
{
    struct extent extent = db_extent_from_row(row);

    put_born(out, row);
    record_extent(out, db_u64(row, 4), &extent);
}

static void put_deleted_extent(struct records *out, const struct db_rows *row)
{
    record_extent_delete(out, db_u64(row, 0), db_u64(row, 1));
}

static void put_object(struct records *out, const struct db_rows *row)
{
    struct meta_object object;

    db_object_from_row(row, &object);
    record_object(out, &object);
}

static void put_deleted_object(struct records *out, const struct db_rows *row)
{
    record_object_delete(out, db_u64(row, 0));
}

static void put_snapshot(struct records *out, const struct db_rows *row)
{
    struct snapshot snapshot = db_snapshot_from_row(row);

    record_snapshot(out, &snapshot);
}

static void put_deleted_snapshot(struct records *out, const struct db_rows *row)
{
    record_snapshot_delete(out, db_u64(row, 0));
}

static void put_old_inode(struct records *out, const struct db_rows *row)
{
    struct inode_row inode = db_inode_from_row(row);

    record_old_inode(out, lifetime_of(row), &inode, db_text(row, column_count(row) - 4));
}

static void put_old_entry(struct records *out, const struct db_rows *row)
{
    struct entry entry;

    db_entry_from_row(row, &entry);
    record_old_entry(out, lifetime_of(row), &entry);
}

static void put_old_xattr(struct records *out, const struct db_rows *row)
{
    size_t bytes;
    const void *value = db_blob(row, 2, &bytes);

    record_old_xattr(out, lifetime_of(row), db_u64(row, 0), db_text(row, 1), value, bytes);
}

static void put_old_extent(struct records *out, const struct db_rows *row)
{
    struct extent extent = db_extent_from_row(row);

    record_old_extent(out, lifetime_of(row), db_u64(row, 4), &extent);
}

static void put_deleted_old_row(struct records *out, const struct db_rows *row)
{
    record_old_delete(out, (enum old_table)db_u32(row, 0), db_u64(row, 1));
}

static void put_quota(struct records *out, const struct db_rows *row)
{
    struct account account = db_account_from_row(row);

    record_quota(out, &account.quota, account.linked_outside);
}

static void put_deleted_quota(struct records *out, const struct db_rows *row)
{
    record_quota_delete(out, db_u64(row, 0));
}

struct pass {
    row_fn *put;
    bool in_whole; /* with numbers of 0, such a pass finds everything */
    const char *sql;
};

#define INODE_AND_TARGET                                                                           \
    INODE_COLUMNS ", iif(mode & 0xf000 = 0xa000, "                                                 \
                  "(SELECT target FROM symlink s WHERE s.ino = inode.ino), x'')"
#define LIVE_ENTRY ENTRY_COLUMNS ", born"
#define LIVE_XATTR "ino, name, value, born"
#define LIVE_EXTENT EXTENT_COLUMNS ", ino, born"
#define NEW_OLD_ROWS(columns, table)                                                               \
    "SELECT " columns ", " LIFETIME_COLUMNS " FROM " table " WHERE number >= ?4"

/* Deleting an inode deletes its parts, so they need no records of their own. */
#define DELETED_PARTS(kind, match)                                                                 \
    "SELECT owner, key FROM change WHERE kind = " kind " AND NOT EXISTS (SELECT 1 FROM " match     \
    ") AND EXISTS (SELECT 1 FROM inode WHERE ino = owner)"

/* ?1, ?2 and ?4 are the first inode number, cookie and old row that were never published, and ?3
 * is true for the whole tree. */
static const struct pass tree_passes[] = {
    { put_deleted_setting, false,
      "SELECT key FROM change c WHERE kind = 0 "
      "AND NOT EXISTS (SELECT 1 FROM setting s WHERE s.key = c.key)" },
    { put_setting, true,
      "SELECT key, value FROM setting WHERE ?3 OR key IN (SELECT key FROM change WHERE kind = 0)" },

    { put_inode, false,
      "SELECT " INODE_AND_TARGET " FROM change CROSS JOIN inode ON ino = owner "
      "WHERE kind = 1 AND owner < ?1" },
    { put_inode, true, "SELECT " INODE_AND_TARGET " FROM inode WHERE ino >= ?1" },

    { put_deleted_entry, false, DELETED_PARTS("2", "entry WHERE dir = owner AND cookie = key") },
    { put_entry, false,
      "SELECT " LIVE_ENTRY " FROM change CROSS JOIN entry ON dir = owner AND cookie = key "
      "WHERE kind = 2 AND key < ?2" },
    { put_entry, false,
      "SELECT " LIVE_ENTRY " FROM change CROSS JOIN entry ON dir = owner AND cookie >= ?2 "
      "WHERE kind = 1 AND owner < ?1" },
    { put_entry, true, "SELECT " LIVE_ENTRY " FROM entry WHERE dir >= ?1 ORDER BY dir, cookie" },

    { put_deleted_inode, false,
      "SELECT owner FROM change WHERE kind = 1 "
      "AND NOT EXISTS (SELECT 1 FROM inode WHERE ino = owner)" },

    { put_deleted_xattr, false, DELETED_PARTS("3", "xattr WHERE ino = owner AND name = key") },
    { put_xattr, false,
      "SELECT " LIVE_XATTR " FROM change CROSS JOIN xattr ON ino = owner AND name = key "
      "WHERE kind = 3 AND owner < ?1" },
    { put_xattr, true, "SELECT " LIVE_XATTR " FROM xattr WHERE ino >= ?1" },

    { put_deleted_extent, false, DELETED_PARTS("4", "extent WHERE ino = owner AND start = key") },
    { put_extent, false,
      "SELECT " LIVE_EXTENT " FROM change CROSS JOIN extent ON ino = owner AND start = key "
      "WHERE kind = 4 AND owner < ?1" },
    { put_extent, true, "SELECT " LIVE_EXTENT " FROM extent WHERE ino >= ?1" },

    { put_deleted_snapshot, false,
      "SELECT owner FROM change WHERE kind = 6 "
      "AND NOT EXISTS (SELECT 1 FROM snapshot WHERE id = owner)" },
    { put_snapshot, true,
      "SELECT " SNAPSHOT_COLUMNS " FROM snapshot "
      "WHERE ?3 OR id IN (SELECT owner FROM change WHERE kind = 6)" },

    { put_deleted_old_row, false, "SELECT key, owner FROM change WHERE kind = 7" },
    { put_old_inode, true, NEW_OLD_ROWS(INODE_COLUMNS ", target", "old_inode inode") },
    { put_old_entry, true, NEW_OLD_ROWS(ENTRY_COLUMNS, "old_entry") },
    { put_old_xattr, true, NEW_OLD_ROWS("ino, name, value", "old_xattr") },
    { put_old_extent, true, NEW_OLD_ROWS(EXTENT_COLUMNS ", ino", "old_extent") },

    { put_deleted_quota, false,
      "SELECT owner FROM change WHERE kind = 8 AND NOT EXISTS (SELECT 1 FROM quota WHERE dir = "
      "owner)" },
    { put_quota, true,
      "SELECT " QUOTA_COLUMNS
      " FROM quota WHERE ?3 OR dir IN (SELECT owner FROM change WHERE kind = 8)" },
};

/* ?1 is the last id that the pass has emitted, ?2 the first that was never published, and ?3 the
 * first after the dump. */
static const struct pass object_passes[] = {
    { put_deleted_object, false,
      "SELECT owner FROM change WHERE kind = 5 AND owner > ?1 "
      "AND NOT EXISTS (SELECT 1 FROM object WHERE id = owner) ORDER BY owner" },
    { put_object, false,
      "SELECT " OBJECT_COLUMNS " FROM change CROSS JOIN object ON id = owner "
      "WHERE kind = 5 AND owner > ?1 AND owner < ?2 AND state = 2 ORDER BY owner" },
    { put_object, true,
      "SELECT " OBJECT_COLUMNS " FROM object NOT INDEXED "
      "WHERE id > max(?1, ?2 - 1) AND id < ?3 AND state = 2 ORDER BY id" },
};

struct output {
    meta_records_fn *emit;
    void *context;
    struct records records;
    int rc; /* of `emit` */
};

static void drain(struct output *output, size_t min_bytes)
{
    if (output->rc != 0 || output->records.stream.size < min_bytes)
        return;
    output->rc =
        output->emit(output->context, output->records.stream.data, output->records.stream.size);
    output->records.stream.size = 0;
}

/* `rc` is the database's result, already in words. */
static int finish(struct output *output, int rc, struct error *err)
{
    if (rc == 0)
        drain(output, 1);
    records_free(&output->records);
    if (rc == 0 && output->rc < 0 && err && err->code != output->rc)
        return error_from_errno(err, -output->rc, "cannot write out the volume's metadata");
    return rc < 0 ? rc : output->rc;
}

int meta_dump_tree(struct meta_dump *dump, bool whole, meta_records_fn *emit, void *context,
                   struct error *err)
{
    struct output output = { .emit = emit, .context = context };
    struct numbers since = whole ? (struct numbers){ 0 } : dump->published;

    if (!dump->view.handle)
        return error_set(err, -EINVAL, "the tree of this commit has been written out already");
    if (err)
        err->code = 0;
    output.records.has_birth_times = db_uses_feature(&dump->view, FEATURE_SNAPSHOTS);
    dump->has_all_births = whole && output.records.has_birth_times;
    record_start(&output.records, &dump->next);
    for (const struct pass *pass = tree_passes; pass < tree_passes + ARRAY_COUNT(tree_passes);
         pass++) {
        struct db_rows rows;

        if (whole && !pass->in_whole)
            continue;
        rows = db_query(&dump->view, pass->sql, INT(since.ino), INT(since.cookie), INT(whole),
                        INT(since.old_row));
        while (output.rc == 0 && db_next(&rows)) {
            pass->put(&output.records, &rows);
            drain(&output, CHUNK_BYTES);
        }
        db_done(&rows);
    }
    db_close(&dump->view);
    return finish(&output, dump->view.failure ? db_explain(&dump->view, err) : 0, err);
}

static int refuse_if_needed(void *context, const struct meta_object *object)
{
    const struct meta_dump *dump = context;

    return table_get(&dump->unstored, object->id) ? -EAGAIN : 0;
}

static int dump_object_pass(struct meta_dump *dump, const struct pass *pass, uint64_t since,
                            struct output *output)
{
    size_t count = BATCH_OBJECTS;
    uint64_t last = 0;
    int rc = 0;

    while (rc == 0 && output->rc == 0 && count == BATCH_OBJECTS) {
        struct db_rows rows;

        meta_lock(dump->meta);
        rows = db_query(&dump->meta->db, pass->sql, INT(last), INT(since), INT(dump->next.object));
        for (count = 0; count < BATCH_OBJECTS && db_next(&rows); count++) {
            last = db_u64(&rows, 0);
            pass->put(&output->records, &rows);
        }
        db_done(&rows);
        rc = db_leave(dump->meta, 0);
        drain(output, CHUNK_BYTES);
    }
    return rc;
}

int meta_dump_objects(struct meta_dump *dump, bool whole, meta_records_fn *emit, void *context,
                      struct error *err)
{
    struct output output = { .emit = emit, .context = context };
    struct meta *meta = dump->meta;
    int rc;

    meta_lock(meta);
    rc = walk_unstored(dump, refuse_if_needed, false);
    if (rc == 0)
        dump->phase = OBJECTS_DUMPING;
    rc = db_leave(meta, rc);
    if (rc == -EAGAIN)
        return error_set(err, rc, "some data is not on the nodes yet; try again");
    if (err)
        err->code = 0;
    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(object_passes); i++)
        if (!whole || object_passes[i].in_whole)
            rc = dump_object_pass(dump, &object_passes[i], whole ? 0 : dump->published.object,
                                  &output);
    return finish(&output, meta_explain(meta, rc, err), err);
}
