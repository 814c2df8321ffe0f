/* liquidctl quota. */
#pragma once

#include <jansson.h>

#include "util/job.h"
#include "volume/parts.h"

/* The request has the directory's "inode", and any of "max_bytes" and "max_inodes". 0 is none. */
int quota_set_command(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                      struct error *err);
int quota_list_command(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err);
