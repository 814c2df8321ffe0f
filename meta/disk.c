#include "meta/disk.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "util/hash.h"
#include "util/local_disk.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/wire.h"

#define RESERVE_BYTES (8 * MIB)
#define CHECKED_BYTES (DB_PAGE_BYTES - DB_CHECKSUM_BYTES)
#define FRAME_HEADER_BYTES 24
#define SMALLEST_PAGE_BYTES 512

enum reserve_state {
    RESERVE_UNKNOWN,
    RESERVE_WHOLE,
    RESERVE_SPENT,
};

struct db_disk {
    struct os *os;
    sqlite3_vfs vfs;
    sqlite3_vfs *system;
    char name[32];
    char *dir, *path, *reserve_path;
    _Atomic enum reserve_state reserve;
    _Atomic uint64_t bad_reads;
};

enum file_kind {
    FILE_DATABASE,
    FILE_LOG,
    FILE_OTHER,
};

/* The system's own file follows it in memory. */
struct file {
    sqlite3_file base;
    struct db_disk *disk;
    enum file_kind kind;
    char *temporary_path;
};

static sqlite3_file *inner(sqlite3_file *base)
{
    return (sqlite3_file *)((struct file *)base + 1);
}

#define FORWARD(base, method, ...) inner(base)->pMethods->method(inner(base), ##__VA_ARGS__)

static uint64_t checksum(const struct file *file, const uint8_t *page, sqlite3_int64 offset)
{
    return hash64(page, CHECKED_BYTES,
                  (uint64_t)(file->kind == FILE_LOG ? offset : offset / DB_PAGE_BYTES + 1));
}

/* SQLite sums a frame of the WAL before we stamp its page, so it must always see zeros there. */
static bool verify(const struct file *file, uint8_t *page, sqlite3_int64 offset)
{
    bool sound = load_le64(page + CHECKED_BYTES) == checksum(file, page, offset);

    store_le64(page + CHECKED_BYTES, sound ? 0 : UINT64_MAX);
    return sound;
}

static int bad_page(const struct file *file)
{
    file->disk->bad_reads++;
    return DB_BAD_PAGE;
}

static int read_checked(sqlite3_file *base, void *out, int bytes, sqlite3_int64 offset)
{
    const struct file *file = (struct file *)base;
    int rc = FORWARD(base, xRead, out, bytes, offset);

    if (file->kind == FILE_OTHER || bytes < SMALLEST_PAGE_BYTES)
        return rc;
    if (rc == SQLITE_IOERR_SHORT_READ && offset > 0)
        return bad_page(file);
    if (rc != SQLITE_OK)
        return rc;
    /* Whole frames are read after a crash, when a torn one is just the end of the WAL. */
    if (file->kind == FILE_LOG && bytes == FRAME_HEADER_BYTES + DB_PAGE_BYTES) {
        verify(file, (uint8_t *)out + FRAME_HEADER_BYTES, offset + FRAME_HEADER_BYTES);
        return SQLITE_OK;
    }
    return bytes == DB_PAGE_BYTES && verify(file, out, offset) ? SQLITE_OK : bad_page(file);
}

/* Since version 3.45, SQLite reads a long value straight from the file, in parts of pages. Of the
 * first page it reads parts only to look at the header, and the whole afterwards. */
static int file_read(sqlite3_file *base, void *out, int bytes, sqlite3_int64 offset)
{
    sqlite3_int64 within = offset % DB_PAGE_BYTES;
    uint8_t page[DB_PAGE_BYTES];
    int rc;

    if (((struct file *)base)->kind != FILE_DATABASE || offset < DB_PAGE_BYTES ||
        bytes == DB_PAGE_BYTES || within + bytes > DB_PAGE_BYTES)
        return read_checked(base, out, bytes, offset);
    rc = read_checked(base, page, DB_PAGE_BYTES, offset - within);
    if (rc == SQLITE_OK)
        memcpy(out, page + within, (size_t)bytes);
    return rc;
}

/* Gives up a little at a time, so that other writers to the disk cannot take it all. */
static bool spend_reserve(struct db_disk *disk)
{
    int fd = os_open(disk->os, disk->reserve_path, O_RDWR | O_NOFOLLOW);
    struct stat status;
    bool spent;

    disk->reserve = RESERVE_SPENT;
    if (fd < 0)
        return false;
    spent = os_fstat(disk->os, fd, &status) == 0 && status.st_size > 0 &&
            os_ftruncate(disk->os, fd, MAX(status.st_size - (off_t)(256 * KIB), 0)) == 0;
    os_close(disk->os, fd);
    return spent;
}

static int file_write(sqlite3_file *base, const void *data, int bytes, sqlite3_int64 offset)
{
    const struct file *file = (struct file *)base;
    uint8_t page[DB_PAGE_BYTES];
    int rc;

    if (file->kind != FILE_OTHER && bytes == DB_PAGE_BYTES) {
        data = memcpy(page, data, CHECKED_BYTES);
        store_le64(page + CHECKED_BYTES, checksum(file, page, offset));
    }
    do
        rc = FORWARD(base, xWrite, data, bytes, offset);
    while (rc == SQLITE_FULL && file->kind != FILE_OTHER && spend_reserve(file->disk));
    return rc;
}

static int file_close(sqlite3_file *base)
{
    int rc = FORWARD(base, xClose);

    free(((struct file *)base)->temporary_path);
    return rc;
}

static int file_truncate(sqlite3_file *base, sqlite3_int64 bytes)
{
    return FORWARD(base, xTruncate, bytes);
}

static int file_sync(sqlite3_file *base, int flags)
{
    return FORWARD(base, xSync, flags);
}

static int file_size(sqlite3_file *base, sqlite3_int64 *bytes)
{
    return FORWARD(base, xFileSize, bytes);
}

static int file_lock(sqlite3_file *base, int level)
{
    return FORWARD(base, xLock, level);
}

static int file_unlock(sqlite3_file *base, int level)
{
    return FORWARD(base, xUnlock, level);
}

static int file_is_reserved(sqlite3_file *base, int *out)
{
    return FORWARD(base, xCheckReservedLock, out);
}

static int file_control(sqlite3_file *base, int operation, void *argument)
{
    return FORWARD(base, xFileControl, operation, argument);
}

static int file_sector_size(sqlite3_file *base)
{
    return FORWARD(base, xSectorSize);
}

/* Without this promise SQLite would split the write of a page around a sync. */
static int file_characteristics(sqlite3_file *base)
{
    return FORWARD(base, xDeviceCharacteristics) | SQLITE_IOCAP_POWERSAFE_OVERWRITE;
}

static int index_map(sqlite3_file *base, int region, int bytes, int extend, void volatile **out)
{
    return FORWARD(base, xShmMap, region, bytes, extend, out);
}

static int index_lock(sqlite3_file *base, int offset, int count, int flags)
{
    return FORWARD(base, xShmLock, offset, count, flags);
}

static void index_barrier(sqlite3_file *base)
{
    FORWARD(base, xShmBarrier);
}

static int index_unmap(sqlite3_file *base, int erase)
{
    return FORWARD(base, xShmUnmap, erase);
}

/* Version 2 has no mapped reads, which would pass the checksums by. */
static const sqlite3_io_methods methods = {
    .iVersion = 2,
    .xClose = file_close,
    .xRead = file_read,
    .xWrite = file_write,
    .xTruncate = file_truncate,
    .xSync = file_sync,
    .xFileSize = file_size,
    .xLock = file_lock,
    .xUnlock = file_unlock,
    .xCheckReservedLock = file_is_reserved,
    .xFileControl = file_control,
    .xSectorSize = file_sector_size,
    .xDeviceCharacteristics = file_characteristics,
    .xShmMap = index_map,
    .xShmLock = index_lock,
    .xShmBarrier = index_barrier,
    .xShmUnmap = index_unmap,
};

static int file_open(sqlite3_vfs *vfs, const char *path, sqlite3_file *base, int flags,
                     int *out_flags)
{
    struct db_disk *disk = CONTAINER_OF(vfs, struct db_disk, vfs);
    struct file *file = (struct file *)base;
    int rc;

    *file = (struct file){ .disk = disk, .kind = FILE_OTHER };
    if (!path) {
        struct id id = id_random(disk->os);

        /* SQLite's file names end in two NULs. */
        path = file->temporary_path = xasprintf("%s-%s%c", disk->path, id_hex(&id).text, '\0');
    } else if (flags & SQLITE_OPEN_MAIN_DB) {
        file->kind = FILE_DATABASE;
    } else if (flags & SQLITE_OPEN_WAL) {
        file->kind = FILE_LOG;
    }
    rc = disk->system->xOpen(disk->system, path, inner(base), flags, out_flags);
    if (rc == SQLITE_OK)
        base->pMethods = &methods;
    else
        free(file->temporary_path);
    return rc;
}

static uint64_t free_space(const struct db_disk *disk)
{
    struct statvfs space;

    if (os_statvfs(disk->os, disk->dir, &space) < 0 || space.f_blocks == 0)
        return UINT64_MAX / 2;
    return (uint64_t)space.f_bavail * space.f_frsize;
}

static void refill_reserve(struct db_disk *disk, uint64_t spare_bytes)
{
    int fd = os_open(disk->os, disk->reserve_path, O_RDWR | O_CREAT | O_NOFOLLOW);
    struct stat status;

    if (fd < 0)
        return;
    if (os_fstat(disk->os, fd, &status) == 0) {
        uint64_t bytes = MIN((uint64_t)status.st_size + spare_bytes, RESERVE_BYTES);

        if (os_fallocate(disk->os, fd, (off_t)bytes) == 0 && bytes == RESERVE_BYTES)
            disk->reserve = RESERVE_WHOLE;
    }
    os_close(disk->os, fd);
}

struct db_disk *db_disk_new(struct os *os, const char *dir)
{
    struct db_disk *disk = xcalloc(1, sizeof(*disk));
    char *absolute = os_realpath(os, dir);

    disk->os = os;
    disk->dir = absolute ? absolute : xstrdup(dir);
    disk->path = xasprintf("%s/" DB_FILE, disk->dir);
    disk->reserve_path = xasprintf("%s/meta.reserve", disk->dir);
    snprintf(disk->name, sizeof(disk->name), "liquidfs-%p", (void *)disk);

    disk->system = sqlite3_vfs_find(os->sqlite_vfs);
    disk->vfs = *disk->system;
    disk->vfs.zName = disk->name;
    disk->vfs.szOsFile += (int)sizeof(struct file);
    disk->vfs.xOpen = file_open;
    sqlite3_vfs_register(&disk->vfs, false);
    return disk;
}

void db_disk_free(struct db_disk *disk)
{
    /* The WAL has just gone, and the next opening will want its space again. */
    if (db_disk_is_tight(disk))
        refill_reserve(disk, free_space(disk));
    sqlite3_vfs_unregister(&disk->vfs);
    free(disk->dir);
    free(disk->path);
    free(disk->reserve_path);
    free(disk);
}

const char *db_disk_vfs(const struct db_disk *disk)
{
    return disk->name;
}

const char *db_disk_path(const struct db_disk *disk)
{
    return disk->path;
}

uint64_t db_disk_bad_reads(const struct db_disk *disk)
{
    return disk->bad_reads;
}

bool db_disk_is_tight(const struct db_disk *disk)
{
    return disk->reserve == RESERVE_SPENT;
}

bool db_disk_has_room(struct db_disk *disk, uint64_t bytes)
{
    uint64_t free_bytes = free_space(disk);

    if (free_bytes < bytes)
        return false;
    if (disk->reserve != RESERVE_WHOLE)
        refill_reserve(disk, free_bytes - bytes);
    return disk->reserve == RESERVE_WHOLE;
}

/* Only the reserve may be opened: closing the database would drop our lock on it. */
int db_disk_check(const struct db_disk *disk, uint64_t bytes, struct error *err)
{
    char *wal = xasprintf("%s-wal", disk->path);
    int rc = local_disk_check_file(disk->os, disk->reserve_path, err);

    if (rc == 0)
        rc = local_disk_check(disk->os, disk->dir, bytes, err);
    if (rc == 0 && os_access(disk->os, disk->path, W_OK) < 0)
        rc = local_disk_error(err, errno, "write to", disk->path);
    if (rc == 0 && os_access(disk->os, wal, R_OK | W_OK) < 0 && errno != ENOENT)
        rc = local_disk_error(err, errno, "write to", wal);
    free(wal);
    return rc;
}

void db_disk_erase(struct db_disk *disk)
{
    static const char *const suffixes[] = { "-wal", "-journal", "" };

    for (size_t i = 0; i < ARRAY_COUNT(suffixes); i++) {
        char *path = xasprintf("%s%s", disk->path, suffixes[i]);

        os_unlink(disk->os, path);
        free(path);
    }
    os_unlink(disk->os, disk->reserve_path);
    disk->reserve = RESERVE_UNKNOWN;
}
