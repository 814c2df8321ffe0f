/* What liquidctl and liquidfsck can ask of a volume. The same code runs in the daemon for a mounted
 * volume and in the asking program for one that is not. A request names its "command".
 * Its strings may be kept as an event, so a secret goes within an object.
 *
 * A new command is a row in the table of commands.c, and one in that of cmd/liquidctl/main.c. */
#pragma once

#include <jansson.h>

#include "volume/volume.h"

/* How an unmounted volume must be opened for the request. */
enum volume_access commands_access(const json_t *request);

/* `reply` may have a "text" for the user, also after a failure. */
int commands_run(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err);
