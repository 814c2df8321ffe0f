/* A disk in memory that knows what was synced. Paths are absolute, and there are no links. */
#include <fcntl.h>

#include "tests/support/fake/machine.h"
#include "util/error.h"
#include "util/mem.h"
#include "util/wire.h"

#define BLOCK_BYTES 4096

/* A file or a directory. */
struct fake_file {
    char *name;
    struct fake_file *parent; /* NULL for the root, and once it has no name */
    struct list link, children;
    bool is_directory, name_is_synced;
    unsigned opened;

    struct buffer data, synced;
    size_t clean_bytes; /* of `data`, that `synced` already has */
};

#define FILE_OF(at) CONTAINER_OF(at, struct fake_file, link)

static int fail_with(int number)
{
    errno = number;
    return -1;
}

static struct fake_file *file_new(struct fake_file *parent, const char *name, bool is_directory)
{
    struct fake_file *file = xcalloc(1, sizeof(*file));

    file->name = xstrdup(name);
    file->parent = parent;
    file->is_directory = is_directory;
    list_init(&file->link);
    list_init(&file->children);
    if (parent)
        list_append(&parent->children, &file->link);
    return file;
}

static void file_free(struct fake_file *file)
{
    LIST_FOR_EACH (link, &file->children)
        file_free(FILE_OF(link));
    buffer_free(&file->data);
    buffer_free(&file->synced);
    free(file->name);
    free(file);
}

static void free_if_unused(struct machine *machine, struct fake_file *file)
{
    if (!file->parent && file->opened == 0 && file != machine->root)
        file_free(file);
}

static struct fake_file *child_named(struct fake_file *dir, const char *name, size_t length)
{
    if (length == 0 || (length == 1 && name[0] == '.'))
        return dir;
    if (length == 2 && memcmp(name, "..", 2) == 0)
        return dir->parent ? dir->parent : dir;
    LIST_FOR_EACH (link, &dir->children)
        if (strncmp(FILE_OF(link)->name, name, length) == 0 && !FILE_OF(link)->name[length])
            return FILE_OF(link);
    return NULL;
}

/* Follows the first `length` bytes of a path. Sets errno if they lead nowhere. */
static struct fake_file *walk(struct os *os, const char *path, size_t length)
{
    struct fake_file *file = machine_of(os)->root;

    for (size_t at = 0, step; file && at < length; at += step + 1) {
        step = strcspn(path + at, "/");
        errno = file->is_directory ? ENOENT : ENOTDIR;
        file = child_named(file, path + at, step);
    }
    return file;
}

static struct fake_file *find(struct os *os, const char *path)
{
    return walk(os, path, strlen(path));
}

static struct fake_file *create(struct os *os, const char *path, bool is_directory)
{
    const char *name = strrchr(path, '/') + 1;
    struct fake_file *dir = walk(os, path, (size_t)(name - path));

    return dir ? file_new(dir, name, is_directory) : NULL;
}

static struct fake_file *file_at(struct os *os, int fd)
{
    return machine_of(os)->descriptors[fd].file;
}

static int fake_open(struct os *os, const char *path, int flags)
{
    struct fake_file *file = find(os, path);
    int fd = 0;

    while (fd < MACHINE_FILES_MAX && file_at(os, fd))
        fd++;
    if (fd == MACHINE_FILES_MAX)
        return fail_with(EMFILE);
    if (file && flags & O_EXCL)
        return fail_with(EEXIST);
    if (file && flags & O_DIRECTORY && !file->is_directory)
        return fail_with(ENOTDIR);
    if (file && (flags & O_TMPFILE) == O_TMPFILE)
        file = file_new(NULL, "", false);
    else if (!file && flags & O_CREAT)
        file = create(os, path, false);
    if (!file)
        return -1;
    file->opened++;
    machine_of(os)->descriptors[fd] = (struct fake_descriptor){ .file = file };
    return fd;
}

static int fake_close(struct os *os, int fd)
{
    struct fake_file *file = file_at(os, fd);

    machine_of(os)->descriptors[fd].file = NULL;
    file->opened--;
    free_if_unused(machine_of(os), file);
    return 0;
}

static void resize(struct buffer *buffer, size_t bytes)
{
    size_t more = bytes - MIN(bytes, buffer->size);

    if (more > 0)
        memset(buffer_extend(buffer, more), 0, more);
    buffer->size = bytes;
}

static ssize_t fake_preadv(struct os *os, int fd, const struct iovec *parts, int count,
                           off_t offset)
{
    const struct buffer *data = &file_at(os, fd)->data;
    size_t at = (size_t)offset;

    for (int i = 0; i < count && at < data->size; i++) {
        size_t bytes = MIN(parts[i].iov_len, data->size - at);

        memcpy(parts[i].iov_base, data->data + at, bytes);
        at += bytes;
    }
    return (ssize_t)at - offset;
}

static ssize_t fake_pwritev(struct os *os, int fd, const struct iovec *parts, int count,
                            off_t offset)
{
    struct fake_file *file = file_at(os, fd);
    size_t at = (size_t)offset;

    file->clean_bytes = MIN(file->clean_bytes, at);
    for (int i = 0; i < count; at += parts[i++].iov_len) {
        resize(&file->data, MAX(file->data.size, at + parts[i].iov_len));
        if (parts[i].iov_len > 0)
            memcpy(file->data.data + at, parts[i].iov_base, parts[i].iov_len);
    }
    return (ssize_t)at - offset;
}

static int fake_fsync(struct os *os, int fd)
{
    struct fake_file *file = file_at(os, fd);

    LIST_FOR_EACH (link, &file->children)
        FILE_OF(link)->name_is_synced = true;
    file->synced.size = file->clean_bytes;
    if (file->data.size > file->clean_bytes)
        buffer_put(&file->synced, file->data.data + file->clean_bytes,
                   file->data.size - file->clean_bytes);
    file->clean_bytes = file->data.size;
    return 0;
}

static int fake_ftruncate(struct os *os, int fd, off_t bytes)
{
    struct fake_file *file = file_at(os, fd);

    resize(&file->data, (size_t)bytes);
    file->clean_bytes = MIN(file->clean_bytes, file->data.size);
    return 0;
}

static int fake_fallocate(struct os *os, int fd, off_t bytes)
{
    return fake_ftruncate(os, fd, MAX(bytes, (off_t)file_at(os, fd)->data.size));
}

/* There is one user, who may do everything. */
static int fake_fchmod(struct os *os, int fd, mode_t mode)
{
    (void)os, (void)fd, (void)mode;
    return 0;
}

/* Always as with LOCK_EX | LOCK_NB. */
static int fake_flock(struct os *os, int fd, int operation)
{
    struct fake_descriptor *all = machine_of(os)->descriptors;

    (void)operation;
    for (int other = 0; other < MACHINE_FILES_MAX; other++)
        if (other != fd && all[other].file == all[fd].file && all[other].locked)
            return fail_with(EWOULDBLOCK);
    all[fd].locked = true;
    return 0;
}

static int describe(const struct fake_file *file, struct stat *out)
{
    if (!file)
        return -1;
    *out = (struct stat){ .st_mode = file->is_directory ? S_IFDIR | 0700 : S_IFREG | 0600,
                          .st_size = (off_t)file->data.size };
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

static uint64_t used_blocks(const struct fake_file *file)
{
    uint64_t blocks = div_round_up(file->data.size, BLOCK_BYTES);

    LIST_FOR_EACH (link, &file->children)
        blocks += used_blocks(FILE_OF(link));
    return blocks;
}

static int fake_statvfs(struct os *os, const char *path, struct statvfs *out)
{
    uint64_t blocks = machine_of(os)->disk_bytes / BLOCK_BYTES;
    uint64_t used = used_blocks(machine_of(os)->root);

    *out = (struct statvfs){ .f_bsize = BLOCK_BYTES, .f_frsize = BLOCK_BYTES, .f_blocks = blocks };
    out->f_bfree = out->f_bavail = blocks - MIN(used, blocks);
    return find(os, path) ? 0 : -1;
}

static int fake_access(struct os *os, const char *path, int mode)
{
    (void)mode;
    return find(os, path) ? 0 : -1;
}

static int fake_mkdir(struct os *os, const char *path)
{
    if (find(os, path))
        return fail_with(EEXIST);
    return create(os, path, true) ? 0 : -1;
}

/* A removal is on the disk at once, which is the worse case for whoever removes too early. */
static int remove_name(struct os *os, const char *path, bool is_directory)
{
    struct fake_file *file = find(os, path);

    if (!file)
        return -1;
    if (file->is_directory != is_directory)
        return fail_with(is_directory ? ENOTDIR : EISDIR);
    if (!list_is_empty(&file->children))
        return fail_with(ENOTEMPTY);
    list_remove(&file->link);
    file->parent = NULL;
    free_if_unused(machine_of(os), file);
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

static int fake_list(struct os *os, const char *path, os_entry_fn *visit, void *context)
{
    struct fake_file *dir = find(os, path);

    if (!dir || !dir->is_directory)
        return dir ? fail_with(ENOTDIR) : -1;
    LIST_FOR_EACH (link, &dir->children)
        visit(context, FILE_OF(link)->name);
    return 0;
}

static void copy_synced(struct fake_file *to, const struct fake_file *from)
{
    to->name_is_synced = true;
    to->clean_bytes = from->synced.size;
    buffer_put(&to->data, from->synced.data, from->synced.size);
    buffer_put(&to->synced, from->synced.data, from->synced.size);
    LIST_FOR_EACH (link, &from->children) {
        const struct fake_file *child = FILE_OF(link);

        if (child->name_is_synced)
            copy_synced(file_new(to, child->name, child->is_directory), child);
    }
}

void machine_copy_synced(struct machine *to, const struct machine *from)
{
    copy_synced(to->root, from->root);
}

void fake_disk_open(struct machine *machine)
{
    struct os *os = &machine->os;

    machine->root = file_new(NULL, "", true);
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

void fake_disk_close(struct machine *machine)
{
    for (int fd = 0; fd < MACHINE_FILES_MAX; fd++)
        assert(!machine->descriptors[fd].file);
    file_free(machine->root);
}
