/* Telling whose a disk is when its label cannot. */
#pragma once

#include "volume/parts.h"
#include "volume/volume.h"

/* Whether the directory of that node has a head or a claim that this volume sealed. */
bool recognize_directory(struct volume *volume, struct endpoint *endpoint, const struct id *node,
                         const struct cancel *cancel);
