/* A machine's disk as SQLite sees it. One connection writes a database, and others of the same
 * process may read it. */
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <unistd.h>

#include "tests/support/fake/machine.h"
#include "util/file.h"
#include "util/mem.h"

#define INDEX_REGIONS_MAX 64

/* What the connections to one file share: their locks, and the write-ahead log's index. */
struct shared_file {
    struct list link;
    char *path;
    unsigned users, readers;
    void *regions[INDEX_REGIONS_MAX];
    int index_holders[SQLITE_SHM_NLOCK]; /* -1 for one exclusive holder */
};

struct vfs_file {
    sqlite3_file base;
    struct os *os;
    struct shared_file *shared;
    int fd, lock_level;
    unsigned index_locks; /* a bit for each that it holds */
    bool name_is_synced;
};

#define FILE_OF(base) ((struct vfs_file *)(base))

static struct shared_file *share(struct process *process, const char *path)
{
    struct shared_file *shared;

    LIST_FOR_EACH (link, &process->databases) {
        shared = CONTAINER_OF(link, struct shared_file, link);
        if (strcmp(shared->path, path) == 0)
            return shared;
    }
    shared = xcalloc(1, sizeof(*shared));
    shared->path = xstrdup(path);
    list_append(&process->databases, &shared->link);
    return shared;
}

static int file_unlock(sqlite3_file *base, int level)
{
    struct vfs_file *file = FILE_OF(base);

    file->shared->readers -= file->lock_level > SQLITE_LOCK_NONE && level == SQLITE_LOCK_NONE;
    file->lock_level = MIN(file->lock_level, level);
    return SQLITE_OK;
}

static int file_lock(sqlite3_file *base, int level)
{
    struct vfs_file *file = FILE_OF(base);

    if (level == SQLITE_LOCK_EXCLUSIVE && file->shared->readers > 1)
        return SQLITE_BUSY;
    file->shared->readers += file->lock_level == SQLITE_LOCK_NONE;
    file->lock_level = MAX(file->lock_level, level);
    return SQLITE_OK;
}

static int file_is_reserved(sqlite3_file *base, int *out)
{
    *out = FILE_OF(base)->lock_level >= SQLITE_LOCK_RESERVED;
    return SQLITE_OK;
}

static int file_close(sqlite3_file *base)
{
    struct shared_file *shared = FILE_OF(base)->shared;

    file_unlock(base, SQLITE_LOCK_NONE);
    os_close(FILE_OF(base)->os, FILE_OF(base)->fd);
    if (--shared->users > 0)
        return SQLITE_OK;
    for (size_t i = 0; i < INDEX_REGIONS_MAX; i++)
        free(shared->regions[i]);
    list_remove(&shared->link);
    free(shared->path);
    free(shared);
    return SQLITE_OK;
}

static int file_pread(sqlite3_file *base, void *out, int bytes, sqlite3_int64 offset)
{
    struct iovec part = { out, (size_t)bytes };
    ssize_t got = os_preadv(FILE_OF(base)->os, FILE_OF(base)->fd, &part, 1, offset);

    if (got < 0)
        return SQLITE_IOERR_READ;
    memset((uint8_t *)out + got, 0, (size_t)(bytes - got));
    return got == bytes ? SQLITE_OK : SQLITE_IOERR_SHORT_READ;
}

static int file_pwrite(sqlite3_file *base, const void *data, int bytes, sqlite3_int64 offset)
{
    struct vfs_file *file = FILE_OF(base);
    int rc = pwrite_full(file->os, file->fd, data, (size_t)bytes, (uint64_t)offset);

    return rc == 0 ? SQLITE_OK : rc == -ENOSPC ? SQLITE_FULL : SQLITE_IOERR_WRITE;
}

static int file_truncate(sqlite3_file *base, sqlite3_int64 bytes)
{
    return os_ftruncate(FILE_OF(base)->os, FILE_OF(base)->fd, bytes) < 0 ? SQLITE_IOERR_TRUNCATE
                                                                         : SQLITE_OK;
}

static bool sync_parent(struct os *os, const char *path)
{
    char *copy = xstrdup(path);
    int rc = file_sync_dir(os, dirname(copy), NULL);

    free(copy);
    return rc == 0;
}

/* Like SQLite's own, the first sync of a new log or journal covers its name too. */
static int file_sync(sqlite3_file *base, int flags)
{
    struct vfs_file *file = FILE_OF(base);

    (void)flags;
    if (!file->name_is_synced)
        file->name_is_synced = sync_parent(file->os, file->shared->path);
    return os_fdatasync(file->os, file->fd) < 0 ? SQLITE_IOERR_FSYNC : SQLITE_OK;
}

static int file_size(sqlite3_file *base, sqlite3_int64 *bytes)
{
    struct stat status;

    if (os_fstat(FILE_OF(base)->os, FILE_OF(base)->fd, &status) < 0)
        return SQLITE_IOERR_FSTAT;
    *bytes = status.st_size;
    return SQLITE_OK;
}

static int file_control(sqlite3_file *base, int operation, void *argument)
{
    (void)base, (void)operation, (void)argument;
    return SQLITE_NOTFOUND;
}

static int file_sector_size(sqlite3_file *base)
{
    (void)base;
    return 4096;
}

static int file_characteristics(sqlite3_file *base)
{
    (void)base;
    return SQLITE_IOCAP_POWERSAFE_OVERWRITE;
}

static int index_map(sqlite3_file *base, int region, int bytes, int extend, void volatile **out)
{
    void **regions = FILE_OF(base)->shared->regions;

    assert(region < INDEX_REGIONS_MAX);
    if (!regions[region] && extend)
        regions[region] = xcalloc(1, (size_t)bytes);
    *out = regions[region];
    return SQLITE_OK;
}

static int index_lock(sqlite3_file *base, int offset, int count, int flags)
{
    struct vfs_file *file = FILE_OF(base);
    int *holders = file->shared->index_holders;

    for (int i = offset; flags & SQLITE_SHM_LOCK && i < offset + count; i++)
        if (!(file->index_locks & 1U << i) &&
            (flags & SQLITE_SHM_EXCLUSIVE ? holders[i] != 0 : holders[i] < 0))
            return SQLITE_BUSY;
    for (int i = offset; i < offset + count; i++) {
        if (!(file->index_locks & 1U << i) == !(flags & SQLITE_SHM_LOCK))
            continue;
        file->index_locks ^= 1U << i;
        if (flags & SQLITE_SHM_UNLOCK)
            holders[i] = MAX(holders[i] - 1, 0);
        else
            holders[i] = flags & SQLITE_SHM_EXCLUSIVE ? -1 : holders[i] + 1;
    }
    return SQLITE_OK;
}

static void index_barrier(sqlite3_file *base)
{
    (void)base;
}

static int index_unmap(sqlite3_file *base, int erase)
{
    (void)erase;
    return index_lock(base, 0, SQLITE_SHM_NLOCK, SQLITE_SHM_UNLOCK);
}

static const sqlite3_io_methods methods = {
    .iVersion = 2,
    .xClose = file_close,
    .xRead = file_pread,
    .xWrite = file_pwrite,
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

static int vfs_open(sqlite3_vfs *vfs, const char *path, sqlite3_file *base, int flags,
                    int *out_flags)
{
    struct os *os = vfs->pAppData;
    int fd = os_open(os, path, O_RDWR | (flags & SQLITE_OPEN_CREATE ? O_CREAT : 0));

    *FILE_OF(base) = (struct vfs_file){ .os = os, .fd = fd };
    if (fd < 0)
        return SQLITE_CANTOPEN;
    if (flags & SQLITE_OPEN_DELETEONCLOSE)
        os_unlink(os, path);
    FILE_OF(base)->name_is_synced = flags & SQLITE_OPEN_MAIN_DB;
    FILE_OF(base)->shared = share(process_of(os), path);
    FILE_OF(base)->shared->users++;
    base->pMethods = &methods;
    if (out_flags)
        *out_flags = flags;
    return SQLITE_OK;
}

static int vfs_delete(sqlite3_vfs *vfs, const char *path, int sync_directory)
{
    struct os *os = vfs->pAppData;

    if (os_unlink(os, path) < 0)
        return errno == ENOENT ? SQLITE_IOERR_DELETE_NOENT : SQLITE_IOERR_DELETE;
    return !sync_directory || sync_parent(os, path) ? SQLITE_OK : SQLITE_IOERR_DIR_FSYNC;
}

static int vfs_access(sqlite3_vfs *vfs, const char *path, int flags, int *out)
{
    struct os *os = vfs->pAppData;
    struct stat status;

    *out = os_stat(os, path, &status) == 0 && (flags != SQLITE_ACCESS_EXISTS || status.st_size > 0);
    return SQLITE_OK;
}

static int vfs_full_path(sqlite3_vfs *vfs, const char *path, int capacity, char *out)
{
    (void)vfs;
    snprintf(out, (size_t)capacity, "%s", path);
    return SQLITE_OK;
}

static int vfs_sleep(sqlite3_vfs *vfs, int us)
{
    struct os *os = vfs->pAppData;

    os_sleep_us(os, us);
    return us;
}

/* SQLite's own clock and randomness stay: no query depends on them. */
void vfs_attach(struct process *process)
{
    sqlite3_vfs *vfs = &process->vfs;

    list_init(&process->databases);
    snprintf(process->vfs_name, sizeof(process->vfs_name), "fake-%p", (void *)process);
    *vfs = *sqlite3_vfs_find(NULL);
    vfs->zName = process->os.sqlite_vfs = process->vfs_name;
    vfs->szOsFile = sizeof(struct vfs_file);
    vfs->pAppData = &process->os;
    vfs->xOpen = vfs_open;
    vfs->xDelete = vfs_delete;
    vfs->xAccess = vfs_access;
    vfs->xFullPathname = vfs_full_path;
    vfs->xSleep = vfs_sleep;
    sqlite3_vfs_register(vfs, false);
}

void vfs_detach(struct process *process)
{
    sqlite3_vfs_unregister(&process->vfs);
}
