/* The parts of the page that show the volume's figures. */
#pragma once

#include "admin/status/status.h"

/* The margin, repair, space, and the last commit, scrub and snapshot. */
void page_tiles(const struct volume_status *status, struct buffer *out);

/* How many objects have how many fragments. */
void page_histogram(const struct volume_status *status, struct buffer *out);
