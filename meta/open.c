/* Opening and flushing. The writer is always inside a transaction. */
#include <fcntl.h>
#include <unistd.h>

#include "meta/quotas/accounts.h"
#include "util/file.h"
#include "util/local_disk.h"
#include "util/log.h"
#include "util/os.h"

/* SQLite's write-ahead log (WAL) is emptied at this length, so what it adds fits the reserve. */
#define WAL_MAX_FRAMES 2000

/* SQLite accepts this only before its first use in the process. */
__attribute__((constructor)) static void configure_library(void)
{
    /* Counting its memory costs SQLite a global lock for each allocation. */
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
}

static struct meta *meta_new(struct os *os, const char *dir)
{
    struct meta *meta = xcalloc(1, sizeof(*meta));

    meta->os = os;
    mutex_init_recursive(&meta->mutex, os, RANK_META);
    meta->disk = db_disk_new(os, dir);
    meta->inodes = db_inodes_new();
    meta->accounts = db_accounts_new();
    list_init(&meta->listings);
    meta->snapshots_changed = os_wall(os);
    return meta;
}

void meta_close(struct meta *meta)
{
    if (!meta)
        return;
    db_close(&meta->db);
    db_disk_free(meta->disk);
    mutex_destroy(&meta->mutex);
    free(meta->inodes);
    db_accounts_free(meta->accounts);
    free(meta);
}

static int note_wal_size(void *context, sqlite3 *handle, const char *name, int frames)
{
    (void)handle;
    (void)name;
    ((struct meta *)context)->wal_frames = frames;
    return SQLITE_OK;
}

static void start_writing(struct meta *meta)
{
    char *pragmas =
        xasprintf("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                  "PRAGMA secure_delete = OFF; PRAGMA cache_size = %d;"
                  "PRAGMA journal_size_limit = %d; BEGIN",
                  (int)(CACHE_BYTES / DB_PAGE_BYTES), 2 * WAL_MAX_FRAMES * DB_PAGE_BYTES);

    db_script(&meta->db, pragmas);
    free(pragmas);
    if (!meta->db.failure)
        sqlite3_wal_hook(meta->db.handle, note_wal_size, meta);
}

static int fill_new(struct meta *meta, struct error *err)
{
    struct timespec now = os_wall(meta->os);
    struct inode_row root = {
        .attr = { .ino = META_ROOT,
                  .mode = S_IFDIR | 0755,
                  .uid = geteuid(),
                  .gid = getegid(),
                  .parent = META_ROOT,
                  .atime = now,
                  .mtime = now,
                  .ctime = now,
                  .btime = now },
        .names = 1,
    };
    int reserved_bytes = DB_CHECKSUM_BYTES;

    db_open(&meta->db, meta->disk, DB_WRITER);
    db_script(&meta->db, "PRAGMA page_size = 4096");
    if (!meta->db.failure)
        sqlite3_file_control(meta->db.handle, "main", SQLITE_FCNTL_RESERVE_BYTES, &reserved_bytes);
    start_writing(meta);
    db_schema_create(meta);
    db_inode_add(meta, &root, NULL);
    db_disk_has_room(meta->disk, ROOM_BASE_BYTES);
    return meta_flush(meta, err);
}

int meta_create(struct os *os, const char *dir, const struct id *volume, struct meta **out,
                struct error *err)
{
    struct meta *meta = meta_new(os, dir);
    const char *path = db_disk_path(meta->disk);
    int fd = os_open(os, path, O_WRONLY | O_CREAT | O_EXCL);
    int rc;

    if (fd < 0) {
        rc = local_disk_error(err, errno, "create", path);
        meta_close(meta);
        return rc;
    }
    os_close(os, fd);
    meta->volume = *volume;
    rc = fill_new(meta, err);
    if (rc == 0)
        rc = file_sync_dir(os, dir, err);
    if (rc < 0) {
        db_close(&meta->db);
        db_disk_erase(meta->disk);
        meta_close(meta);
        return rc;
    }
    *out = meta;
    return 0;
}

static bool wal_exists(const struct meta *meta)
{
    char *path = xasprintf("%s-wal", db_disk_path(meta->disk));
    bool exists = os_access(meta->os, path, F_OK) == 0;

    free(path);
    return exists;
}

static int load(struct meta *meta, struct error *err)
{
    bool keep_wal = meta->scratch && wal_exists(meta);
    struct db_rows rows;
    size_t format;
    int rc;

    db_open(&meta->db, meta->disk, DB_WRITER);
    if (meta->db.failure)
        return db_explain(&meta->db, err);
    sqlite3_db_config(meta->db.handle, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, keep_wal, NULL);
    rc = db_schema_check(meta, &format, err);
    if (rc < 0)
        return rc;
    start_writing(meta);
    meta->migrated = db_schema_migrate(meta, format);
    rows = db_query(&meta->db, "SELECT id FROM volume");
    if (db_next(&rows))
        db_copy(&rows, 0, meta->volume.bytes, ID_BYTES);
    db_done(&rows);
    db_counters_load(&meta->db, &meta->counters);
    meta->stored_counters = meta->counters;
    db_run(&meta->db, "UPDATE garbage SET uploading = 0, era = ? WHERE uploading = 1",
           INT(meta->counters.era));
    meta->db.wrote = false;
    if (meta->db.failure)
        return db_explain(&meta->db, err);
    rc = meta_features(meta, &(struct features){ 0 }, err);
    /* A view sees only what was flushed, and needs the new tables. */
    return rc == 0 && meta->migrated ? meta_flush(meta, err) : rc;
}

/* The mount point of a disk that is not mounted looks like this, and a recovery into it would make
 * the real state directory stale. */
static int explain_absence(const char *dir, struct error *err)
{
    return error_set(err, -ENOENT,
                     "%s is not a liquidfs volume, and none is mounted on it: it has no " DB_FILE
                     ". Check the path, and that its disk is mounted. If the database is gone for "
                     "good, see 'man liquidfs-disasters'",
                     dir);
}

int meta_open(struct os *os, const char *dir, bool scratch, struct meta **out, struct error *err)
{
    struct meta *meta = meta_new(os, dir);
    const char *path = db_disk_path(meta->disk);
    int rc;

    meta->scratch = scratch;
    if (os_access(os, path, scratch ? R_OK : R_OK | W_OK) == 0)
        rc = load(meta, err);
    else if (errno == ENOENT || errno == ENOTDIR)
        rc = explain_absence(dir, err);
    else
        rc = local_disk_error(err, errno, "open", path);
    if (rc < 0)
        meta_close(meta);
    else
        *out = meta;
    return rc;
}

const struct id *meta_volume_id(const struct meta *meta)
{
    return &meta->volume;
}

void db_write_back(struct meta *meta)
{
    db_usage_apply_pending(meta);
    db_inodes_write_back(meta);
    db_accounts_write_back(meta);
}

struct counters db_savepoint_begin(struct meta *meta)
{
    db_write_back(meta);
    db_script(&meta->db, "SAVEPOINT undo");
    return meta->counters;
}

void db_savepoint_end(struct meta *meta, const struct counters *before, bool keep)
{
    if (!keep) {
        db_script(&meta->db, "ROLLBACK TO undo");
        db_inodes_forget(meta);
        meta->pending = (struct reference_change){ 0 };
        meta->counters = *before;
    }
    if (keep)
        db_accounts_write_back(meta);
    db_accounts_forget(meta);
    db_script(&meta->db, "RELEASE undo");
}

/* If it fails, or a view holds it up, it is tried again at the next flush. */
static void checkpoint_wal(struct meta *meta)
{
    int code =
        sqlite3_wal_checkpoint_v2(meta->db.handle, "main", SQLITE_CHECKPOINT_PASSIVE, NULL, NULL);

    if (code != SQLITE_OK)
        log_warning("cannot fold the write-ahead log into %s: %s; check its disk and run "
                    "'liquidctl sync TARGET'",
                    db_disk_path(meta->disk), sqlite3_errstr(code));
}

static void flush(struct meta *meta)
{
    db_write_back(meta);
    db_counters_store(meta);
    db_run(&meta->db, "COMMIT");
    if (!meta->db.failure && (meta->wal_frames >= WAL_MAX_FRAMES || db_disk_is_tight(meta->disk)))
        checkpoint_wal(meta);
    db_run(&meta->db, "BEGIN");
    if (!meta->db.failure) {
        meta->db.wrote = false;
        meta->unflushed = 0;
    }
}

int meta_flush(struct meta *meta, struct error *err)
{
    meta_lock(meta);
    if (!meta->scratch && !meta->replaying)
        flush(meta);
    return meta_explain(meta, db_leave(meta, 0), err);
}

uint64_t meta_unflushed(struct meta *meta)
{
    uint64_t count;

    meta_lock(meta);
    count = meta->unflushed;
    meta_unlock(meta);
    return count;
}

int meta_check_disk(const struct meta *meta, uint64_t bytes, struct error *err)
{
    return db_disk_check(meta->disk, bytes, err);
}

int meta_totals(struct meta *meta, struct meta_totals *out)
{
    meta_lock(meta);
    db_usage_apply_pending(meta);
    *out = meta->counters.totals;
    return db_leave(meta, 0);
}
