/* The connection to the kernel: the mount, and the threads that serve it. */
#pragma once

#include "fs/filesystem.h"
#include "fs/options.h"

struct channel {
    struct fuse_session *fuse;
    const char *mountpoint;
    pthread_t loop, owner;
    atomic_bool ended;
};

/* What the thread that started a channel receives once it has been unmounted. */
#define CHANNEL_ENDED_SIGNAL SIGUSR1

/* Requests wait until it is started. `mountpoint` is borrowed. */
int channel_mount(struct channel *channel, struct filesystem *fs, const struct volume *volume,
                  const char *mountpoint, const struct mount_options *options, struct error *err);
int channel_start(struct channel *channel, struct error *err);

/* Has the kernel send what programs have stored into shared mappings, and waits for that. */
void channel_write_back(struct channel *channel);

/* Waits for the requests that are being served. */
void channel_stop(struct channel *channel);

/* Unmounts, unless somebody has. */
void channel_close(struct channel *channel);
