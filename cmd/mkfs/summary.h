/* What a new volume costs and what it survives, on standard output. */
#pragma once

#include "volume/parts.h"
#include "volume/volume.h"

/* `report` has the rows on space from nodes_create(). An unfinished volume is a dry run's. */
void summary_print(struct volume *volume, const struct buffer *report);
