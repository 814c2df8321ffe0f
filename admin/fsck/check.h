/* The commands behind liquidfsck; its manual page lists the reply's keys.
 *
 * The request may have "deep", "local" (ask no node) and "path_hex" (a path from the volume's
 * root, in hexadecimal, since it need not be UTF-8). Finding damage is no failure. */
#pragma once

#include <jansson.h>

#include "volume/volume.h"

int check_volume(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err);

/* Checks, mends what can be mended, and reports what is left. */
int mend_volume(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                struct error *err);
