#include "volume/directory.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/file.h"
#include "util/local_disk.h"
#include "util/mem.h"

#define UNFINISHED_MARK "liquidfs-unfinished"

static int lock(struct volume *volume, const char *dir, struct error *err)
{
    volume->dir = realpath(dir, NULL);
    if (!volume->dir && errno == ENOENT)
        return error_set(err, -ENOENT,
                         "there is no volume at %s; check the path, and that its disk is mounted. "
                         "If it is gone for good, see 'man liquidfs-disasters'",
                         dir);
    if (volume->dir)
        volume->lock_fd = open(volume->dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (volume->lock_fd < 0)
        return local_disk_error(err, errno, "open the volume", dir);
    if (flock(volume->lock_fd, LOCK_EX | LOCK_NB) == 0)
        return 0;
    if (errno == EWOULDBLOCK)
        return error_set(err, -EBUSY, "the volume %s is in use; unmount it and try again", dir);
    return error_from_errno(err, errno, "cannot lock the volume %s", dir);
}

static bool is_unfinished(const struct volume *volume)
{
    return faccessat(volume->lock_fd, UNFINISHED_MARK, F_OK, AT_SYMLINK_NOFOLLOW) == 0;
}

/* VOLUME may be a filesystem of its own, so lost+found is not content. */
static const char *next_content(DIR *stream)
{
    static const char *const ignored[] = { ".", "..", "lost+found", UNFINISHED_MARK };

    for (struct dirent *entry; stream && (entry = readdir(stream));) {
        size_t i = 0;

        while (i < ARRAY_COUNT(ignored) && strcmp(entry->d_name, ignored[i]) != 0)
            i++;
        if (i == ARRAY_COUNT(ignored))
            return entry->d_name;
    }
    return NULL;
}

static DIR *open_stream(int parent_fd, const char *name)
{
    int fd = openat(parent_fd, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);

    return fd < 0 ? NULL : fdopendir(fd);
}

static void remove_content(int parent_fd, const char *dir)
{
    DIR *stream = open_stream(parent_fd, dir);

    if (!stream)
        return;
    for (const char *name; (name = next_content(stream));) {
        if (unlinkat(dirfd(stream), name, 0) == 0)
            continue;
        remove_content(dirfd(stream), name);
        unlinkat(dirfd(stream), name, AT_REMOVEDIR);
    }
    closedir(stream);
}

static bool is_empty(const struct volume *volume)
{
    DIR *stream = open_stream(volume->lock_fd, ".");
    bool empty = stream && !next_content(stream);

    if (stream)
        closedir(stream);
    return empty;
}

int directory_open(struct volume *volume, const char *dir, struct error *err)
{
    int rc = lock(volume, dir, err);

    if (rc == 0 && is_unfinished(volume))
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

int directory_create(struct volume *volume, const char *dir, struct error *err)
{
    int rc, fd;

    volume->made_dir = mkdir(dir, 0700) == 0;
    if (!volume->made_dir && errno != EEXIST)
        return local_disk_error(err, errno, "create the volume", dir);
    rc = lock(volume, dir, err);
    if (rc < 0)
        return rc == -EBUSY || rc == -ENOTDIR ? refuse_existing(dir, err) : rc;
    if (is_unfinished(volume))
        remove_content(volume->lock_fd, ".");
    if (!is_empty(volume))
        return refuse_existing(dir, err);
    volume->unfinished = true;
    fd = openat(volume->lock_fd, UNFINISHED_MARK, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0 || close(fd) < 0 || fchmod(volume->lock_fd, 0700) < 0)
        return local_disk_error(err, errno, "create the volume", dir);
    return file_sync_dir(volume->dir, err);
}

int directory_finish(struct volume *volume, struct error *err)
{
    char *parent = xasprintf("%s/..", volume->dir);
    int rc = file_sync_dir(volume->dir, err);

    /* The parent may be closed to us for reading; the mark's removal matters more. */
    file_sync_dir(parent, NULL);
    free(parent);
    if (rc == 0 && unlinkat(volume->lock_fd, UNFINISHED_MARK, 0) < 0)
        rc = local_disk_error(err, errno, "complete the volume", volume->dir);
    if (rc == 0)
        rc = file_sync_dir(volume->dir, err);
    volume->unfinished = rc < 0;
    return rc;
}

void directory_close(struct volume *volume)
{
    if (volume->unfinished) {
        remove_content(volume->lock_fd, ".");
        unlinkat(volume->lock_fd, UNFINISHED_MARK, 0);
        if (volume->made_dir)
            rmdir(volume->dir);
    }
    if (volume->lock_fd >= 0)
        close(volume->lock_fd);
    free(volume->dir);
}
