/* The map from files to objects. A file's extents never overlap, and end within its size. */
#include "meta/internal.h"
#include "meta/objects.h"

#define EXTENT_COLUMNS "start, length, object, object_start"
#define BATCH_EXTENTS 256

static uint64_t end_of(const struct extent *extent)
{
    return extent->offset + extent->length;
}

static struct extent read_extent(const struct db_rows *rows)
{
    return (struct extent){ db_u64(rows, 0), db_u64(rows, 1), db_u64(rows, 2), db_u64(rows, 3) };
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

bool db_extent_before(struct meta *meta, uint64_t ino, uint64_t limit, struct extent *out)
{
    struct db_rows rows = db_query(&meta->db,
                                   "SELECT " EXTENT_COLUMNS " FROM extent "
                                   "WHERE ino = ? AND start < ? ORDER BY start DESC",
                                   INT(ino), INT(MIN(limit, INT64_MAX)));
    bool found = db_next(&rows);

    if (found)
        *out = read_extent(&rows);
    db_done(&rows);
    return found;
}

static void insert_row(struct meta *meta, uint64_t ino, const struct extent *extent)
{
    db_run(&meta->db, "INSERT OR FAIL INTO extent VALUES (?, ?, ?, ?, ?)", INT(ino),
           INT(extent->offset), INT(extent->length), INT(extent->object),
           INT(extent->object_offset));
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
    db_usage_change(meta, extent->object, extent->object_offset, extent->length, delta);
}

void db_extent_add(struct meta *meta, struct inode *inode, const struct extent *extent)
{
    insert_row(meta, inode->ino, extent);
    count_extent(meta, inode, extent, 1);
}

void db_extent_remove(struct meta *meta, struct inode *inode, const struct extent *extent)
{
    resize_row(meta, inode->ino, extent->offset, 0);
    count_extent(meta, inode, extent, -1);
}

static void unmap(struct meta *meta, struct inode *inode, uint64_t start, uint64_t end)
{
    struct extent old;

    end = MIN(end, inode->size);
    while (start < end && inode->mapped_bytes > 0 &&
           db_extent_before(meta, inode->ino, end, &old) && end_of(&old) > start) {
        struct extent removed = clip(old, start, end);

        resize_row(meta, inode->ino, old.offset, removed.offset - old.offset);
        if (end_of(&old) > end) {
            struct extent tail = clip(old, end, UINT64_MAX);

            insert_row(meta, inode->ino, &tail);
        }
        count_extent(meta, inode, &removed, -1);
        end = removed.offset;
    }
}

static void map(struct meta *meta, struct inode *inode, const struct extent *extent)
{
    struct extent merged = *extent, neighbour;

    unmap(meta, inode, extent->offset, end_of(extent));
    if (end_of(extent) < inode->size &&
        db_extent_before(meta, inode->ino, end_of(extent) + 1, &neighbour) &&
        continues(extent, &neighbour)) {
        resize_row(meta, inode->ino, neighbour.offset, 0);
        merged.length += neighbour.length;
    }
    if (inode->mapped_bytes > 0 && db_extent_before(meta, inode->ino, extent->offset, &neighbour) &&
        continues(&neighbour, extent))
        resize_row(meta, inode->ino, neighbour.offset, neighbour.length + merged.length);
    else
        insert_row(meta, inode->ino, &merged);
    count_extent(meta, inode, extent, 1);
    inode->size = MAX(inode->size, end_of(extent));
}

static size_t collect(struct meta *meta, uint64_t ino, uint64_t start, uint64_t end,
                      struct extent *out, size_t capacity)
{
    struct db_rows rows;
    size_t count = 0;

    if (start >= end)
        return 0;
    rows = db_query(&meta->db,
                    "SELECT " EXTENT_COLUMNS " FROM extent WHERE ino = ?1 AND start < ?3 AND "
                    "start >= coalesce((SELECT start FROM extent WHERE ino = ?1 AND start <= ?2 "
                    "                   ORDER BY start DESC), 0) ORDER BY start",
                    INT(ino), INT(start), INT(end));
    while (count < capacity && db_next(&rows)) {
        struct extent extent = read_extent(&rows);

        if (end_of(&extent) > start)
            out[count++] = clip(extent, start, end);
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
    rc = db_inode_load(meta, ino, &row);
    if (rc == 0 && row.attr.mapped_bytes > 0)
        *count = collect(meta, ino, offset, end_within(&row.attr, offset, length), out, capacity);
    return db_leave(meta, rc);
}

int meta_locate(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t length,
                meta_located_fn *visit, void *context, uint64_t *size)
{
    struct extent extents[META_LOCATE_MAX];
    struct meta_object object;
    struct inode_row row;
    size_t count = 0;
    int rc;

    meta_lock(meta);
    rc = db_inode_load(meta, ino, &row);
    if (rc < 0)
        return db_leave(meta, rc);
    *size = row.attr.size;
    if (row.attr.mapped_bytes > 0)
        count = collect(meta, ino, offset, end_within(&row.attr, offset, length), extents,
                        META_LOCATE_MAX);
    for (size_t i = 0; rc == 0 && i < count; i++) {
        if (i == 0 || extents[i].object != extents[i - 1].object)
            rc = db_object_load(meta, extents[i].object, &object);
        rc = rc < 0 ? -EIO : visit(context, &extents[i], &object);
    }
    return db_leave(meta, rc);
}

static int load_file(struct meta *meta, uint64_t ino, struct inode_row *out)
{
    int rc = db_inode_load(meta, ino, out);

    if (rc < 0 || S_ISREG(out->attr.mode))
        return rc;
    return S_ISDIR(out->attr.mode) ? -EISDIR : -EINVAL;
}

static void save_modified(struct meta *meta, struct inode_row *row, struct timespec now)
{
    row->attr.mtime = row->attr.ctime = now;
    db_inode_save(meta, row);
}

static bool fits(uint64_t offset, uint64_t length, uint64_t limit)
{
    return offset <= limit && length <= limit - offset;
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
    if (rc == 0 && extent->length > 0) {
        map(meta, &row.attr, extent);
        save_modified(meta, &row, now);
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
    if (rc == 0) {
        unmap(meta, &row.attr, size, row.attr.size);
        row.attr.size = size;
        save_modified(meta, &row, now);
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
    if (rc == 0) {
        unmap(meta, &row.attr, offset, end_within(&row.attr, offset, length));
        save_modified(meta, &row, now);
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
    if (rc == 0 && flags & ALLOCATE_PUNCH)
        rc = meta_punch(meta, ino, offset, length, now);
    if (rc == 0 && flags & ALLOCATE_GROW && offset + length > row.attr.size)
        rc = meta_truncate(meta, ino, offset + length, now);
    return db_leave(meta, rc);
}

/* Returns how much of the range one batch of extents covered. */
static uint64_t share(struct meta *meta, uint64_t from, uint64_t from_offset, struct inode *to,
                      uint64_t to_offset, uint64_t length)
{
    struct extent batch[BATCH_EXTENTS];
    size_t count = collect(meta, from, from_offset, from_offset + length, batch, BATCH_EXTENTS);

    if (count == BATCH_EXTENTS)
        length = end_of(&batch[count - 1]) - from_offset;
    unmap(meta, to, to_offset, to_offset + length);
    for (size_t i = 0; i < count; i++) {
        batch[i].offset = to_offset + (batch[i].offset - from_offset);
        map(meta, to, &batch[i]);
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
    rc = load_file(meta, from, &source);
    if (rc == 0)
        rc = load_file(meta, to, &target);
    if (rc < 0)
        return db_leave(meta, rc);
    length = end_within(&source.attr, from_offset, length) - from_offset;
    if (!fits(to_offset, length, META_FILE_MAX_BYTES))
        rc = -EFBIG;
    else if (from == to && from_offset < to_offset + length && to_offset < from_offset + length)
        rc = -EINVAL;
    else
        rc = db_need_room(meta, BATCH_EXTENTS * sizeof(struct extent));
    if (rc == 0 && length > 0) {
        *cloned = share(meta, from, from_offset, &target.attr, to_offset, length);
        save_modified(meta, &target, now);
    }
    return db_leave(meta, rc);
}

/* Finds the first extent that starts at or after *from in the object and meets the range. */
static uint64_t next_user(struct meta *meta, uint64_t object, uint64_t *from, uint64_t start,
                          uint64_t end, struct extent *out)
{
    struct db_rows rows = db_query(
        &meta->db,
        "SELECT " EXTENT_COLUMNS ", ino FROM extent WHERE object = ? AND object_start >= ? "
        "AND object_start < ? AND object_start + length > ? ORDER BY object_start",
        INT(object), INT(*from), INT(end), INT(start));
    uint64_t ino = 0;

    if (db_next(&rows)) {
        *out = read_extent(&rows);
        *from = out->object_offset;
        ino = db_u64(&rows, 4);
    }
    db_done(&rows);
    return ino;
}

int meta_object_relocate(struct meta *meta, uint64_t id, uint64_t offset, uint64_t length,
                         uint64_t new_id, uint64_t new_offset)
{
    uint64_t from = 0, end = offset + length, ino;
    struct inode_row row;
    struct extent old;
    int rc;

    meta_lock(meta);
    rc = id == new_id ? -EINVAL : check_target(meta, id, offset, length);
    if (rc == 0)
        rc = check_target(meta, new_id, new_offset, length);
    while (rc == 0 && length > 0 && (ino = next_user(meta, id, &from, offset, end, &old))) {
        uint64_t start = MAX(offset, old.object_offset);
        struct extent moved = { .offset = old.offset + (start - old.object_offset),
                                .length = MIN(end, old.object_offset + old.length) - start,
                                .object = new_id,
                                .object_offset = new_offset + (start - offset) };

        /* The inode ends up as it was, so it is not saved. */
        if (db_inode_load(meta, ino, &row) == 0 && end_of(&old) <= row.attr.size)
            map(meta, &row.attr, &moved);
        else
            db_damaged(&meta->db, "an extent lies outside its file");
    }
    return db_leave(meta, rc);
}

int meta_object_users(struct meta *meta, uint64_t id, meta_ino_fn *visit, void *context)
{
    struct db_rows rows;
    int rc = 0;

    meta_lock(meta);
    rows = db_query(&meta->db,
                    "SELECT DISTINCT ino FROM extent INDEXED BY extent_by_object WHERE object = ?",
                    INT(id));
    while (rc == 0 && db_next(&rows))
        rc = visit(context, db_u64(&rows, 0));
    db_done(&rows);
    return db_leave(meta, rc);
}
