/* What a new volume costs and what it survives, on standard output. */
#pragma once

#include "volume/parts.h"
#include "volume/volume.h"

void summary_print(struct volume *volume);
