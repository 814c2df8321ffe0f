/* A process's calls on its machine's disk. Paths are absolute, and the one user may do anything. */
#include <fcntl.h>
#include <unistd.h>

#include "tests/support/fake/machine.h"
#include "tests/support/fake/scheduler.h"
#include "util/mem.h"
#include "util/wire.h"

#define FIRST_FD (1 << 30) /* so that one which strays into a real system call fails there */
#define SYNC_MAX_US 8000

static int fail_with(int number)
{
    errno = number;
    return -1;
}

static struct disk *disk_of(struct os *os)
{
    return &process_of(os)->machine->disk;
}

static struct descriptor *descriptor_at(struct os *os, int fd)
{
    assert(fd >= FIRST_FD && process_of(os)->descriptors[fd - FIRST_FD].file);
    return &process_of(os)->descriptors[fd - FIRST_FD];
}

static struct disk_file *file_at(struct os *os, int fd)
{
    return descriptor_at(os, fd)->file;
}

static struct disk_file *find(struct os *os, const char *path)
{
    return disk_find(disk_of(os), path, strlen(path));
}

/* Other threads may run meanwhile, so it comes before anything is looked up. */
static bool may_change(struct os *os)
{
    scheduler_step();
    errno = EROFS;
    return !disk_of(os)->read_only;
}

static struct disk_file *create(struct os *os, const char *path, bool is_directory)
{
    const char *name = strrchr(path, '/') + 1;
    struct disk_file *dir = disk_find(disk_of(os), path, (size_t)(name - path));

    return dir ? disk_create(dir, name, is_directory) : NULL;
}

static int fake_open(struct os *os, const char *path, int flags)
{
    struct descriptor *descriptors = process_of(os)->descriptors;
    struct disk_file *file;
    int index = 0;

    if ((flags & O_ACCMODE) != O_RDONLY && !may_change(os))
        return -1;
    while (index < PROCESS_FILES_MAX && descriptors[index].file)
        index++;
    if (index == PROCESS_FILES_MAX)
        return fail_with(EMFILE);
    file = find(os, path);
    if (file && flags & O_EXCL)
        return fail_with(EEXIST);
    if (file && flags & O_DIRECTORY && !file->is_directory)
        return fail_with(ENOTDIR);
    if (file && (flags & O_TMPFILE) == O_TMPFILE)
        file = disk_create(NULL, "", false);
    else if (!file && flags & O_CREAT)
        file = create(os, path, false);
    if (!file)
        return -1;
    if (flags & O_TRUNC)
        disk_resize(disk_of(os), file, 0);
    file->opened++;
    descriptors[index] = (struct descriptor){ .file = file };
    return FIRST_FD + index;
}

static int fake_close(struct os *os, int fd)
{
    struct descriptor *descriptor = descriptor_at(os, fd);

    disk_close(disk_of(os), descriptor->file);
    *descriptor = (struct descriptor){ 0 };
    return 0;
}

static ssize_t fake_preadv(struct os *os, int fd, const struct iovec *parts, int count,
                           off_t offset)
{
    size_t at = (size_t)offset;

    for (int i = 0; i < count; i++)
        at += disk_read(file_at(os, fd), parts[i].iov_base, parts[i].iov_len, at);
    return (ssize_t)at - offset;
}

static ssize_t fake_pwritev(struct os *os, int fd, const struct iovec *parts, int count,
                            off_t offset)
{
    size_t at = (size_t)offset;

    if (!may_change(os))
        return -1;
    for (int i = 0; i < count; at += parts[i++].iov_len)
        if (!disk_write(disk_of(os), file_at(os, fd), parts[i].iov_base, parts[i].iov_len, at))
            return at > (size_t)offset ? (ssize_t)at - offset : fail_with(ENOSPC);
    return (ssize_t)at - offset;
}

/* What is written while it is under way is not covered. */
static int fake_fsync(struct os *os, int fd)
{
    if (!may_change(os))
        return -1;
    disk_sync(disk_of(os), file_at(os, fd));
    scheduler_sleep_us((int64_t)rng_below(scheduler_rng(), SYNC_MAX_US));
    return 0;
}

static int fake_ftruncate(struct os *os, int fd, off_t bytes)
{
    if (!may_change(os))
        return -1;
    return disk_resize(disk_of(os), file_at(os, fd), (size_t)bytes) ? 0 : fail_with(ENOSPC);
}

static int fake_fallocate(struct os *os, int fd, off_t bytes)
{
    struct disk_file *file = file_at(os, fd);

    if (!may_change(os))
        return -1;
    return disk_resize(disk_of(os), file, MAX((size_t)bytes, file->now.size)) ? 0
                                                                              : fail_with(ENOSPC);
}

static int fake_fchmod(struct os *os, int fd, mode_t mode)
{
    (void)fd, (void)mode;
    return may_change(os) ? 0 : -1;
}

/* Always as with LOCK_EX | LOCK_NB. */
static int fake_flock(struct os *os, int fd, int operation)
{
    struct descriptor *own = descriptor_at(os, fd);

    (void)operation;
    LIST_FOR_EACH (link, &process_of(os)->machine->processes) {
        const struct descriptor *all = CONTAINER_OF(link, struct process, link)->descriptors;

        for (const struct descriptor *other = all; other < all + PROCESS_FILES_MAX; other++)
            if (other != own && other->file == own->file && other->locked)
                return fail_with(EWOULDBLOCK);
    }
    own->locked = true;
    return 0;
}

static int describe(const struct disk_file *file, struct stat *out)
{
    if (!file)
        return -1;
    *out = (struct stat){ .st_mode = file->is_directory ? S_IFDIR | 0700 : S_IFREG | 0600,
                          .st_size = (off_t)file->now.size };
    return 0;
}

static int fake_fstat(struct os *os, int fd, struct stat *out)
{
    return describe(file_at(os, fd), out);
}

static int fake_stat(struct os *os, const char *path, struct stat *out)
{
    return describe(find(os, path), out);
}

static int fake_statvfs(struct os *os, const char *path, struct statvfs *out)
{
    const struct disk *disk = disk_of(os);

    *out = (struct statvfs){ .f_bsize = DISK_BLOCK_BYTES,
                             .f_frsize = DISK_BLOCK_BYTES,
                             .f_blocks = disk->blocks,
                             .f_flag = disk->read_only ? ST_RDONLY : 0 };
    out->f_bfree = out->f_bavail = disk->blocks - MIN(disk->used_blocks, disk->blocks);
    return find(os, path) ? 0 : -1;
}

static int fake_access(struct os *os, const char *path, int mode)
{
    if (!find(os, path))
        return -1;
    return mode & W_OK && disk_of(os)->read_only ? fail_with(EROFS) : 0;
}

static int fake_mkdir(struct os *os, const char *path)
{
    bool writable = may_change(os);

    if (find(os, path))
        return fail_with(EEXIST);
    if (!writable)
        return fail_with(EROFS);
    return create(os, path, true) ? 0 : -1;
}

static int remove_name(struct os *os, const char *path, bool is_directory)
{
    struct disk_file *file = may_change(os) ? find(os, path) : NULL;

    if (!file)
        return -1;
    if (file->is_directory != is_directory)
        return fail_with(is_directory ? ENOTDIR : EISDIR);
    if (!list_is_empty(&file->children))
        return fail_with(ENOTEMPTY);
    disk_remove(disk_of(os), file);
    return 0;
}

static int fake_rmdir(struct os *os, const char *path)
{
    return remove_name(os, path, true);
}

static int fake_unlink(struct os *os, const char *path)
{
    return remove_name(os, path, false);
}

static char *fake_realpath(struct os *os, const char *path)
{
    return find(os, path) ? xstrdup(path) : NULL;
}

/* The names are copied first, since other threads may run during a visit. */
static int fake_list(struct os *os, const char *path, os_entry_fn *visit, void *context)
{
    struct disk_file *dir = find(os, path);
    struct buffer names = { 0 };

    if (!dir || !dir->is_directory)
        return dir ? fail_with(ENOTDIR) : -1;
    LIST_FOR_EACH (link, &dir->children)
        buffer_put(&names, DISK_FILE_OF(link)->name, strlen(DISK_FILE_OF(link)->name) + 1);
    for (size_t at = 0; at < names.size; at += strlen((char *)names.data + at) + 1)
        visit(context, (char *)names.data + at);
    buffer_free(&names);
    return 0;
}

void syscalls_attach(struct process *process)
{
    struct os *os = &process->os;

    os->open = fake_open;
    os->close = fake_close;
    os->preadv = fake_preadv;
    os->pwritev = fake_pwritev;
    os->fsync = os->fdatasync = fake_fsync;
    os->ftruncate = fake_ftruncate;
    os->fallocate = fake_fallocate;
    os->fchmod = fake_fchmod;
    os->flock = fake_flock;
    os->fstat = fake_fstat;
    os->stat = fake_stat;
    os->statvfs = fake_statvfs;
    os->access = fake_access;
    os->mkdir = fake_mkdir;
    os->rmdir = fake_rmdir;
    os->unlink = fake_unlink;
    os->realpath = fake_realpath;
    os->list = fake_list;
}

void syscalls_detach(struct process *process)
{
    for (int index = 0; index < PROCESS_FILES_MAX; index++)
        if (process->descriptors[index].file)
            fake_close(&process->os, FIRST_FD + index);
}
