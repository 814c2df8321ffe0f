#include "fs/mountpoint.h"

#include <fcntl.h>
#include <limits.h>
#include <mntent.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include "util/log.h"
#include "util/mem.h"

#define MOUNT_TABLE "/proc/self/mounts"
#define MOUNT_TYPE "fuse." MOUNT_SUBTYPE
#define FUSE_DEVICE "/dev/fuse"
#define ANSWER_SECONDS 5

struct mount_table {
    FILE *file;
    struct mntent entry;
    char text[12 * PATH_MAX]; /* two paths with every byte escaped, and the options */
};

static struct mount_table *table_open(void)
{
    struct mount_table *table = xmalloc(sizeof(*table));

    table->file = setmntent(MOUNT_TABLE, "re");
    return table;
}

static const struct mntent *table_read(struct mount_table *table)
{
    return table->file ? getmntent_r(table->file, &table->entry, table->text, sizeof(table->text))
                       : NULL;
}

static void table_close(struct mount_table *table)
{
    if (table->file)
        endmntent(table->file);
    free(table);
}

/* The volume of the topmost mount on `path`, to be freed; NULL unless that is one of ours. */
static char *volume_on(const char *path)
{
    struct mount_table *table = table_open();
    char *volume = NULL;

    for (const struct mntent *entry; (entry = table_read(table));) {
        if (strcmp(entry->mnt_dir, path) != 0)
            continue;
        free(volume);
        volume = strcmp(entry->mnt_type, MOUNT_TYPE) == 0 ? xstrdup(entry->mnt_fsname) : NULL;
    }
    table_close(table);
    return volume;
}

static bool succeeded(pid_t child)
{
    int status;

    return child > 0 && waitpid(child, &status, 0) == child && WIFEXITED(status) &&
           WEXITSTATUS(status) == 0;
}

/* Asked from a child, because a daemon that is frozen never answers. */
static bool is_dead(const char *path)
{
    pid_t child = fork();

    if (child == 0) {
        struct statvfs space;

        signal(SIGALRM, SIG_DFL);
        alarm(ANSWER_SECONDS);
        _exit(statvfs(path, &space) < 0 && (errno == ENOTCONN || errno == ECONNABORTED) ? 0 : 1);
    }
    return succeeded(child);
}

static int detach(const char *path, struct error *err)
{
    const char *const command[] = { "fusermount3", "-u", "-z", "-q", "--", path, NULL };
    pid_t child;

    if (umount2(path, MNT_DETACH | UMOUNT_NOFOLLOW) == 0 ||
        (posix_spawnp(&child, command[0], NULL, NULL, (char *const *)command, environ) == 0 &&
         succeeded(child))) {
        log_info("detached %s, whose daemon had ended", path);
        return 0;
    }
    return error_set(err, -EBUSY, "the daemon of %s has ended; run 'umount -l' on it as root",
                     path);
}

static int refuse_mounted(const char *volume, const char *path, struct error *err)
{
    return error_set(err, -EBUSY,
                     "the volume %s is already mounted on %s; use it there, or run 'liquidctl "
                     "umount' on that first",
                     volume, path);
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
    size_t length = strlen(path);
    struct stat status;

    if (stat(path, &status) < 0)
        return error_from_errno(err, errno, "cannot use the mount point %s", path);
    if (!S_ISDIR(status.st_mode))
        return error_set(err, -ENOTDIR, "the mount point %s is not a directory", path);
    if (length == 1 || (strncmp(volume, path, length) == 0 && strchr("/", volume[length])))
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

/* Without a final slash, realpath() asks nothing of a mount that may be dead. */
static char *resolve(const char *path)
{
    char *bare = xstrdup(path), *resolved;

    for (size_t length = strlen(bare); length > 1 && bare[length - 1] == '/';)
        bare[--length] = '\0';
    resolved = realpath(bare, NULL);
    free(bare);
    return resolved;
}

int mountpoint_prepare(const char *path, const char *volume, char **out, struct error *err)
{
    int rc;

    *out = resolve(path);
    if (!*out && errno == ENOENT)
        return error_set(err, -ENOENT, "the mount point %s does not exist; make it with mkdir",
                         path);
    if (!*out)
        return error_from_errno(err, errno, "cannot use the mount point %s", path);
    rc = check_device(err);
    if (rc == 0)
        rc = clear(*out, err);
    return rc < 0 ? rc : check_place(*out, volume, err);
}

int mountpoint_check_unmounted(const char *volume, struct error *err)
{
    struct mount_table *table = table_open();
    int rc = 0;

    for (const struct mntent *entry; rc == 0 && (entry = table_read(table));)
        if (strcmp(entry->mnt_type, MOUNT_TYPE) == 0 && strcmp(entry->mnt_fsname, volume) == 0 &&
            !is_dead(entry->mnt_dir))
            rc = refuse_mounted(volume, entry->mnt_dir, err);
    table_close(table);
    return rc;
}

bool mountpoint_shows(const char *path, const char *volume)
{
    char *shown = volume_on(path);
    bool same = shown && strcmp(shown, volume) == 0;

    free(shown);
    return same;
}
