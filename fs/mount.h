/* The connection to the kernel: the mount, and the threads that serve it. */
#pragma once

#include "fs/dispatch.h"
#include "fs/filesystem.h"
#include "fs/options.h"

struct mount {
    struct fuse_session *fuse;
    struct dispatcher *dispatcher;
    const char *mountpoint;
    pthread_t loop, owner;
    atomic_bool ended;
};

/* What the thread that started a mount receives once it has been unmounted. */
#define MOUNT_ENDED_SIGNAL SIGUSR1

/* Requests wait until it is started. `mountpoint` is borrowed. */
int mount_attach(struct mount *mount, struct filesystem *fs, struct files *files,
                 const char *mountpoint, const struct mount_options *options, struct error *err);
int mount_start(struct mount *mount, struct error *err);

/* Waits for the requests that are being served. */
void mount_stop(struct mount *mount);

/* Unmounts, if the mount point still shows this mount. */
void mount_close(struct mount *mount, bool still_attached);
