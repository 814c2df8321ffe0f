/* Inodes, behind a small cache that writes back. A file that is made, written, given its owner and
 * times and then renamed costs one row's insertion, and its directory next to nothing. */
#include "meta/quotas/limits.h"
#include "meta/snapshots/history.h"

#define CACHE_SLOTS 4096

struct cached_inode {
    struct inode_row row; /* its ino is 0 in a free slot */
    bool dirty, in_table;
};

struct inode_cache {
    struct cached_inode slots[CACHE_SLOTS];
    uint64_t maybe_dirty[CACHE_SLOTS / 64];
};

struct inode_cache *db_inodes_new(void)
{
    return xcalloc(1, sizeof(struct inode_cache));
}

void db_inodes_forget(struct meta *meta)
{
    memset(meta->inodes, 0, sizeof(*meta->inodes));
}

static struct cached_inode *slot_of(struct meta *meta, uint64_t ino)
{
    return &meta->inodes->slots[ino % CACHE_SLOTS];
}

static void write_back(struct meta *meta, struct cached_inode *slot)
{
    const struct inode_row *row = &slot->row;
    const struct inode *attr = &row->attr;
    bool wrote = meta->db.wrote;

    if (!slot->dirty || meta->db.failure)
        return;
    db_run(&meta->db, "REPLACE INTO inode VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)",
           INODE_VALUES(row), INT(row->born));
    db_changed(meta, CHANGE_INODE, attr->ino, INT(0));
    slot->dirty = false;
    slot->in_table = true;
    /* The change was counted when it was made. */
    meta->db.wrote = wrote || meta->db.failure;
}

void db_inodes_write_back(struct meta *meta)
{
    struct inode_cache *cache = meta->inodes;

    for (size_t i = 0; i < ARRAY_COUNT(cache->maybe_dirty) && !meta->db.failure; i++)
        for (uint64_t *word = &cache->maybe_dirty[i]; *word; *word &= *word - 1)
            write_back(meta, &cache->slots[64 * i + (size_t)__builtin_ctzll(*word)]);
}

static struct cached_inode *take_slot(struct meta *meta, uint64_t ino)
{
    struct cached_inode *slot = slot_of(meta, ino);

    if (slot->row.attr.ino != ino) {
        write_back(meta, slot);
        slot->in_table = true;
    }
    return slot;
}

static void derive(struct inode_row *row)
{
    bool named_directory = S_ISDIR(row->attr.mode) && row->names > 0;

    row->attr.nlink = named_directory ? 2 + row->subdirectories : row->names;
    row->attr.has_xattrs = row->xattr_bytes > 0;
}

static struct timespec read_time(const struct db_rows *rows, int column)
{
    return (struct timespec){ db_i64(rows, column), db_i64(rows, column + 1) };
}

struct inode_row db_inode_from_row(const struct db_rows *rows)
{
    return (struct inode_row){
        .attr = { .ino = db_u64(rows, 0),
                  .mode = db_u32(rows, 1),
                  .uid = db_u32(rows, 2),
                  .gid = db_u32(rows, 3),
                  .rdev = db_u64(rows, 4),
                  .size = db_u64(rows, 5),
                  .atime = read_time(rows, 6),
                  .mtime = read_time(rows, 8),
                  .ctime = read_time(rows, 10),
                  .btime = read_time(rows, 17),
                  .mapped_bytes = db_u64(rows, 12),
                  .parent = db_u64(rows, 13) },
        .names = db_u32(rows, 14),
        .subdirectories = db_u32(rows, 15),
        .xattr_bytes = db_u32(rows, 16),
        .born = db_u64(rows, 19),
    };
}

void db_inode_read(struct meta *meta, const struct db_rows *rows, struct inode_row *out)
{
    uint64_t ino = db_u64(rows, 0);

    if (slot_of(meta, ino)->row.attr.ino == ino) {
        *out = slot_of(meta, ino)->row;
        return;
    }
    *out = db_inode_from_row(rows);
    derive(out);
}

int db_inode_load(struct meta *meta, uint64_t ino, struct inode_row *out)
{
    struct cached_inode *slot = slot_of(meta, ino);
    struct db_rows rows;
    bool found;

    if (meta_is_read_only(ino))
        return -EROFS;
    if (ino == 0 || meta->db.failure)
        return -ENOENT;
    if (slot->row.attr.ino == ino) {
        *out = slot->row;
        return 0;
    }
    rows = db_query(&meta->db, "SELECT " INODE_COLUMNS " FROM inode WHERE ino = ?", INT(ino));
    found = db_next(&rows);
    if (found)
        db_inode_read(meta, &rows, out);
    db_done(&rows);
    if (!found)
        return -ENOENT;
    take_slot(meta, ino)->row = *out;
    return 0;
}

static void view_snapshots_dir(struct meta *meta, const struct inode_row *root,
                               struct inode_row *out)
{
    struct timespec changed = meta->snapshots_changed;

    *out = (struct inode_row){ .attr = { .ino = META_SNAPSHOTS_DIR,
                                         .mode = S_IFDIR | 0555,
                                         .uid = root->attr.uid,
                                         .gid = root->attr.gid,
                                         .size = DIRECTORY_BYTES,
                                         .parent = META_ROOT,
                                         .atime = changed,
                                         .mtime = changed,
                                         .ctime = changed },
                               .names = 1,
                               .subdirectories = (uint32_t)meta->counters.totals.snapshots };
    derive(out);
}

#define OLD_INODE_SEEN                                                                             \
    "FROM old_inode inode INDEXED BY old_inode_by_ino WHERE ino = ?2 AND " SEEN_OLD

static bool load_old(struct meta *meta, uint64_t snapshot, uint64_t ino, struct inode_row *out)
{
    struct db_rows rows =
        db_query(&meta->db, "SELECT " INODE_COLUMNS " " OLD_INODE_SEEN, INT(snapshot), INT(ino));
    bool found = db_next(&rows);

    if (found) {
        *out = db_inode_from_row(&rows);
        derive(out);
    }
    db_done(&rows);
    return found;
}

int db_inode_view_at(struct meta *meta, uint64_t snapshot, uint64_t ino, struct inode_row *out)
{
    bool is_live = db_inode_load(meta, ino, out) == 0 && out->born < snapshot && out->names > 0;

    if (!is_live && !load_old(meta, snapshot, ino, out))
        return -ENOENT;
    out->snapshot = snapshot;
    out->attr.ino = ino_in_snapshot(snapshot, ino);
    if (S_ISDIR(out->attr.mode))
        out->attr.parent =
            ino == META_ROOT ? META_SNAPSHOTS_DIR : ino_in_snapshot(snapshot, out->attr.parent);
    return 0;
}

int db_inode_view(struct meta *meta, uint64_t ino, struct inode_row *out)
{
    struct inode_row root;

    if (!meta_is_read_only(ino))
        return db_inode_load(meta, ino, out);
    if (ino != META_SNAPSHOTS_DIR)
        return db_inode_view_at(meta, db_snapshot_of(meta, ino), ino_in_tables(ino), out);
    if (db_inode_load(meta, META_ROOT, &root) < 0)
        return -ENOENT;
    view_snapshots_dir(meta, &root, out);
    return 0;
}

bool db_inode_target(struct meta *meta, const struct inode_row *row,
                     char target[META_SYMLINK_MAX + 1])
{
    struct db_rows rows;
    bool found;

    if (!S_ISLNK(row->attr.mode))
        return false;
    rows = db_query(&meta->db,
                    "SELECT target FROM symlink WHERE ino = ?2 "
                    "UNION ALL SELECT target " OLD_INODE_SEEN,
                    INT(row->snapshot), INT(ino_in_tables(row->attr.ino)));
    found = db_next(&rows);
    if (found) {
        db_copy(&rows, 0, target, META_SYMLINK_MAX);
        target[META_SYMLINK_MAX] = '\0';
    }
    db_done(&rows);
    return found;
}

/* The caller has changed its own copy, so the cache or the table still has the former state. */
static void preserve(struct meta *meta, uint64_t ino)
{
    char target[META_SYMLINK_MAX + 1];
    struct inode_row old;

    if (db_inode_load(meta, ino, &old) == 0 && old.names > 0 && db_is_in_snapshot(meta, old.born))
        db_old_inode_add(meta, db_lifetime_end(meta, old.born), &old,
                         db_inode_target(meta, &old, target) ? target : "");
}

void db_inode_save(struct meta *meta, struct inode_row *row)
{
    size_t index = row->attr.ino % CACHE_SLOTS;
    struct cached_inode *slot;

    if (db_is_in_snapshot(meta, row->born))
        preserve(meta, row->attr.ino);
    if (!meta->replaying)
        row->born = db_born_now(meta);
    meta->counters.last_change = MAX(meta->counters.last_change, row->born);
    derive(row);
    slot = take_slot(meta, row->attr.ino);
    slot->row = *row;
    slot->dirty = true;
    meta->inodes->maybe_dirty[index / 64] |= UINT64_C(1) << (index % 64);
    meta->db.wrote = true;
}

void db_inode_add(struct meta *meta, struct inode_row *row, const char *target)
{
    if (S_ISDIR(row->attr.mode))
        row->attr.size = DIRECTORY_BYTES;
    if (target) {
        row->attr.size = strlen(target);
        db_run(&meta->db, "REPLACE INTO symlink VALUES (?, ?)", INT(row->attr.ino), NAME(target));
    }
    row->born = db_born_now(meta);
    db_inode_save(meta, row);
    slot_of(meta, row->attr.ino)->in_table = false;
    meta->counters.totals.inodes++;
}

void db_inode_remove(struct meta *meta, const struct inode_row *row)
{
    uint64_t ino = row->attr.ino;
    struct cached_inode *slot = slot_of(meta, ino);
    bool cached = slot->row.attr.ino == ino;

    if (!cached || slot->in_table)
        db_run(&meta->db, "DELETE FROM inode WHERE ino = ?", INT(ino));
    if (cached)
        *slot = (struct cached_inode){ 0 };
    if (row->attr.mapped_bytes > 0) {
        db_extents_preserve(meta, ino, true);
        db_run(&meta->db, "DELETE FROM extent WHERE ino = ?", INT(ino));
    }
    if (row->xattr_bytes > 0) {
        db_xattrs_preserve(meta, ino, NULL);
        db_run(&meta->db, "DELETE FROM xattr WHERE ino = ?", INT(ino));
    }
    if (S_ISLNK(row->attr.mode))
        db_run(&meta->db, "DELETE FROM symlink WHERE ino = ?", INT(ino));
    db_changed(meta, CHANGE_INODE, ino, INT(0));
    meta->counters.totals.inodes--;
    meta->db.wrote = true;
    db_quota_release(meta, &row->attr);
}

bool db_mode_is_valid(uint32_t mode)
{
    return !(mode & ~(uint32_t)(S_IFMT | ALLPERMS)) &&
           (S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
            S_ISFIFO(mode) || S_ISSOCK(mode));
}

int meta_inode_get(struct meta *meta, uint64_t ino, struct inode *out)
{
    struct inode_row row;
    int rc;

    meta_lock(meta);
    rc = db_inode_view(meta, ino, &row);
    if (rc == 0)
        *out = row.attr;
    return db_leave(meta, rc);
}

int meta_inode_release(struct meta *meta, uint64_t ino)
{
    struct inode_row row;
    int rc;

    meta_lock(meta);
    rc = db_inode_load(meta, ino, &row);
    if (rc == 0 && row.names == 0)
        db_inode_remove(meta, &row);
    return db_leave(meta, rc);
}

uint64_t db_next_nameless(struct meta *meta, uint64_t ino)
{
    return db_number(&meta->db,
                     "SELECT ino FROM inode INDEXED BY inode_nameless "
                     "WHERE names = 0 AND ino > ? ORDER BY ino",
                     INT(ino));
}

int meta_inodes_release_all(struct meta *meta)
{
    struct inode_row row;

    meta_lock(meta);
    db_inodes_write_back(meta);
    for (uint64_t ino = 0; (ino = db_next_nameless(meta, ino));)
        if (db_inode_load(meta, ino, &row) == 0)
            db_inode_remove(meta, &row);
    return db_leave(meta, 0);
}

int meta_readlink(struct meta *meta, uint64_t ino, char target[META_SYMLINK_MAX + 1])
{
    struct inode_row row;
    int rc;

    meta_lock(meta);
    rc = db_inode_view(meta, ino, &row);
    if (rc == 0 && !db_inode_target(meta, &row, target))
        rc = -EINVAL;
    return db_leave(meta, rc);
}
