/* The commands `snapshot create`, `list`, `delete` and `restore`, for admin/control/commands.c.
 * A request has the "names" that the user gave. */
#pragma once

#include <jansson.h>

#include "volume/volume.h"

int snapshot_command_create(struct volume *volume, const json_t *request, json_t *reply,
                            struct job *job, struct error *err);
int snapshot_command_list(struct volume *volume, const json_t *request, json_t *reply,
                          struct job *job, struct error *err);
int snapshot_command_delete(struct volume *volume, const json_t *request, json_t *reply,
                            struct job *job, struct error *err);

/* What the former would free. */
int snapshot_command_dry_run(struct volume *volume, const json_t *request, json_t *reply,
                             struct job *job, struct error *err);
int snapshot_command_restore(struct volume *volume, const json_t *request, json_t *reply,
                             struct job *job, struct error *err);
