#include "repair/control/target.h"

#include <libgen.h>
#include <limits.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>

#include "util/file.h"
#include "util/mem.h"

#define MOUNT_TYPE "fuse.liquidfs"

/* realpath() fails on a mount whose daemon has died, and on a dangling link. */
static char *resolve(const char *path)
{
    char *resolved = realpath(path, NULL), *for_dir, *for_name, *parent;

    if (resolved)
        return resolved;
    for_dir = xstrdup(path);
    for_name = xstrdup(path);
    parent = realpath(dirname(for_dir), NULL);
    resolved = parent ? xasprintf("%s/%s", parent[1] ? parent : "", basename(for_name))
                      : path_absolute(path);
    free(parent);
    free(for_name);
    free(for_dir);
    return resolved;
}

static bool is_within(const char *path, const char *dir)
{
    size_t length = strcmp(dir, "/") == 0 ? 0 : strlen(dir);

    return strncmp(path, dir, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

static void take(struct target *target, const struct mntent *mount, bool inside)
{
    target_free(target);
    target->volume = xstrdup(mount->mnt_fsname);
    target->mountpoint = xstrdup(mount->mnt_dir);
    target->inside = inside;
}

/* The table is in the order of mounting, so the last mount above a path is the one that shows. */
struct target target_find(const char *path)
{
    struct target above = { 0 }, of_volume = { 0 };
    FILE *table = setmntent("/proc/self/mounts", "re");
    char *resolved = resolve(path), line[16 * KIB];
    struct mntent mount;

    while (table && getmntent_r(table, &mount, line, sizeof(line))) {
        bool ours = strcmp(mount.mnt_type, MOUNT_TYPE) == 0;

        if (ours && !of_volume.volume && strcmp(mount.mnt_fsname, resolved) == 0)
            take(&of_volume, &mount, false);
        if (ours && is_within(resolved, mount.mnt_dir))
            take(&above, &mount, strcmp(resolved, mount.mnt_dir) != 0);
        else if (above.volume && is_within(resolved, mount.mnt_dir) &&
                 is_within(mount.mnt_dir, above.mountpoint))
            target_free(&above);
    }
    if (table)
        endmntent(table);
    free(resolved);
    if (of_volume.volume) {
        target_free(&above);
        return of_volume;
    }
    return above.volume ? above : (struct target){ .volume = xstrdup(path) };
}

void target_free(struct target *target)
{
    free(target->volume);
    free(target->mountpoint);
    *target = (struct target){ 0 };
}

bool target_is_mounted(const char *volume)
{
    struct target target = target_find(volume);
    bool mounted = target.mountpoint != NULL;

    target_free(&target);
    return mounted;
}

bool target_holds(const char *volume, const char *path)
{
    struct target target = target_find(path);
    char *resolved = resolve(path);
    bool holds =
        is_within(resolved, volume) || (target.mountpoint && strcmp(target.volume, volume) == 0);

    free(resolved);
    target_free(&target);
    return holds;
}
