/* The alerts that are about nodes. */
#pragma once

#include "admin/status/status.h"

void node_alerts_add(struct volume_status *status);

/* Appends what finds its disk, as in "3 (http://store1:8750/d2, WDC WD80EFAX, serial VAGK12, at
 * /srv/d2 on store1)". */
void node_name(const struct peer *peer, struct buffer *text);
