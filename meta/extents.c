/* The map from files to objects. A file's extents never overlap, and end within its size. */
#include "meta/objects.h"
#include "meta/quotas/charges.h"
#include "meta/snapshots/history.h"

#define BATCH_EXTENTS 256

static uint64_t end_of(const struct extent *extent)
{
    return extent->offset + extent->length;
}

/* The part within a range of the file, which it must meet. */
static struct extent clip(struct extent extent, uint64_t start, uint64_t end)
{
    start = MAX(start, extent.offset);
    end = MIN(end, end_of(&extent));
    return (struct extent){ start, end - start, extent.object,
                            extent.object_offset + (start - extent.offset) };
}

static bool continues(const struct extent *left, const struct extent *right)
{
    return end_of(left) == right->offset && left->object == right->object &&
           left->object_offset + left->length == right->object_offset;
}

static bool find_before(struct meta *meta, uint64_t ino, uint64_t limit, struct extent *out,
                        uint64_t *born)
{
    struct db_rows rows = db_query(&meta->db,
                                   "SELECT " EXTENT_COLUMNS ", born FROM extent "
                                   "WHERE ino = ? AND start < ? ORDER BY start DESC",
                                   INT(ino), INT(MIN(limit, INT64_MAX)));
    bool found = db_next(&rows);

    if (found) {
        *out = db_extent_from_row(&rows);
        *born = db_u64(&rows, 4);
    }
    db_done(&rows);
    return found;
}

bool db_extent_before(struct meta *meta, uint64_t ino, uint64_t limit, struct extent *out)
{
    uint64_t born;

    return find_before(meta, ino, limit, out, &born);
}

static void insert_row(struct meta *meta, uint64_t ino, const struct extent *extent, uint64_t born)
{
    db_run(&meta->db, "INSERT OR FAIL INTO extent VALUES (?, ?, ?, ?, ?, ?)", INT(ino),
           INT(extent->offset), INT(extent->length), INT(extent->object),
           INT(extent->object_offset), INT(born));
    db_changed(meta, CHANGE_EXTENT, ino, INT(extent->offset));
}

/* A length of 0 deletes it. */
static void resize_row(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length)
{
    if (length > 0)
        db_run(&meta->db, "UPDATE OR FAIL extent SET length = ? WHERE ino = ? AND start = ?",
               INT(length), INT(ino), INT(offset));
    else
        db_run(&meta->db, "DELETE FROM extent WHERE ino = ? AND start = ?", INT(ino), INT(offset));
    db_changed(meta, CHANGE_EXTENT, ino, INT(offset));
}

static void count_extent(struct meta *meta, struct inode *inode, const struct extent *extent,
                         int delta)
{
    inode->mapped_bytes += (uint64_t)delta * extent->length;
    db_usage_change(meta, extent, delta, 0);
}

void db_extent_add(struct meta *meta, struct inode *inode, const struct extent *extent)
{
    insert_row(meta, inode->ino, extent, db_born_now(meta));
    count_extent(meta, inode, extent, 1);
}

void db_extent_remove(struct meta *meta, struct inode *inode, const struct extent *extent)
{
    resize_row(meta, inode->ino, extent->offset, 0);
    count_extent(meta, inode, extent, -1);
}

/* With `preserve`, what a snapshot sees of the range goes to the history. What stays of an extent
 * keeps its age. */
static void cut(struct meta *meta, struct inode *inode, uint64_t start, uint64_t end, bool preserve)
{
    struct extent old;
    uint64_t born;

    end = MIN(end, inode->size);
    while (start < end && inode->mapped_bytes > 0 &&
           find_before(meta, inode->ino, end, &old, &born) && end_of(&old) > start) {
        struct extent removed = clip(old, start, end);

        resize_row(meta, inode->ino, old.offset, removed.offset - old.offset);
        if (end_of(&old) > end) {
            struct extent tail = clip(old, end, UINT64_MAX);

            insert_row(meta, inode->ino, &tail, born);
        }
        if (preserve && db_is_in_snapshot(meta, born)) {
            db_old_extent_add(meta, db_lifetime_end(meta, born), inode->ino, &removed, true);
            inode->mapped_bytes -= removed.length;
        } else {
            count_extent(meta, inode, &removed, -1);
        }
        end = removed.offset;
    }
}

static void unmap(struct meta *meta, struct inode *inode, uint64_t start, uint64_t end)
{
    cut(meta, inode, start, end, true);
}

/* Into a hole. It merges only with neighbours of its own age. */
static void place(struct meta *meta, struct inode *inode, const struct extent *extent,
                  uint64_t born)
{
    struct extent merged = *extent, neighbour;
    uint64_t neighbour_born;

    if (end_of(extent) < inode->size &&
        find_before(meta, inode->ino, end_of(extent) + 1, &neighbour, &neighbour_born) &&
        continues(extent, &neighbour) && neighbour_born == born) {
        resize_row(meta, inode->ino, neighbour.offset, 0);
        merged.length += neighbour.length;
    }
    if (inode->mapped_bytes > 0 &&
        find_before(meta, inode->ino, extent->offset, &neighbour, &neighbour_born) &&
        continues(&neighbour, extent) && neighbour_born == born)
        resize_row(meta, inode->ino, neighbour.offset, neighbour.length + merged.length);
    else
        insert_row(meta, inode->ino, &merged, born);
    count_extent(meta, inode, extent, 1);
    inode->size = MAX(inode->size, end_of(extent));
}

void db_extent_map(struct meta *meta, struct inode *inode, const struct extent *extent)
{
    unmap(meta, inode, extent->offset, end_of(extent));
    place(meta, inode, extent, db_born_now(meta));
}

void db_extents_unmap_since(struct meta *meta, struct inode *inode, uint64_t snapshot)
{
    struct extent extent = { .offset = inode->size };
    uint64_t born;

    while (find_before(meta, inode->ino, extent.offset, &extent, &born))
        if (born >= snapshot)
            unmap(meta, inode, extent.offset, end_of(&extent));
}

/* Every version of the extents of inode ?2, each with whether snapshot ?1 sees it. Filtering in
 * SQL would have the merge search one table to its end for its next row. */
#define VERSIONS(range)                                                                            \
    "SELECT " EXTENT_COLUMNS ", " SEEN_LIVE " FROM extent WHERE ino = ?2 AND " range               \
    " UNION ALL SELECT " EXTENT_COLUMNS ", " SEEN_OLD " FROM old_extent WHERE ino = ?2 AND " range

/* Where the snapshot's last extent up to `offset` starts, or `offset`. */
static uint64_t start_in_snapshot(struct meta *meta, const struct inode_row *file, uint64_t offset)
{
    struct db_rows rows =
        db_query(&meta->db, VERSIONS("start <= ?3") " ORDER BY start DESC", INT(file->snapshot),
                 INT(ino_in_tables(file->attr.ino)), INT(offset));
    bool found = false;

    while (!found && db_next(&rows))
        found = db_u32(&rows, 4);
    offset = found ? db_u64(&rows, 0) : offset;
    db_done(&rows);
    return offset;
}

/* In order: those that may meet the range, each with whether it is a part of the file. */
static struct db_rows query_range(struct meta *meta, const struct inode_row *file, uint64_t start,
                                  uint64_t end)
{
    if (file->snapshot)
        return db_query(&meta->db, VERSIONS("start >= ?3 AND start < ?4") " ORDER BY start",
                        INT(file->snapshot), INT(ino_in_tables(file->attr.ino)),
                        INT(start_in_snapshot(meta, file, start)), INT(end));
    return db_query(&meta->db,
                    "SELECT " EXTENT_COLUMNS ", 1 FROM extent WHERE ino = ?1 AND start < ?3 AND "
                    "start >= coalesce((SELECT start FROM extent WHERE ino = ?1 AND start <= ?2 "
                    "                   ORDER BY start DESC), 0) ORDER BY start",
                    INT(file->attr.ino), INT(start), INT(end));
}

/* Nothing has checked that the old extents from a node do not overlap, so each is clipped. */
static size_t collect(struct meta *meta, const struct inode_row *file, uint64_t start, uint64_t end,
                      struct extent *out, size_t capacity)
{
    struct db_rows rows;
    size_t count = 0;

    if (start >= end || file->attr.mapped_bytes == 0)
        return 0;
    rows = query_range(meta, file, start, end);
    while (count < capacity && start < end && db_next(&rows)) {
        struct extent extent = db_extent_from_row(&rows);

        if (db_u32(&rows, 4) && end_of(&extent) > start) {
            out[count++] = clip(extent, start, end);
            start = end_of(&extent);
        }
    }
    db_done(&rows);
    return count;
}

static uint64_t end_within(const struct inode *inode, uint64_t offset, uint64_t length)
{
    return offset < inode->size ? offset + MIN(length, inode->size - offset) : offset;
}

int meta_extents(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length,
                 struct extent *out, size_t capacity, size_t *count)
{
    struct inode_row row;
    int rc;

    *count = 0;
    meta_lock(meta);
    rc = db_inode_view(meta, ino, &row);
    if (rc == 0)
        *count = collect(meta, &row, offset, end_within(&row.attr, offset, length), out, capacity);
    return db_leave(meta, rc);
}

int meta_locate(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length,
                meta_located_fn *visit, void *context, uint64_t *size)
{
    struct extent extents[META_LOCATE_MAX];
    struct meta_object object;
    struct inode_row row;
    size_t count;
    int rc;

    meta_lock(meta);
    rc = db_inode_view(meta, ino, &row);
    if (rc < 0)
        return db_leave(meta, rc);
    *size = row.attr.size;
    count = collect(meta, &row, offset, end_within(&row.attr, offset, length), extents,
                    META_LOCATE_MAX);
    for (size_t i = 0; rc == 0 && i < count; i++) {
        if (i == 0 || extents[i].object != extents[i - 1].object)
            rc = db_object_load(meta, extents[i].object, &object);
        rc = rc < 0 ? -EIO : visit(context, &extents[i], &object);
    }
    return db_leave(meta, rc);
}

static int check_regular(const struct inode *inode)
{
    if (S_ISREG(inode->mode))
        return 0;
    return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
}

static int load_file(struct meta *meta, uint64_t ino, struct inode_row *out)
{
    int rc = db_inode_load(meta, ino, out);

    return rc < 0 ? rc : check_regular(&out->attr);
}

static void save_modified(struct meta *meta, struct inode_row *row, uint64_t former_size,
                          struct timespec now)
{
    db_quota_count_size(meta, row, former_size);
    row->attr.mtime = row->attr.ctime = now;
    db_inode_save(meta, row);
}

static bool fits(uint64_t offset, uint64_t length, uint64_t limit)
{
    return offset <= limit && length <= limit - offset;
}

static bool overlap(uint64_t offset, uint64_t other_offset, uint64_t length)
{
    return offset < other_offset + length && other_offset < offset + length;
}

/* An open object's size is not recorded as it grows. */
static int check_target(struct meta *meta, uint64_t object, uint64_t offset, uint64_t length)
{
    struct db_rows rows =
        db_query(&meta->db, "SELECT state, size FROM object WHERE id = ?", INT(object));
    int rc = -ENOENT;

    if (db_next(&rows)) {
        uint64_t limit = db_u32(&rows, 0) == OBJECT_OPEN ? OBJECT_MAX_BYTES : db_u64(&rows, 1);

        rc = object < FIRST_LOG_OBJECT && fits(offset, length, limit) ? 0 : -EINVAL;
    }
    db_done(&rows);
    return rc;
}

int meta_write(struct meta *meta, uint64_t ino, const struct extent *extent, struct timespec now)
{
    struct inode_row row;
    int rc;

    if (!fits(extent->offset, extent->length, META_FILE_MAX_BYTES))
        return -EFBIG;
    meta_lock(meta);
    rc = load_file(meta, ino, &row);
    if (rc == 0)
        rc = check_target(meta, extent->object, extent->object_offset, extent->length);
    if (rc == 0)
        rc = db_need_room(meta, 0);
    if (rc == 0 && extent->length > 0)
        rc = db_quota_check_size(meta, &row, end_of(extent));
    if (rc == 0 && extent->length > 0) {
        uint64_t former_size = row.attr.size;

        db_extent_map(meta, &row.attr, extent);
        save_modified(meta, &row, former_size, now);
    }
    return db_leave(meta, rc);
}

int meta_truncate(struct meta *meta, uint64_t ino, uint64_t size, struct timespec now)
{
    struct inode_row row;
    int rc;

    if (size > META_FILE_MAX_BYTES)
        return -EFBIG;
    meta_lock(meta);
    rc = load_file(meta, ino, &row);
    if (rc == 0)
        rc = db_need_room_for_history(meta);
    if (rc == 0)
        rc = db_quota_check_size(meta, &row, size);
    if (rc == 0) {
        uint64_t former_size = row.attr.size;

        unmap(meta, &row.attr, size, former_size);
        row.attr.size = size;
        save_modified(meta, &row, former_size, now);
    }
    return db_leave(meta, rc);
}

int meta_punch(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length,
               struct timespec now)
{
    struct inode_row row;
    int rc;

    meta_lock(meta);
    rc = load_file(meta, ino, &row);
    if (rc == 0)
        rc = db_need_room_for_history(meta);
    if (rc == 0) {
        unmap(meta, &row.attr, offset, end_within(&row.attr, offset, length));
        save_modified(meta, &row, row.attr.size, now);
    }
    return db_leave(meta, rc);
}

int meta_allocate(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length, unsigned flags,
                  struct timespec now)
{
    struct inode_row row;
    int rc;

    if (flags & ALLOCATE_GROW && !fits(offset, length, META_FILE_MAX_BYTES))
        return -EFBIG;
    meta_lock(meta);
    rc = load_file(meta, ino, &row);
    if (rc == 0 && flags & ALLOCATE_GROW)
        rc = db_quota_check_size(meta, &row, offset + length);
    if (rc == 0 && flags & ALLOCATE_PUNCH)
        rc = meta_punch(meta, ino, offset, length, now);
    if (rc == 0 && flags & ALLOCATE_GROW && offset + length > row.attr.size)
        rc = meta_truncate(meta, ino, offset + length, now);
    return db_leave(meta, rc);
}

/* Returns how much of the range one batch of extents covered. */
static uint64_t share(struct meta *meta, const struct inode_row *from, uint64_t from_offset,
                      struct inode *to, uint64_t to_offset, uint64_t length)
{
    struct extent batch[BATCH_EXTENTS];
    size_t count = collect(meta, from, from_offset, from_offset + length, batch, BATCH_EXTENTS);

    if (count == BATCH_EXTENTS)
        length = end_of(&batch[count - 1]) - from_offset;
    unmap(meta, to, to_offset, to_offset + length);
    for (size_t i = 0; i < count; i++) {
        batch[i].offset = to_offset + (batch[i].offset - from_offset);
        db_extent_map(meta, to, &batch[i]);
    }
    to->size = MAX(to->size, to_offset + length);
    return length;
}

int meta_clone(struct meta *meta, uint64_t from, uint64_t from_offset, uint64_t to,
               uint64_t to_offset, uint64_t length, struct timespec now, uint64_t *cloned)
{
    struct inode_row source, target;
    int rc;

    *cloned = 0;
    meta_lock(meta);
    rc = db_inode_view(meta, from, &source);
    if (rc == 0)
        rc = check_regular(&source.attr);
    if (rc == 0)
        rc = load_file(meta, to, &target);
    if (rc != 0)
        return db_leave(meta, rc);
    length = end_within(&source.attr, from_offset, length) - from_offset;
    if (!fits(to_offset, length, META_FILE_MAX_BYTES))
        rc = -EFBIG;
    else if (from == to && overlap(from_offset, to_offset, length))
        rc = -EINVAL;
    else
        rc = db_need_room(meta, BATCH_EXTENTS * sizeof(struct extent));
    if (rc == 0 && length > 0)
        rc = db_quota_check_size(meta, &target, to_offset + length);
    if (rc == 0 && length > 0) {
        uint64_t former_size = target.attr.size;

        *cloned = share(meta, &source, from_offset, &target.attr, to_offset, length);
        save_modified(meta, &target, former_size, now);
    }
    return db_leave(meta, rc);
}

/* Finds the first extent that starts at or after *from in the object and meets the range. */
static uint64_t next_user(struct meta *meta, uint64_t object, uint64_t *from, uint64_t start,
                          uint64_t end, struct extent *out, uint64_t *born)
{
    struct db_rows rows = db_query(
        &meta->db,
        "SELECT " EXTENT_COLUMNS ", ino, born FROM extent WHERE object = ? AND object_start >= ? "
        "AND object_start < ? AND object_start + length > ? ORDER BY object_start",
        INT(object), INT(*from), INT(end), INT(start));
    uint64_t ino = 0;

    if (db_next(&rows)) {
        *out = db_extent_from_row(&rows);
        *from = out->object_offset;
        *born = db_u64(&rows, 5);
        ino = db_u64(&rows, 4);
    }
    db_done(&rows);
    return ino;
}

/* Where the first extent that meets `offset` may start. Unless one reaches over it, a search need
 * not pass all the files that lie earlier in the object. */
static uint64_t earliest_start(struct meta *meta, uint64_t object, uint64_t offset)
{
    db_usage_apply_pending(meta);
    return db_number(&meta->db,
                     "SELECT stop > ?2 AND extents - old > "
                     "(SELECT count(*) FROM extent WHERE object = ?1 AND object_start = ?2) "
                     "FROM usage WHERE object = ?1 AND start <= ?2 ORDER BY start DESC",
                     INT(object), INT(offset))
               ? 0
               : offset;
}

int meta_object_relocate(struct meta *meta, uint64_t id, uint64_t offset, uint64_t length,
                         uint64_t new_id, uint64_t new_offset)
{
    uint64_t from = 0, end = offset + length, ino, born;
    struct inode_row row;
    struct extent old;
    int rc;

    meta_lock(meta);
    rc = check_target(meta, id, offset, length);
    if (rc == 0)
        rc = check_target(meta, new_id, new_offset, length);
    if (rc == 0 && id == new_id && overlap(offset, new_offset, length))
        rc = -EINVAL;
    if (rc == 0 && offset > 0)
        from = earliest_start(meta, id, offset);
    while (rc == 0 && length > 0 && (ino = next_user(meta, id, &from, offset, end, &old, &born))) {
        uint64_t start = MAX(offset, old.object_offset);
        struct extent moved = { .offset = old.offset + (start - old.object_offset),
                                .length = MIN(end, old.object_offset + old.length) - start,
                                .object = new_id,
                                .object_offset = new_offset + (start - offset) };

        /* The inode ends up as it was, so it is not saved. */
        if (db_inode_load(meta, ino, &row) == 0 && end_of(&old) <= row.attr.size) {
            cut(meta, &row.attr, moved.offset, end_of(&moved), false);
            place(meta, &row.attr, &moved, born);
        } else {
            db_damaged(&meta->db, "an extent lies outside its file");
        }
    }
    if (rc == 0 && length > 0)
        db_history_relocate(meta, &(struct object_range){ id, offset, length }, new_id, new_offset);
    return db_leave(meta, rc);
}

int meta_object_users(struct meta *meta, uint64_t id, meta_ino_fn *visit, void *context)
{
    struct db_rows rows;
    int rc = 0;

    meta_lock(meta);
    rows =
        db_query(&meta->db,
                 "SELECT DISTINCT ino, 0 FROM extent INDEXED BY extent_by_object WHERE object = ?1 "
                 "UNION ALL SELECT DISTINCT ino, id FROM ("
                 "  SELECT ino, born, ?2 AS died FROM extent WHERE object = ?1 "
                 "  UNION SELECT ino, born, died FROM old_extent WHERE object = ?1) "
                 "CROSS JOIN snapshot ON id > born AND id <= died",
                 INT(id), INT(NUMBER_LIMIT));
    while (rc == 0 && db_next(&rows)) {
        uint64_t ino = db_u64(&rows, 0), snapshot = db_u64(&rows, 1);

        rc = visit(context, snapshot ? ino_in_snapshot(snapshot, ino) : ino);
    }
    db_done(&rows);
    return db_leave(meta, rc);
}
