/* liquidctl node clear. */
#pragma once

#include <jansson.h>

#include "volume/volume.h"

/* Sets the counts of errors and bad data to zero: of the request's "nodes", or else of all. */
int nodes_clear(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                struct error *err);
