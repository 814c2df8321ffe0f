/* From a TARGET on a command line to its volume, by way of the table of mounts. */
#pragma once

#include "util/error.h"

struct target {
    char *volume;
    char *mountpoint; /* NULL if it is not mounted */
    bool in_mount;    /* the path that was given is the mount point, or lies below it */
    bool inside;      /* the path that was given lies below the mount point */
};

/* `path` is a mount point, even a dead one, a path below one, or a VOLUME. */
struct target target_find(const char *path);
void target_free(struct target *target);

/* The path from the volume's root of the file that `path` names, to be freed; it may have doubled
 * slashes. NULL unless the file exists and some mount of that volume shows it. */
char *target_path_in_volume(const char *volume, const char *path);

bool target_is_mounted(const char *volume);

/* Whether `path`, which need not exist, lies in the directory `volume` or in its mount. */
bool target_holds(const char *volume, const char *path);
