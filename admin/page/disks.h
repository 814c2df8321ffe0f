/* The part of the page that shows the disks, by host. */
#pragma once

#include "admin/status/status.h"

void page_disks(const struct volume_status *status, struct buffer *out);
