#include "volume/directory.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "util/file.h"
#include "util/local_disk.h"
#include "util/mem.h"

#define UNFINISHED_MARK "liquidfs-unfinished"

/* SQLite takes paths of 512 bytes, with the name of the database and a suffix. */
#define DIR_MAX_BYTES 496

static int lock(struct shared_state *shared, const char *dir, struct error *err)
{
    shared->dir = os_realpath(shared->os, dir);
    if (!shared->dir && errno == ENOENT)
        return error_set(err, -ENOENT,
                         "there is no volume at %s; check the path, and that its disk is mounted. "
                         "If it is gone for good, see 'man liquidfs-disasters'",
                         dir);
    if (shared->dir && strlen(shared->dir) > DIR_MAX_BYTES)
        return error_set(err, -ENAMETOOLONG,
                         "the full path of VOLUME has %zu bytes, and the limit is %d; move it, or "
                         "bind-mount it on a shorter one",
                         strlen(shared->dir), DIR_MAX_BYTES);
    if (shared->dir)
        shared->lock_fd = os_open(shared->os, shared->dir, O_RDONLY | O_DIRECTORY);
    if (shared->lock_fd < 0)
        return local_disk_error(err, errno, "open the volume", dir);
    if (os_flock(shared->os, shared->lock_fd, LOCK_EX | LOCK_NB) == 0)
        return 0;
    if (errno == EWOULDBLOCK)
        return error_set(err, -EBUSY, "the volume %s is in use; unmount it and try again", dir);
    return error_from_errno(err, errno, "cannot lock the volume %s", dir);
}

static char *mark_path(const struct shared_state *shared)
{
    return xasprintf("%s/" UNFINISHED_MARK, shared->dir);
}

static bool is_unfinished(const struct shared_state *shared)
{
    char *path = mark_path(shared);
    bool marked = os_access(shared->os, path, F_OK) == 0;

    free(path);
    return marked;
}

/* Returns 0, or -1 with errno set. */
static int set_unfinished(const struct shared_state *shared, bool unfinished)
{
    char *path = mark_path(shared);
    int rc =
        unfinished ? os_open(shared->os, path, O_WRONLY | O_CREAT) : os_unlink(shared->os, path);

    free(path);
    return unfinished && rc >= 0 ? os_close(shared->os, rc) : rc;
}

/* VOLUME may be a filesystem of its own, so lost+found is not content. */
static bool is_content(const char *name)
{
    return strcmp(name, "lost+found") != 0 && strcmp(name, UNFINISHED_MARK) != 0;
}

struct removal {
    struct os *os;
    const char *dir;
};

/* unlink() takes a symbolic link itself, so none is followed. */
static void remove_entry(void *context, const char *name)
{
    const struct removal *removal = context;
    char *path = xasprintf("%s/%s", removal->dir, name);

    if (is_content(name) && os_unlink(removal->os, path) < 0 && errno == EISDIR) {
        os_list(removal->os, path, remove_entry, &(struct removal){ removal->os, path });
        os_rmdir(removal->os, path);
    }
    free(path);
}

static void remove_content(const struct shared_state *shared)
{
    os_list(shared->os, shared->dir, remove_entry, &(struct removal){ shared->os, shared->dir });
}

static void note_content(void *empty, const char *name)
{
    *(bool *)empty &= !is_content(name);
}

static bool is_empty(const struct shared_state *shared)
{
    bool empty = true;

    return os_list(shared->os, shared->dir, note_content, &empty) == 0 && empty;
}

int directory_open(struct shared_state *shared, const char *dir, struct error *err)
{
    int rc = lock(shared, dir, err);

    if (rc == 0 && is_unfinished(shared))
        return error_set(err, -EINVAL,
                         "the volume %s was never completed; run the command that was making it "
                         "again",
                         dir);
    return rc;
}

static int refuse_existing(const char *dir, struct error *err)
{
    return error_set(err, -EEXIST,
                     "%s already exists and is not empty; name a new directory, or move it away",
                     dir);
}

int directory_create(struct shared_state *shared, const char *dir, struct error *err)
{
    int rc;

    shared->made_dir = os_mkdir(shared->os, dir) == 0;
    if (!shared->made_dir && errno != EEXIST)
        return local_disk_error(err, errno, "create the volume", dir);
    rc = lock(shared, dir, err);
    if (rc == -ENAMETOOLONG && shared->made_dir)
        os_rmdir(shared->os, dir);
    if (rc < 0)
        return rc == -EBUSY || rc == -ENOTDIR ? refuse_existing(dir, err) : rc;
    shared->retried = is_unfinished(shared);
    if (shared->retried)
        remove_content(shared);
    if (!is_empty(shared))
        return refuse_existing(dir, err);
    shared->unfinished = true;
    if (set_unfinished(shared, true) < 0 || os_fchmod(shared->os, shared->lock_fd, 0700) < 0)
        return local_disk_error(err, errno, "create the volume", dir);
    return file_sync_dir(shared->os, shared->dir, err);
}

int directory_finish(struct shared_state *shared, struct error *err)
{
    char *parent = xasprintf("%s/..", shared->dir);
    int rc = file_sync_dir(shared->os, shared->dir, err);

    /* The parent may be closed to us for reading; the mark's removal matters more. */
    file_sync_dir(shared->os, parent, NULL);
    free(parent);
    if (rc == 0 && set_unfinished(shared, false) < 0)
        rc = local_disk_error(err, errno, "complete the volume", shared->dir);
    if (rc == 0)
        rc = file_sync_dir(shared->os, shared->dir, err);
    shared->unfinished = rc < 0;
    return rc;
}

void directory_close(struct shared_state *shared)
{
    if (shared->unfinished) {
        remove_content(shared);
        set_unfinished(shared, false);
        if (shared->made_dir)
            os_rmdir(shared->os, shared->dir);
    }
    if (shared->lock_fd >= 0)
        os_close(shared->os, shared->lock_fd);
    free(shared->dir);
}
