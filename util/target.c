#include "util/target.h"

#include <sys/stat.h>

#include "util/file.h"
#include "util/mem.h"
#include "util/mounts.h"

/* A mount of the whole tree comes before one of a part. */
static const struct mount_entry *mount_of_volume(const struct mount_table *table, const char *dir)
{
    const struct mount_entry *found = NULL;

    for (size_t i = 0; i < table->count; i++) {
        const struct mount_entry *entry = &table->entries[i];

        if (!entry->volume || strcmp(entry->volume, dir) != 0)
            continue;
        if (strcmp(entry->root, "/") == 0)
            return entry;
        found = found ? found : entry;
    }
    return found;
}

/* The mount of ours that shows `path`, unless another filesystem is mounted in between. */
static const struct mount_entry *mount_above(const struct mount_table *table, const char *path)
{
    const struct mount_entry *above = NULL;

    for (size_t i = 0; i < table->count; i++) {
        const struct mount_entry *entry = &table->entries[i];

        if (!path_is_within(path, entry->dir))
            continue;
        if (entry->volume)
            above = entry;
        else if (above && path_is_within(entry->dir, above->dir))
            above = NULL;
    }
    return above;
}

struct target target_find(const char *path)
{
    struct mount_table table = mounts_read();
    char *resolved = mounts_resolve(path);
    const struct mount_entry *own = mount_of_volume(&table, resolved);
    const struct mount_entry *mount = own ? own : mount_above(&table, resolved);
    struct target target = {
        .volume = xstrdup(mount ? mount->volume : path),
        .mountpoint = mount ? xstrdup(mount->dir) : NULL,
        .in_mount = mount && !own,
        .inside = mount && !own && strcmp(resolved, mount->dir) != 0,
    };

    free(resolved);
    mounts_free(&table);
    return target;
}

static bool is_same_directory(const char *left, const char *right)
{
    struct stat a, b;

    return strcmp(left, right) == 0 || (stat(left, &a) == 0 && stat(right, &b) == 0 &&
                                        a.st_dev == b.st_dev && a.st_ino == b.st_ino);
}

char *target_path_in_volume(const char *volume, const char *path)
{
    struct mount_table table = mounts_read();
    char *resolved = realpath(path, NULL), *found = NULL;
    const struct mount_entry *mount = resolved ? mount_above(&table, resolved) : NULL;

    if (mount && is_same_directory(mount->volume, volume))
        found = xasprintf("%s/%s", mount->root, resolved + strlen(mount->dir));
    free(resolved);
    mounts_free(&table);
    return found;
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
    char *resolved = mounts_resolve(path);
    bool holds = path_is_within(resolved, volume) ||
                 (target.mountpoint && strcmp(target.volume, volume) == 0);

    free(resolved);
    target_free(&target);
    return holds;
}
