/* A function for each FUSE request but a read or an ioctl: it calls volume/files/, and replies. */
#include <fcntl.h>
#include <stdio.h>

#include "fs/dispatch.h"
#include "fs/filesystem.h"
#include "fs/interrupts.h"
#include "util/log.h"
#include "util/mem.h"

#define HAS_TMPFILE (FUSE_VERSION >= FUSE_MAKE_VERSION(3, 17))

#define BACKGROUND_REQUESTS 64
#define LONG_WRITE_BYTES (256 * KIB)

/* What stat(2) suggests to programs for one read or write. */
#define PREFERRED_IO_BYTES (128 * KIB)

/* A reply's count has 32 bits, and libfuse drops the rest without a word. Only a copy can ask for
 * more; any other count is bounded by the size of a FUSE message. This is the most whole pages that
 * the count holds, also where the kernel reads it as signed. Programs repeat a short copy. */
#define COPY_MAX_BYTES 0x7ffff000

static double cache_seconds(fuse_req_t req)
{
    return ((struct filesystem *)fuse_req_userdata(req))->cache_seconds;
}

struct stat stat_of(const struct inode *inode)
{
    return (struct stat){
        .st_ino = inode->ino,
        .st_mode = inode->mode,
        .st_nlink = inode->nlink,
        .st_uid = inode->uid,
        .st_gid = inode->gid,
        .st_rdev = inode->rdev,
        .st_size = (off_t)inode->size,
        .st_blksize = PREFERRED_IO_BYTES,
        .st_blocks = (blkcnt_t)div_round_up(inode->mapped_bytes, 512),
        .st_atim = inode->atime,
        .st_mtim = inode->mtime,
        .st_ctim = inode->ctime,
    };
}

static struct fuse_entry_param entry_of(fuse_req_t req, const struct inode *inode)
{
    return (struct fuse_entry_param){
        .ino = inode->ino,
        .attr = stat_of(inode),
        .attr_timeout = cache_seconds(req),
        .entry_timeout = cache_seconds(req),
    };
}

static int sync_for(fuse_req_t req, struct error *err)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct interruptible wait;
    int rc;

    dispatcher_may_block();
    interruptible_begin(fs->interrupts, req, &fs->stop_writing, &wait);
    rc = files_fsync(fs->files, &wait.cancel, err);
    interruptible_end(req, &wait);
    return rc;
}

/* ---- The filesystem ---- */

static void fs_init(void *context, struct fuse_conn_info *connection)
{
    /* The kernel must go on clearing set-ID bits itself, also when it truncates on opening; a
     * direct read can be interrupted only if it is synchronous; and one listing with attributes
     * is cheaper than a lookup for each name. */
    const unsigned unwanted = FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_ATOMIC_O_TRUNC |
                              FUSE_CAP_ASYNC_DIO | FUSE_CAP_READDIRPLUS_AUTO |
                              FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_SPLICE_READ;
    const unsigned wanted =
        FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK | FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_EXPORT_SUPPORT;

    (void)context;
    connection->want = (connection->want & ~unwanted) | (connection->capable & wanted);
    connection->max_readahead = READ_AHEAD_BYTES;
    connection->max_background = BACKGROUND_REQUESTS;
    connection->congestion_threshold = BACKGROUND_REQUESTS;
}

/* A file's handle says whether closing it syncs. */
static void describe_open(fuse_req_t req, struct fuse_file_info *file)
{
    const struct filesystem *fs = fuse_req_userdata(req);

    file->keep_cache = 1;
    file->fh = fs->closesync && (file->flags & O_ACCMODE) != O_RDONLY;
    file->noflush = !file->fh;
}

/* ENOSYS tells the kernel to open directories by itself from now on, and to keep their caches. */
static void fs_opendir(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    (void)ino, (void)file;
    fuse_reply_err(req, ENOSYS);
}

/* The same goes for files, unless this mount must know how they are opened. */
static void fs_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    const struct filesystem *fs = fuse_req_userdata(req);
    int rc = fs->closesync || files_use_flags(fs->files)
                 ? files_check_open(fs->files, ino, file->flags)
                 : -ENOSYS;

    describe_open(req, file);
    if (rc < 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_open(req, file);
}

static void fs_statfs(fuse_req_t req, fuse_ino_t ino)
{
    struct statvfs out;
    int rc = files_statfs(files_of(req), ino, &out);

    if (rc < 0)
        reply_result(req, rc);
    else
        fuse_reply_statfs(req, &out);
}

/* ---- Names ---- */

/* Ends a change to a directory, whose result so far is `rc`. If it cannot be synced it has still
 * happened, so the error must not be one that invites another try. `made` is NULL, or an inode of
 * which the change has taken a reference. */
static int sync_directory(fuse_req_t req, int rc, const struct inode *made)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct error err = { 0 };

    if (rc < 0 || !fs->dirsync || sync_for(req, &err) == 0)
        return rc;
    log_error("cannot sync a directory: %s", err.message);
    if (made)
        files_forget(fs->files, made->ino, 1);
    return -EIO;
}

/* Passes the inode's reference on to the kernel, or gives it back. `file` is for a create. */
static void reply_entry(fuse_req_t req, int rc, const struct inode *inode,
                        struct fuse_file_info *file)
{
    struct files *files = files_of(req);
    struct fuse_entry_param entry;

    if (rc < 0) {
        reply_result(req, rc);
        return;
    }
    entry = entry_of(req, inode);
    if ((file ? fuse_reply_create(req, &entry, file) : fuse_reply_entry(req, &entry)) != 0)
        files_forget(files, inode->ino, 1);
}

static void fs_lookup(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    struct inode inode;
    int rc = files_lookup(files_of(req), dir, name, &inode);

    if (rc == -ENOENT) /* an entry without an inode, so that the kernel remembers the absence */
        fuse_reply_entry(req, &(struct fuse_entry_param){ .entry_timeout = cache_seconds(req) });
    else
        reply_entry(req, rc, &inode, NULL);
}

static void fs_forget(fuse_req_t req, fuse_ino_t ino, uint64_t count)
{
    files_forget(files_of(req), ino, count);
    fuse_reply_none(req);
}

static void make(fuse_req_t req, fuse_ino_t dir, const char *name, const char *target,
                 struct inode inode, struct fuse_file_info *file)
{
    struct caller caller = caller_of(req);
    int rc = files_make(files_of(req), &caller, dir, name, target, &inode);

    reply_entry(req, sync_directory(req, rc, &inode), &inode, file);
}

static void fs_mknod(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode, dev_t rdev)
{
    make(req, dir, name, NULL, (struct inode){ .mode = mode, .rdev = rdev }, NULL);
}

static void fs_mkdir(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode)
{
    make(req, dir, name, NULL, (struct inode){ .mode = S_IFDIR | (mode & ALLPERMS) }, NULL);
}

static void fs_symlink(fuse_req_t req, const char *target, fuse_ino_t dir, const char *name)
{
    make(req, dir, name, target, (struct inode){ .mode = S_IFLNK | ACCESSPERMS }, NULL);
}

static void fs_create(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    describe_open(req, file);
    make(req, dir, name, NULL, (struct inode){ .mode = S_IFREG | (mode & ALLPERMS) }, file);
}

#if HAS_TMPFILE
static void fs_tmpfile(fuse_req_t req, fuse_ino_t dir, mode_t mode, struct fuse_file_info *file)
{
    fs_create(req, dir, NULL, mode, file);
}
#endif

static void fs_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t dir, const char *name)
{
    struct inode inode;
    int rc = files_link(files_of(req), ino, dir, name, &inode);

    reply_entry(req, sync_directory(req, rc, &inode), &inode, NULL);
}

static void fs_unlink(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    reply_result(req, sync_directory(req, files_unlink(files_of(req), dir, name, false), NULL));
}

static void fs_rmdir(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    reply_result(req, sync_directory(req, files_unlink(files_of(req), dir, name, true), NULL));
}

static void fs_rename(fuse_req_t req, fuse_ino_t dir, const char *name, fuse_ino_t new_dir,
                      const char *new_name, unsigned flags)
{
    const struct caller caller = caller_of(req);
    enum rename_mode mode = flags == RENAME_EXCHANGE   ? META_RENAME_EXCHANGE
                            : flags & RENAME_NOREPLACE ? META_RENAME_NOREPLACE
                                                       : META_RENAME_REPLACE;
    int rc;

    if (flags != RENAME_EXCHANGE && flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_WHITEOUT))
        rc = -EINVAL;
    else if (flags & RENAME_WHITEOUT)
        rc = files_rename_whiteout(files_of(req), &caller, dir, name, new_dir, new_name, mode);
    else
        rc = files_rename(files_of(req), dir, name, new_dir, new_name, mode);
    reply_result(req, sync_directory(req, rc, NULL));
}

struct dirent_buffer {
    fuse_req_t req;
    char *data;
    size_t size, capacity;
    uint64_t *inos; /* of which the reply gives the kernel a reference */
    size_t ino_count, ino_capacity;
};

/* The kernel's offset into a directory is an entry's cookie. */
static bool add_dirent(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct dirent_buffer *out = context;
    struct fuse_entry_param entry = { .attr = stat_of(inode) };
    size_t room = out->capacity - out->size;

    if (fuse_add_direntry_plus(out->req, NULL, 0, name, NULL, 0) > room)
        return false;
    if (cookie > FILES_LAST_DOT_COOKIE) {
        entry = entry_of(out->req, inode);
        out->inos = xgrow(out->inos, &out->ino_capacity, out->ino_count + 1, sizeof(*out->inos));
        out->inos[out->ino_count++] = inode->ino;
    }
    out->size +=
        fuse_add_direntry_plus(out->req, out->data + out->size, room, name, &entry, (off_t)cookie);
    return true;
}

static void fs_readdirplus(fuse_req_t req, fuse_ino_t dir, size_t bytes, off_t offset,
                           struct fuse_file_info *file)
{
    struct files *files = files_of(req);
    struct dirent_buffer out = { .req = req, .data = xmalloc(bytes), .capacity = bytes };
    int rc = files_list(files, dir, (uint64_t)offset, add_dirent, &out);

    (void)file;
    if (rc < 0)
        reply_inode_result(req, rc);
    else
        rc = fuse_reply_buf(req, out.data, out.size);
    for (size_t i = 0; rc < 0 && i < out.ino_count; i++)
        files_forget(files, out.inos[i], 1);
    free(out.inos);
    free(out.data);
}

/* ---- Attributes ---- */

static void reply_attributes(fuse_req_t req, int rc, const struct inode *inode)
{
    struct stat attributes;

    if (rc < 0) {
        reply_inode_result(req, rc);
        return;
    }
    attributes = stat_of(inode);
    fuse_reply_attr(req, &attributes, cache_seconds(req));
}

static void fs_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    struct inode inode;

    (void)file;
    reply_attributes(req, files_getattr(files_of(req), ino, &inode), &inode);
}

static unsigned fields_of(int to_set)
{
    return (to_set & FUSE_SET_ATTR_MODE ? SET_MODE : 0) |
           (to_set & FUSE_SET_ATTR_UID ? SET_UID : 0) | (to_set & FUSE_SET_ATTR_GID ? SET_GID : 0) |
           (to_set & FUSE_SET_ATTR_SIZE ? SET_SIZE : 0) |
           (to_set & FUSE_SET_ATTR_ATIME ? SET_ATIME : 0) |
           (to_set & FUSE_SET_ATTR_MTIME ? SET_MTIME : 0);
}

static void fs_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *wanted, int to_set,
                       struct fuse_file_info *file)
{
    const struct timespec now = { .tv_nsec = UTIME_NOW };
    struct inode inode = {
        .mode = wanted->st_mode,
        .uid = wanted->st_uid,
        .gid = wanted->st_gid,
        .size = (uint64_t)wanted->st_size,
        .atime = to_set & FUSE_SET_ATTR_ATIME_NOW ? now : wanted->st_atim,
        .mtime = to_set & FUSE_SET_ATTR_MTIME_NOW ? now : wanted->st_mtim,
    };

    (void)file;
    reply_attributes(req, files_setattr(files_of(req), ino, fields_of(to_set), &inode), &inode);
}

static void fs_readlink(fuse_req_t req, fuse_ino_t ino)
{
    char target[META_SYMLINK_MAX + 1];
    int rc = files_readlink(files_of(req), ino, target);

    if (rc < 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_readlink(req, target);
}

/* Frees the value. A capacity of 0 asks for its size. */
static void reply_xattr(fuse_req_t req, int rc, struct buffer *value, size_t capacity)
{
    if (rc < 0)
        reply_inode_result(req, rc);
    else if (capacity == 0)
        fuse_reply_xattr(req, value->size);
    else if (value->size > capacity)
        fuse_reply_err(req, ERANGE);
    else
        fuse_reply_buf(req, (const char *)value->data, value->size);
    buffer_free(value);
}

static void fs_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t capacity)
{
    struct buffer value = { 0 };

    reply_xattr(req, files_getxattr(files_of(req), ino, name, &value), &value, capacity);
}

static void fs_listxattr(fuse_req_t req, fuse_ino_t ino, size_t capacity)
{
    struct caller caller = caller_of(req);
    struct buffer names = { 0 };

    reply_xattr(req, files_listxattr(files_of(req), &caller, ino, &names), &names, capacity);
}

static void fs_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value,
                        size_t bytes, int flags)
{
    struct caller caller = caller_of(req);

    reply_inode_result(req, files_setxattr(files_of(req), &caller, ino, name, value, bytes, flags));
}

static void fs_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name)
{
    reply_inode_result(req, files_removexattr(files_of(req), ino, name));
}

/* ---- Data ---- */

/* The kernel sends each write as it is made, and follows one that is O_SYNC with an fsync. */
static void fs_write(fuse_req_t req, fuse_ino_t ino, const char *data, size_t bytes, off_t offset,
                     struct fuse_file_info *file)
{
    struct filesystem *fs = fuse_req_userdata(req);
    struct interruptible wait;
    struct error err = { 0 };
    int rc;

    (void)file;
    if (bytes > LONG_WRITE_BYTES)
        dispatcher_may_block();
    interruptible_begin(fs->interrupts, req, &fs->stop_writing, &wait);
    rc = files_write(fs->files, ino, (uint64_t)offset, data, bytes, &wait.cancel, &err);
    interruptible_end(req, &wait);
    if (rc < 0)
        reply_failure(req, rc, "write", ino, &err);
    else
        fuse_reply_write(req, bytes);
}

static void fs_fsync(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *file)
{
    struct error err = { 0 };
    int rc = sync_for(req, &err);

    (void)data_only, (void)file;
    if (rc < 0)
        reply_failure(req, rc, "sync", ino, &err);
    else
        fuse_reply_err(req, 0);
}

/* Sent for each close, until ENOSYS stops that. */
static void fs_flush(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    const struct filesystem *fs = fuse_req_userdata(req);

    if (file->fh)
        fs_fsync(req, ino, 0, file);
    else
        fuse_reply_err(req, fs->closesync ? 0 : ENOSYS);
}

static void fs_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    int rc = files_fallocate(files_of(req), ino, mode, (uint64_t)offset, (uint64_t)length);

    (void)file;
    reply_inode_result(req, rc);
}

static void fs_copy_file_range(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                               struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                               struct fuse_file_info *to_file, size_t bytes, int flags)
{
    uint64_t cloned;
    int rc = -EINVAL;

    (void)from_file, (void)to_file;
    if (flags == 0)
        rc = files_clone(files_of(req), from, (uint64_t)from_offset, to, (uint64_t)to_offset,
                         MIN(bytes, COPY_MAX_BYTES), &cloned);
    if (rc < 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_write(req, cloned);
}

static void fs_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    uint64_t found = (uint64_t)offset;
    int rc = files_seek(files_of(req), ino, whence, &found);

    (void)file;
    if (rc < 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_lseek(req, (off_t)found);
}

const struct fuse_lowlevel_ops filesystem_operations = {
    .init = fs_init,
    .statfs = fs_statfs,
    .open = fs_open,
    .opendir = fs_opendir,
    .lookup = fs_lookup,
    .forget = fs_forget,
    .mknod = fs_mknod,
    .mkdir = fs_mkdir,
    .symlink = fs_symlink,
    .create = fs_create,
#if HAS_TMPFILE
    .tmpfile = fs_tmpfile,
#endif
    .link = fs_link,
    .unlink = fs_unlink,
    .rmdir = fs_rmdir,
    .rename = fs_rename,
    .readdirplus = fs_readdirplus,
    .getattr = fs_getattr,
    .setattr = fs_setattr,
    .readlink = fs_readlink,
    .getxattr = fs_getxattr,
    .listxattr = fs_listxattr,
    .setxattr = fs_setxattr,
    .removexattr = fs_removexattr,
    .ioctl = fs_ioctl,
    .read = fs_read,
    .lseek = fs_lseek,
    .write = fs_write,
    .flush = fs_flush,
    .fsync = fs_fsync,
    .fsyncdir = fs_fsync,
    .fallocate = fs_fallocate,
    .copy_file_range = fs_copy_file_range,
};
