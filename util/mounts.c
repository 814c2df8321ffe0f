#include "util/mounts.h"

#include <libgen.h>
#include <limits.h>
#include <mntent.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

#include "util/file.h"
#include "util/mem.h"

/* Two paths with every byte escaped, and the options. */
#define LINE_BYTES (12 * PATH_MAX)

struct mount_table mounts_read(void)
{
    struct mount_table table = { 0 };
    FILE *file = setmntent("/proc/self/mounts", "re");
    char line[LINE_BYTES];
    struct mntent mount;
    size_t capacity = 0;

    while (file && getmntent_r(file, &mount, line, sizeof(line))) {
        bool ours = strcmp(mount.mnt_type, "fuse." MOUNT_SUBTYPE) == 0;

        table.entries = xgrow(table.entries, &capacity, table.count + 1, sizeof(*table.entries));
        table.entries[table.count++] = (struct mount_entry){
            .dir = xstrdup(mount.mnt_dir),
            .volume = ours ? xstrdup(mount.mnt_fsname) : NULL,
        };
    }
    if (file)
        endmntent(file);
    return table;
}

void mounts_free(struct mount_table *table)
{
    for (size_t i = 0; i < table->count; i++) {
        free(table->entries[i].dir);
        free(table->entries[i].volume);
    }
    free(table->entries);
    *table = (struct mount_table){ 0 };
}

static char *resolve_parent(const char *path)
{
    char *for_dir = xstrdup(path), *for_name = xstrdup(path);
    char *parent = realpath(dirname(for_dir), NULL);
    char *resolved = parent ? xasprintf("%s/%s", parent[1] ? parent : "", basename(for_name))
                            : path_absolute(path);

    free(parent);
    free(for_name);
    free(for_dir);
    return resolved;
}

/* Without a final slash, realpath() asks nothing of what is mounted on the last name. */
char *mounts_resolve(const char *path)
{
    char *bare = xstrdup(path), *resolved;

    if (!bare[0])
        return bare;
    for (size_t length = strlen(bare); length > 1 && bare[length - 1] == '/';)
        bare[--length] = '\0';
    resolved = realpath(bare, NULL);
    if (!resolved)
        resolved = resolve_parent(bare);
    free(bare);
    return resolved;
}

/* fusermount3 prints its own reason. */
static int detach_as_user(const char *dir, bool lazy, struct error *err)
{
    const char *const argv[] = { "fusermount3", lazy ? "-uz" : "-u", "--", dir, NULL };
    int status = 0, number;
    pid_t pid;

    number = posix_spawnp(&pid, argv[0], NULL, NULL, (char *const *)argv, environ);
    if (number != 0)
        return error_from_errno(err, number, "cannot run fusermount3, from the package fuse3");
    if (waitpid(pid, &status, 0) < 0 || status != 0)
        return error_set(err, -EBUSY,
                         "%s stays mounted; end the programs that use it, or unmount it as root",
                         dir);
    return 0;
}

int mounts_detach(const char *dir, bool lazy, struct error *err)
{
    if (umount2(dir, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) == 0)
        return 0;
    if (errno == EPERM)
        return detach_as_user(dir, lazy, err);
    if (errno == EBUSY)
        return error_set(err, -EBUSY,
                         "%s is busy and stays mounted; end the programs that use it, which "
                         "'fuser -vm' lists",
                         dir);
    return error_from_errno(err, errno, "cannot unmount %s", dir);
}
