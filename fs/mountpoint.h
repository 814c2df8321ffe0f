/* The place where a daemon mounts. The first two calls may fork, so make them before any thread. */
#pragma once

#include "util/error.h"

/* Makes sure that the volume at the resolved path `volume` can be mounted on `path`, and detaches
 * what a crashed daemon has left there. `out` is the resolved path, to be freed. */
int mountpoint_prepare(const char *path, const char *volume, char **out, struct error *err);

/* Gives -EBUSY, and says where, if a daemon serves that volume. */
int mountpoint_check_unmounted(const char *volume, struct error *err);

/* Whether the topmost mount on `path` is of that volume. */
bool mountpoint_shows(const char *path, const char *volume);
