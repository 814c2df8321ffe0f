/* The life of a mount, from the command to the last upload. */
#pragma once

#include "fs/options.h"

struct mount_request {
    const char *volume, *mountpoint;
    struct mount_options options;
    bool foreground;
};

/* Returns the exit status. Unless it stays in the foreground it returns twice: to the caller as
 * soon as the mount works or has failed, and in a new process once that has ended. */
int daemon_run(const struct mount_request *request);
