/* Directories. A name that is renamed over, or renamed within its directory, keeps its cookie, so
 * a program that rewrites or renames each file as it reads the directory meets each once. */
#include "meta/quotas/charges.h"
#include "meta/snapshots/directories.h"
#include "meta/snapshots/history.h"

int db_name_check(const char *name)
{
    if (strlen(name) > META_NAME_MAX)
        return -ENAMETOOLONG;
    if (!*name)
        return -ENOENT;
    return strchr(name, '/') || !strcmp(name, ".") || !strcmp(name, "..") ? -EINVAL : 0;
}

static void set_name(struct entry *entry, const char *name)
{
    size_t length = strnlen(name, META_NAME_MAX);

    memcpy(entry->name, name, length);
    entry->name[length] = '\0';
}

void db_entry_from_row(const struct db_rows *rows, struct entry *out)
{
    out->dir = db_u64(rows, 0);
    out->cookie = db_u64(rows, 1);
    out->ino = db_u64(rows, 2);
    set_name(out, db_text(rows, 3));
}

bool db_entry_first(struct db_rows rows, struct entry *out)
{
    bool found = db_next(&rows);

    if (found)
        db_entry_from_row(&rows, out);
    db_done(&rows);
    return found;
}

/* If there is no such entry, `out` is ready to become it, with an ino and a cookie of 0. */
bool db_entry_find(struct meta *meta, uint64_t dir, const char *name, struct entry *out)
{
    struct db_rows rows =
        db_query(&meta->db, "SELECT cookie, ino FROM entry WHERE dir = ? AND name = ?", INT(dir),
                 NAME(name));
    bool found = db_next(&rows);

    out->dir = dir;
    out->cookie = found ? db_u64(&rows, 0) : 0;
    out->ino = found ? db_u64(&rows, 1) : 0;
    set_name(out, name);
    db_done(&rows);
    return found;
}

bool db_entry_at(struct meta *meta, uint64_t dir, uint64_t cookie, struct entry *out)
{
    return db_entry_first(
        db_query(&meta->db, "SELECT " ENTRY_COLUMNS " FROM entry WHERE dir = ? AND cookie = ?",
                 INT(dir), INT(cookie)),
        out);
}

static struct db_rows entries_of(struct meta *meta, uint64_t ino)
{
    if (meta_is_read_only(ino))
        return db_snapshot_entries_of(meta, ino);
    return db_query(&meta->db, "SELECT " ENTRY_COLUMNS " FROM entry WHERE ino = ?", INT(ino));
}

bool db_entry_of(struct meta *meta, uint64_t ino, struct entry *out)
{
    return db_entry_first(entries_of(meta, ino), out);
}

static void count_entry(struct meta *meta, const struct entry *entry, int delta)
{
    struct inode_row row;

    if (entry->cookie < meta->counters.dumped.cookie)
        db_changed(meta, CHANGE_ENTRY, entry->dir, INT(entry->cookie));
    if (db_inode_load(meta, entry->ino, &row) < 0)
        return;
    db_quota_count_entry(meta, entry, &row, delta);
    row.names += (uint32_t)delta;
    if (S_ISDIR(row.attr.mode))
        row.attr.parent = delta > 0 ? entry->dir : 0;
    db_inode_save(meta, &row);
    if (S_ISDIR(row.attr.mode) && db_inode_load(meta, entry->dir, &row) == 0) {
        row.subdirectories += (uint32_t)delta;
        db_inode_save(meta, &row);
    }
}

void db_entry_add(struct meta *meta, const struct entry *entry)
{
    db_run(&meta->db, "INSERT OR FAIL INTO entry VALUES (?, ?, ?, ?, ?)", INT(entry->dir),
           INT(entry->cookie), INT(entry->ino), NAME(entry->name), INT(db_born_now(meta)));
    count_entry(meta, entry, 1);
}

/* Whether a snapshot has the entry too; `born` is then set. */
static bool is_in_snapshot(struct meta *meta, const struct entry *entry, uint64_t *born)
{
    if (!db_is_in_snapshot(meta, 0))
        return false;
    *born = db_number(&meta->db, "SELECT born FROM entry WHERE dir = ? AND cookie = ?",
                      INT(entry->dir), INT(entry->cookie));
    return db_is_in_snapshot(meta, *born);
}

void db_entry_remove(struct meta *meta, const struct entry *entry)
{
    uint64_t born;

    if (is_in_snapshot(meta, entry, &born))
        db_old_entry_add(meta, db_lifetime_end(meta, born), entry);
    db_run(&meta->db, "DELETE FROM entry WHERE dir = ? AND cookie = ?", INT(entry->dir),
           INT(entry->cookie));
    count_entry(meta, entry, -1);
}

/* Stamps an entry that was added or removed. `out`, which may be NULL, is its inode afterwards. */
static void stamp(struct meta *meta, const struct entry *entry, struct timespec now,
                  struct inode *out)
{
    struct inode_row row;

    if (db_inode_load(meta, entry->dir, &row) == 0) {
        row.attr.mtime = row.attr.ctime = now;
        db_inode_save(meta, &row);
    }
    if (db_inode_load(meta, entry->ino, &row) == 0) {
        row.attr.ctime = now;
        db_inode_save(meta, &row);
        if (out)
            *out = row.attr;
    }
}

static int view_directory(struct meta *meta, uint64_t dir, struct inode_row *out)
{
    int rc = db_inode_view(meta, dir, out);

    return rc == 0 && !S_ISDIR(out->attr.mode) ? -ENOTDIR : rc;
}

/* A name in a directory that still exists, to be changed. The entry's ino is 0 if it is free. */
static int resolve(struct meta *meta, uint64_t dir, const char *name, struct entry *entry,
                   struct inode_row *named)
{
    struct inode_row row;
    int rc = meta_is_read_only(dir) ? -EROFS : view_directory(meta, dir, &row);

    if (rc == 0)
        rc = row.names > 0 ? db_name_check(name) : -ENOENT;
    if (rc < 0)
        return rc;
    *named = (struct inode_row){ 0 };
    if (db_entry_find(meta, dir, name, entry) && db_inode_load(meta, entry->ino, named) < 0)
        db_damaged(&meta->db, "a name has no inode");
    if (entry->ino == 0 && db_names_snapshots(meta, dir, name))
        return -EROFS;
    return meta->db.failure ? -EIO : 0;
}

static int resolve_existing(struct meta *meta, uint64_t dir, const char *name, struct entry *entry,
                            struct inode_row *named)
{
    int rc = resolve(meta, dir, name, entry, named);

    return rc == 0 && entry->ino == 0 ? -ENOENT : rc;
}

/* Only forged records can use them up, but past the limit no commit could be read back. */
static bool out_of_numbers(const struct meta *meta)
{
    return MAX(meta->counters.next.ino, meta->counters.next.cookie) >= NUMBER_LIMIT;
}

static int check_room_to_add(struct meta *meta)
{
    return out_of_numbers(meta) ? -ENOSPC : db_need_room(meta, 0);
}

static int resolve_new(struct meta *meta, uint64_t dir, const char *name, struct entry *entry)
{
    struct inode_row named;
    int rc = resolve(meta, dir, name, entry, &named);

    if (rc < 0)
        return rc;
    return entry->ino ? -EEXIST : check_room_to_add(meta);
}

static int lookup(struct meta *meta, uint64_t dir, const char *name, struct inode_row *out)
{
    struct inode_row parent;
    struct entry entry;
    int rc = view_directory(meta, dir, &parent);

    if (rc < 0)
        return rc;
    if (!strcmp(name, ".") || !strcmp(name, ".."))
        return db_inode_view(meta, name[1] ? parent.attr.parent : dir, out);
    if (meta_is_read_only(dir))
        return db_snapshot_lookup(meta, &parent, name, out);
    rc = resolve_existing(meta, dir, name, &entry, out);
    return rc == -EROFS ? db_inode_view(meta, META_SNAPSHOTS_DIR, out) : rc;
}

int meta_lookup(struct meta *meta, uint64_t dir, const char *name, struct inode *out)
{
    struct inode_row row;
    int rc;

    meta_lock(meta);
    rc = lookup(meta, dir, name, &row);
    if (rc == 0)
        *out = row.attr;
    return db_leave(meta, rc);
}

static int check_kind(uint32_t mode, const char *target)
{
    if (!db_mode_is_valid(mode) || (S_ISLNK(mode) && !target))
        return -EINVAL;
    if (!S_ISLNK(mode))
        return 0;
    if (strlen(target) > META_SYMLINK_MAX)
        return -ENAMETOOLONG;
    return *target ? 0 : -ENOENT;
}

/* `entry` is a free name, or NULL. */
static void create(struct meta *meta, struct entry *entry, const char *target, struct timespec now,
                   struct inode *inode)
{
    struct inode_row row = { .attr = { .ino = meta->counters.next.ino++,
                                       .mode = inode->mode,
                                       .uid = inode->uid,
                                       .gid = inode->gid,
                                       .rdev = inode->rdev,
                                       .atime = now,
                                       .mtime = now,
                                       .ctime = now,
                                       .btime = now } };

    db_inode_add(meta, &row, S_ISLNK(inode->mode) ? target : NULL);
    *inode = row.attr;
    if (!entry)
        return;
    entry->ino = row.attr.ino;
    entry->cookie = meta->counters.next.cookie++;
    db_entry_add(meta, entry);
    stamp(meta, entry, now, inode);
}

static int check_nameless(struct meta *meta, uint64_t dir, uint32_t mode)
{
    if (!S_ISREG(mode))
        return -EINVAL;
    return meta_is_read_only(dir) ? -EROFS : check_room_to_add(meta);
}

int meta_make(struct meta *meta, uint64_t dir, const char *name, const char *target,
              struct timespec now, struct inode *inode)
{
    struct entry entry;
    int rc = check_kind(inode->mode, target);

    if (rc < 0)
        return rc;
    meta_lock(meta);
    rc = name ? resolve_new(meta, dir, name, &entry) : check_nameless(meta, dir, inode->mode);
    if (rc == 0)
        rc = db_quota_check_make(meta, dir);
    if (rc == 0)
        create(meta, name ? &entry : NULL, target, now, inode);
    if (rc == 0 && !name)
        db_quota_note_nameless(meta, dir, inode->ino);
    return db_leave(meta, rc);
}

static int check_linkable(struct meta *meta, uint64_t ino, uint64_t dir)
{
    struct inode_row row;
    int rc = db_inode_load(meta, ino, &row);

    if (rc < 0)
        return rc;
    if (S_ISDIR(row.attr.mode))
        return -EPERM;
    if (row.names >= META_LINKS_MAX)
        return -EMLINK;
    return row.names > 0 || S_ISREG(row.attr.mode) ? db_quota_check_link(meta, &row, dir) : -ENOENT;
}

int meta_link(struct meta *meta, uint64_t ino, uint64_t dir, const char *name, struct timespec now,
              struct inode *out)
{
    struct entry entry;
    int rc;

    meta_lock(meta);
    rc = resolve_new(meta, dir, name, &entry);
    if (rc == 0)
        rc = check_linkable(meta, ino, dir);
    if (rc == 0) {
        entry.ino = ino;
        entry.cookie = meta->counters.next.cookie++;
        db_entry_add(meta, &entry);
        stamp(meta, &entry, now, out);
    }
    return db_leave(meta, rc);
}

static int check_removable(struct meta *meta, const struct inode *inode, bool directory)
{
    if (!S_ISDIR(inode->mode))
        return directory ? -ENOTDIR : 0;
    if (!directory)
        return -EISDIR;
    return db_number(&meta->db, "SELECT 1 FROM entry WHERE dir = ?", INT(inode->ino)) ? -ENOTEMPTY
                                                                                      : 0;
}

/* Removing a name that a snapshot has takes room instead of giving it. */
static int check_room_to_remove(struct meta *meta, const struct entry *entry)
{
    int rc = db_need_room_for_history(meta);
    uint64_t born;

    return rc < 0 && is_in_snapshot(meta, entry, &born) ? rc : 0;
}

int meta_unlink(struct meta *meta, uint64_t dir, const char *name, bool directory,
                struct timespec now, struct inode *out)
{
    struct inode_row row;
    struct entry entry;
    int rc;

    meta_lock(meta);
    rc = resolve_existing(meta, dir, name, &entry, &row);
    if (rc == 0)
        rc = check_removable(meta, &row.attr, directory);
    if (rc == 0)
        rc = check_room_to_remove(meta, &entry);
    if (rc == 0 && !meta->db.failure) {
        db_entry_remove(meta, &entry);
        stamp(meta, &entry, now, out);
    }
    return db_leave(meta, rc);
}

static bool is_within(struct meta *meta, uint64_t dir, const struct inode *ancestor)
{
    struct inode_row row;

    if (!S_ISDIR(ancestor->mode))
        return false;
    for (uint64_t depth = 0; dir != ancestor->ino; dir = row.attr.parent) {
        if (dir == META_ROOT || db_inode_load(meta, dir, &row) < 0)
            return false;
        if (++depth > meta->counters.totals.inodes)
            db_damaged(&meta->db, "directories form a loop");
    }
    return true;
}

static int check_rename(struct meta *meta, const struct entry *from, const struct inode *source,
                        const struct entry *to, const struct inode *target, enum rename_mode mode)
{
    if (mode == META_RENAME_NOREPLACE && to->ino)
        return -EEXIST;
    if (mode == META_RENAME_EXCHANGE && !to->ino)
        return -ENOENT;
    if (from->dir != to->dir && is_within(meta, to->dir, source))
        return -EINVAL;
    if (from->dir != to->dir && is_within(meta, from->dir, target))
        return mode == META_RENAME_EXCHANGE ? -EINVAL : -ENOTEMPTY;
    if (mode == META_RENAME_REPLACE && to->ino && to->ino != from->ino)
        return check_removable(meta, target, S_ISDIR(source->mode));
    return out_of_numbers(meta) ? -ENOSPC : 0;
}

static void move(struct meta *meta, struct entry *from, struct entry *to, enum rename_mode mode,
                 struct timespec now, struct inode *replaced)
{
    uint64_t displaced = to->ino;

    db_entry_remove(meta, from);
    stamp(meta, from, now, NULL);
    if (displaced) {
        db_entry_remove(meta, to);
        stamp(meta, to, now, mode == META_RENAME_EXCHANGE ? NULL : replaced);
    } else {
        to->cookie = from->dir == to->dir ? from->cookie : meta->counters.next.cookie++;
    }
    to->ino = from->ino;
    db_entry_add(meta, to);
    stamp(meta, to, now, NULL);
    if (mode == META_RENAME_EXCHANGE) {
        from->ino = displaced;
        db_entry_add(meta, from);
    }
}

static int check_whiteout(struct meta *meta, uint64_t dir, enum rename_mode mode)
{
    int rc = mode == META_RENAME_EXCHANGE ? -EINVAL : check_room_to_add(meta);

    return rc < 0 ? rc : db_quota_check_make(meta, dir);
}

int meta_rename_whiteout(struct meta *meta, const struct caller *caller, uint64_t dir,
                         const char *name, uint64_t new_dir, const char *new_name,
                         enum rename_mode mode, struct timespec now, struct inode *replaced)
{
    struct inode_row source, target;
    struct entry from, to;
    int rc;

    if (replaced)
        *replaced = (struct inode){ 0 };
    meta_lock(meta);
    rc = resolve_existing(meta, dir, name, &from, &source);
    if (rc == 0)
        rc = resolve(meta, new_dir, new_name, &to, &target);
    if (rc == 0)
        rc = check_rename(meta, &from, &source.attr, &to, &target.attr, mode);
    if (rc == 0 && from.ino != to.ino)
        rc = db_quota_check_rename(meta, &from, &source, &to, &target, mode);
    if (rc == 0)
        rc = check_room_to_remove(meta, &from);
    if (rc == 0 && caller)
        rc = check_whiteout(meta, dir, mode);
    if (rc != 0 || from.ino == to.ino || meta->db.failure)
        return db_leave(meta, rc);
    move(meta, &from, &to, mode, now, replaced);
    if (caller)
        create(meta, &from, NULL, now,
               &(struct inode){ .mode = S_IFCHR, .uid = caller->uid, .gid = caller->gid });
    return db_leave(meta, 0);
}

int meta_rename(struct meta *meta, uint64_t dir, const char *name, uint64_t new_dir,
                const char *new_name, enum rename_mode mode, struct timespec now,
                struct inode *replaced)
{
    return meta_rename_whiteout(meta, NULL, dir, name, new_dir, new_name, mode, now, replaced);
}

int meta_readdir(struct meta *meta, uint64_t dir, uint64_t after_cookie, meta_entry_fn *visit,
                 void *context)
{
    struct inode_row row;
    struct db_rows rows;
    int rc;

    meta_lock(meta);
    rc = view_directory(meta, dir, &row);
    if (rc == 0 && meta_is_read_only(dir))
        return db_leave(meta, db_snapshot_readdir(meta, &row, after_cookie, visit, context));
    /* An outer join, since a new inode may be only in the cache. */
    rows = db_query(&meta->db,
                    "SELECT " INODE_COLUMNS ", name, cookie FROM entry LEFT JOIN inode USING (ino) "
                    "WHERE dir = ? AND cookie > ? ORDER BY cookie",
                    INT(dir), INT(MIN(after_cookie, INT64_MAX)));
    while (rc == 0 && db_next(&rows)) {
        db_inode_read(meta, &rows, &row);
        if (row.attr.mode)
            rc = visit(context, db_text(&rows, 20), db_u64(&rows, 21), &row.attr);
        else
            db_damaged(&meta->db, "a name has no inode");
    }
    db_done(&rows);
    return db_leave(meta, rc);
}

static void reverse(uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count / 2; i++) {
        uint8_t byte = bytes[i];

        bytes[i] = bytes[count - 1 - i];
        bytes[count - 1 - i] = byte;
    }
}

/* Builds the path backwards. Returns false if it does not reach the root. */
static bool build_path(struct meta *meta, struct entry entry, struct buffer *path)
{
    const struct meta_totals *totals = &meta->counters.totals;

    path->size = 0;
    for (uint64_t depth = 0; depth <= totals->inodes + totals->old_rows; depth++) {
        size_t start = path->size;

        buffer_printf(path, "/%s", entry.name);
        reverse(path->data + start, path->size - start);
        if (entry.dir == META_ROOT) {
            reverse(path->data, path->size);
            return true;
        }
        if (!db_entry_of(meta, entry.dir, &entry))
            break;
    }
    return false;
}

int meta_paths(struct meta *meta, uint64_t ino, meta_path_fn *visit, void *context)
{
    struct buffer path = { 0 };
    struct inode_row row;
    struct db_rows rows;
    int rc;

    meta_lock(meta);
    rc = ino == META_ROOT ? visit(context, "/") : db_inode_view(meta, ino, &row);
    rows = entries_of(meta, ino);
    while (rc == 0 && db_next(&rows)) {
        struct entry entry;

        db_entry_from_row(&rows, &entry);
        if (build_path(meta, entry, &path))
            rc = visit(context, (const char *)path.data);
    }
    db_done(&rows);
    buffer_free(&path);
    return db_leave(meta, rc);
}
