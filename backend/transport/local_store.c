#include "backend/transport/local_store.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "backend/transport/protocol.h"
#include "util/file.h"
#include "util/hash.h"
#include "util/mem.h"
#include "util/os.h"

#define WRITEBACK_BYTES MIB
#define UNCACHED_BYTES (256 * KIB)
#define OPEN_DIRECTORY (O_RDONLY | O_DIRECTORY | O_CLOEXEC)

static int last_error(void)
{
    bool wrong_kind = errno == ENOTDIR || errno == EISDIR || errno == ELOOP || errno == ENXIO;

    return wrong_kind ? -ENOENT : error_code(-errno);
}

static bool is_confined(const char *path)
{
    size_t length = strlen(path);

    return length > 0 && path[0] != '.' && path[0] != '/' && path[length - 1] != '/' &&
           !strstr(path, "/.") && !strstr(path, "//");
}

/* What openat2() does, one directory at a time. */
static int open_by_steps(int from, const char *path, int flags)
{
    char *steps = xstrdup(path), *rest = steps;
    int fd = from;

    while (fd >= 0 && rest) {
        const char *step = strsep(&rest, "/");
        int next = openat(fd, step, (rest ? OPEN_DIRECTORY : flags) | O_NOFOLLOW);

        next = next < 0 ? last_error() : next;
        if (fd != from)
            close(fd);
        fd = next;
    }
    free(steps);
    return fd;
}

/* Older kernels lack openat2(), and some sandboxes forbid it. */
static int open_below(const char *root, const char *path, int flags)
{
    struct open_how how = { .flags = (unsigned)flags | O_CLOEXEC, .resolve = RESOLVE_NO_SYMLINKS };
    int fd, from;

    if (!is_confined(path))
        return -EINVAL;
    from = open(root, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (from < 0)
        return last_error();
    fd = (int)syscall(SYS_openat2, from, path, &how, sizeof(how));
    if (fd < 0)
        fd = errno == ENOSYS || errno == EPERM ? open_by_steps(from, path, (int)how.flags)
                                               : last_error();
    close(from);
    return fd;
}

/* For "" too. */
static int open_directory(const char *root, const char *path)
{
    int fd;

    if (path[0])
        return open_below(root, path, OPEN_DIRECTORY);
    fd = open(root, OPEN_DIRECTORY);
    return fd < 0 ? last_error() : fd;
}

int local_store_open_parent(const char *root, const char *path, const char **name)
{
    const char *slash = strrchr(path, '/');
    char *above;
    int fd;

    *name = slash ? slash + 1 : path;
    if (!is_confined(path))
        return -EINVAL;
    above = xasprintf("%.*s", slash ? (int)(slash - path) : 0, path);
    fd = open_directory(root, above);
    free(above);
    return fd;
}

/* The same, but for "" it is the directory that holds `root`. */
static int open_parent_or_above(const char *root, const char *path, const char **name)
{
    const char *slash = strrchr(root, '/');
    char *above;
    int fd;

    if (path[0] != '\0' || !slash)
        return local_store_open_parent(root, path, name);
    *name = slash + 1;
    above = xasprintf("%.*s/", (int)(slash - root), root);
    fd = open_directory(above, "");
    free(above);
    return fd;
}

int local_store_open(const char *root, const char *path, int *fd, uint64_t *size)
{
    struct stat status;
    int rc = 0;

    /* O_NONBLOCK, because opening a FIFO would wait for a writer. */
    int file = path[0] ? open_below(root, path, O_RDONLY | O_NONBLOCK | O_NOCTTY) : -ENOENT;

    if (file < 0)
        return file;
    if (fstat(file, &status) < 0)
        rc = last_error();
    else if (!S_ISREG(status.st_mode))
        rc = -ENOENT;
    if (rc < 0) {
        close(file);
        return rc;
    }
    *fd = file;
    *size = (uint64_t)status.st_size;
    return 0;
}

/* Some network filesystems refuse, because their servers have changed the directory by now. */
static int sync_directory(int fd)
{
    return fsync(fd) < 0 && errno != EINVAL && errno != ENOTSUP ? last_error() : 0;
}

static int sync_at(int parent, const char *name)
{
    int rc, fd = openat(parent, name, OPEN_DIRECTORY | O_NOFOLLOW);

    if (fd < 0)
        return last_error();
    rc = sync_directory(fd);
    close(fd);
    return rc;
}

int local_store_make_directory(const char *root, const char *path)
{
    const char *name;
    int rc, parent = open_parent_or_above(root, path, &name);

    if (parent < 0)
        return parent;
    rc = mkdirat(parent, name, 0777) < 0 ? last_error() : sync_at(parent, name);
    if (rc == 0)
        rc = sync_directory(parent);
    close(parent);
    return rc;
}

/* Not synced: a file that comes back after a power cut is garbage again, and no more. */
int local_store_remove(const char *root, const char *path, bool is_directory)
{
    const char *name;
    int rc, parent = open_parent_or_above(root, path, &name);

    if (parent < 0)
        return parent;
    rc = unlinkat(parent, name, is_directory || !path[0] ? AT_REMOVEDIR : 0) < 0 ? last_error() : 0;
    close(parent);
    return rc;
}

static void name_temp_file(struct temp_file *temp)
{
    struct id id = id_random(&system_os);

    snprintf(temp->name, sizeof(temp->name), DRAFT_PREFIX "%s", id_hex(&id).text);
}

/* A file without a name leaves nothing after a crash, but is given one through /proc. */
static int open_temp_file(int parent, struct temp_file *temp)
{
    static atomic_bool has_proc;
    int fd;

    if (!atomic_load(&has_proc))
        atomic_store(&has_proc, access("/proc/self/fd", X_OK) == 0);
    if (atomic_load(&has_proc)) {
        fd = openat(parent, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0666);
        if (fd >= 0 || (errno != EOPNOTSUPP && errno != EISDIR))
            return fd;
    }
    name_temp_file(temp);
    return openat(parent, temp->name, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, 0666);
}

int temp_file_create(const char *root, const char *path, struct temp_file *temp)
{
    const char *name;
    int rc = 0, parent = local_store_open_parent(root, path, &name);

    *temp = (struct temp_file){ 0 };
    if (parent < 0)
        return parent;
    temp->fd = open_temp_file(parent, temp);
    if (temp->fd < 0) {
        rc = last_error();
    } else {
        temp->open = true;
        temp->root = xstrdup(root);
        temp->path = xstrdup(path);
    }
    close(parent);
    return rc;
}

int temp_file_append(struct temp_file *temp, const void *data, size_t bytes)
{
    int rc = pwrite_full(&system_os, temp->fd, data, bytes, temp->size);
    uint64_t whole;

    temp->size += bytes;
    whole = temp->size - temp->size % WRITEBACK_BYTES;
    if (rc == 0 && whole > temp->flushed_bytes) {
        /* The disk works while the rest arrives. Its errors show in the sync. */
        sync_file_range(temp->fd, (off_t)temp->flushed_bytes, (off_t)(whole - temp->flushed_bytes),
                        SYNC_FILE_RANGE_WRITE);
        temp->flushed_bytes = whole;
    }
    return rc;
}

int temp_file_place(struct temp_file *temp, int parent, const char *name)
{
    if (!temp->name[0]) {
        char self[32];

        snprintf(self, sizeof(self), "/proc/self/fd/%d", temp->fd);
        if (linkat(AT_FDCWD, self, parent, name, AT_SYMLINK_FOLLOW) == 0)
            return 0;
        if (errno != EEXIST)
            return last_error();
        /* Only a rename replaces a file in one step. The old one must not go before the disk
         * knows that the new one has a link. */
        name_temp_file(temp);
        if (linkat(AT_FDCWD, self, parent, temp->name, AT_SYMLINK_FOLLOW) < 0 ||
            fsync(temp->fd) < 0)
            return last_error();
    }
    if (renameat(parent, temp->name, parent, name) < 0)
        return last_error();
    temp->name[0] = '\0';
    return 0;
}

int temp_file_sync_name(struct temp_file *temp, int parent)
{
    /* The file again, for its link count: without a journal the directory's sync omits that. */
    int rc = fsync(temp->fd) < 0 ? last_error() : sync_directory(parent);

    /* A large fragment is seldom read soon, and its pages serve the next upload better. */
    if (temp->size >= UNCACHED_BYTES)
        posix_fadvise(temp->fd, 0, 0, POSIX_FADV_DONTNEED);
    return rc;
}

int temp_file_commit(struct temp_file *temp)
{
    const char *name;
    int rc, parent;

    if (fdatasync(temp->fd) < 0)
        return last_error();
    parent = local_store_open_parent(temp->root, temp->path, &name);
    if (parent < 0)
        return parent;
    rc = temp_file_place(temp, parent, name);
    if (rc == 0)
        rc = temp_file_sync_name(temp, parent);
    close(parent);
    return rc;
}

void temp_file_close(struct temp_file *temp)
{
    const char *name;
    int parent;

    if (!temp->open)
        return;
    close(temp->fd);
    if (temp->name[0] && (parent = local_store_open_parent(temp->root, temp->path, &name)) >= 0) {
        unlinkat(parent, temp->name, 0);
        close(parent);
    }
    free(temp->root);
    free(temp->path);
    *temp = (struct temp_file){ 0 };
}

static uint64_t kernel_id;

/* Device numbers mean something only within one running kernel. */
static void identify_kernel(void)
{
    struct buffer text = { 0 };

    if (file_read("/proc/sys/kernel/random/boot_id", KIB, &text, NULL) == 0 && text.size > 0)
        kernel_id = hash64(text.data, text.size, 0);
    else
        os_random(&system_os, &kernel_id, sizeof(kernel_id));
    buffer_free(&text);
}

static uint64_t disk_number(dev_t device)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, identify_kernel);
    return hash64(&device, sizeof(device), kernel_id) >> 1 | 1;
}

uint64_t transport_disk_of(int fd)
{
    struct stat status;

    return fstat(fd, &status) < 0 ? 0 : disk_number(status.st_dev);
}

/* When ext4 stops writing after an error, recent kernels leave its mount read-write. Opening any
 * file for writing tells, and changes nothing there; elsewhere it may copy the file. */
static bool has_stopped_writing(int directory)
{
    const struct dirent *entry;
    struct statfs filesystem;
    bool stopped = false;
    DIR *listing;
    int fd;

    if (fstatfs(directory, &filesystem) < 0 || filesystem.f_type != EXT4_SUPER_MAGIC)
        return false;
    fd = openat(directory, ".", OPEN_DIRECTORY);
    listing = fd < 0 ? NULL : fdopendir(fd);
    if (!listing) {
        if (fd >= 0)
            close(fd);
        return false;
    }
    while ((entry = readdir(listing)) && entry->d_type != DT_REG)
        continue;
    if (entry) {
        fd = openat(directory, entry->d_name, O_WRONLY | O_NONBLOCK | O_NOFOLLOW | O_CLOEXEC);
        stopped = fd < 0 && errno == EROFS;
        if (fd >= 0)
            close(fd);
    }
    closedir(listing);
    return stopped;
}

static enum refusal predict_refusal(int directory, const struct statvfs *space)
{
    if ((space->f_flag & ST_RDONLY) || has_stopped_writing(directory))
        return REFUSAL_READ_ONLY;
    if (faccessat(directory, ".", W_OK, AT_EACCESS) < 0 && (errno == EACCES || errno == EROFS))
        return refusal_of_error(-errno);
    /* Some filesystems charge a temporary file and its name an inode each. Those that make inodes
     * as they go have none left only when they are full. */
    if (space->f_files > 0 && space->f_favail < 2 && space->f_bavail > 0)
        return REFUSAL_NO_INODES;
    return REFUSAL_NONE;
}

static struct node_facts describe_disk(int fd)
{
    struct node_facts facts = { .durable = true,
                                .disk = transport_disk_of(fd),
                                .drive = drive_of(fd) };
    struct statvfs space;
    struct stat root;

    if (stat("/", &root) == 0)
        facts.root_disk = disk_number(root.st_dev);
    if (fstatvfs(fd, &space) < 0)
        return facts;
    facts.has_space = space.f_blocks > 0;
    facts.total_bytes = (uint64_t)space.f_blocks * space.f_frsize;
    facts.free_bytes = (uint64_t)space.f_bavail * space.f_frsize;
    facts.write_refusal = predict_refusal(fd, &space);
    return facts;
}

int local_store_list(const char *root, const char *path, DIR **out, struct node_facts *facts)
{
    int rc, fd = open_directory(root, path);

    if (fd < 0)
        return fd;
    *facts = describe_disk(fd);
    *out = fdopendir(fd);
    if (*out)
        return 0;
    rc = last_error();
    close(fd);
    return rc;
}

/* Where a temporary file needs a name, a crash can leave it behind. */
static void remove_if_abandoned(DIR *directory, const struct local_store_entry *entry)
{
    if (strncmp(entry->name, DRAFT_PREFIX, strlen(DRAFT_PREFIX)) == 0 &&
        entry->status.st_mtime < (os_wall_ms(&system_os) - DRAFT_LIFE_MS) / SECOND_MS)
        unlinkat(dirfd(directory), entry->name, 0);
}

int local_store_next(DIR *directory, struct local_store_entry *entry)
{
    for (;;) {
        const struct dirent *found;

        errno = 0;
        found = readdir(directory);
        if (!found)
            return -errno;
        entry->name = found->d_name;
        if (entry->name[0] == '.' && found->d_type == DT_DIR)
            continue;
        if (fstatat(dirfd(directory), entry->name, &entry->status, AT_SYMLINK_NOFOLLOW) < 0) {
            if (errno != ENOENT)
                return error_code(-errno);
        } else if (entry->name[0] == '.') {
            remove_if_abandoned(directory, entry);
        } else if (S_ISREG(entry->status.st_mode) || S_ISDIR(entry->status.st_mode)) {
            return 1;
        }
    }
}
