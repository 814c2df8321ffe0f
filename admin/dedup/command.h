/* liquidctl dedup. The request has the "inode" to begin at, and may have "dry-run". */
#pragma once

#include <jansson.h>

#include "util/job.h"
#include "volume/parts.h"

int dedup_command(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                  struct error *err);
