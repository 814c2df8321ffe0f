#include "fs/mountpoint.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include "util/file.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/mounts.h"
#include "util/text.h"

#define FUSE_DEVICE "/dev/fuse"
#define ANSWER_SECONDS 5

/* The volume of the topmost mount on `path`, to be freed; NULL unless that is one of ours. */
static char *volume_on(const char *path)
{
    struct mount_table table = mounts_read();
    const char *topmost = NULL;
    char *volume;

    for (size_t i = 0; i < table.count; i++)
        if (strcmp(table.entries[i].dir, path) == 0)
            topmost = table.entries[i].volume;
    volume = topmost ? xstrdup(topmost) : NULL;
    mounts_free(&table);
    return volume;
}

/* Asked from a child, because a daemon that is frozen never answers. */
static bool is_dead(const char *path)
{
    pid_t child = fork();
    int status;

    if (child == 0) {
        struct statvfs space;

        signal(SIGALRM, SIG_DFL);
        alarm(ANSWER_SECONDS);
        _exit(statvfs(path, &space) < 0 && (errno == ENOTCONN || errno == ECONNABORTED) ? 0 : 1);
    }
    return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

static int detach(const char *path, struct error *err)
{
    if (mounts_detach(path, true, NULL) < 0)
        return error_set(err, -EBUSY, "the daemon of %s has ended; run 'umount -l' on it as root",
                         path);
    log_info("detached %s, whose daemon had ended", path);
    return 0;
}

static int refuse_mounted(const char *volume, const char *path, struct error *err)
{
    char *word = shell_quote(path);
    int rc = error_set(err, -EBUSY,
                       "the volume %s is already mounted on %s; use it there, or run 'liquidctl "
                       "umount %s' first",
                       volume, path, word);

    free(word);
    return rc;
}

static int clear(const char *path, struct error *err)
{
    char *volume;
    int rc = 0;

    while (rc == 0 && (volume = volume_on(path))) {
        rc = is_dead(path) ? detach(path, err) : refuse_mounted(volume, path, err);
        free(volume);
    }
    return rc;
}

static int check_place(const char *path, const char *volume, struct error *err)
{
    struct stat status;

    if (stat(path, &status) < 0)
        return errno == ENOENT
                   ? error_set(err, -ENOENT,
                               "the mount point %s does not exist; make it with mkdir", path)
                   : error_from_errno(err, errno, "cannot use the mount point %s", path);
    if (!S_ISDIR(status.st_mode))
        return error_set(err, -ENOTDIR, "the mount point %s is not a directory", path);
    if (path_is_within(volume, path))
        return error_set(err, -EINVAL,
                         "a mount on %s would hide the volume %s; choose another mount point", path,
                         volume);
    return 0;
}

static int check_device(struct error *err)
{
    int fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);

    if (fd >= 0)
        return close(fd);
    if (errno == ENOENT || errno == ENODEV)
        return error_set(err, -ENODEV,
                         FUSE_DEVICE " is missing; run 'modprobe fuse', or give the container "
                                     "that device");
    return error_set(err, -errno,
                     "cannot open " FUSE_DEVICE ": %s; mount as root, or give it the mode 0666",
                     strerror(errno));
}

int mountpoint_prepare(const char *path, const char *volume, char **out, struct error *err)
{
    int rc;

    *out = mounts_resolve(path);
    rc = clear(*out, err);
    if (rc == 0)
        rc = check_place(*out, volume, err);
    return rc < 0 ? rc : check_device(err);
}

int mountpoint_check_unmounted(const char *volume, struct error *err)
{
    struct mount_table table = mounts_read();
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < table.count; i++) {
        const struct mount_entry *entry = &table.entries[i];

        if (entry->volume && strcmp(entry->volume, volume) == 0 && !is_dead(entry->dir))
            rc = refuse_mounted(volume, entry->dir, err);
    }
    mounts_free(&table);
    return rc;
}

bool mountpoint_shows(const char *path, const char *volume)
{
    char *shown = volume_on(path);
    bool same = shown && strcmp(shown, volume) == 0;

    free(shown);
    return same;
}
