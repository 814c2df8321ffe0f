/* The control socket in VOLUME, through which liquidctl and liquidfsck reach a mounted volume. */
#pragma once

#include "volume/volume.h"

struct control_server;

/* What the daemon adds to the volume's own commands. */
struct control_hooks {
    void *context;

    /* Adds the daemon's figures, such as the cache's, to a status. */
    void (*status)(void *context, json_t *status);

    /* The tree has changed behind the kernel's back. */
    void (*invalidate)(void *context);
};

/* Only root and the daemon's own user are served. Also runs health_command and keeps
 * metrics_file up to date. */
int control_server_start(struct volume *volume, const struct control_hooks *hooks,
                         struct control_server **out, struct error *err);

/* Cancels the commands that are running, and waits for them. */
void control_server_stop(struct control_server *server);
