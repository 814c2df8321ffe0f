/* The alerts and warnings that leave health alone: no data is at risk yet. */
#pragma once

#include "admin/status/status.h"

void upkeep_add_alerts(struct volume_status *status);

/* Call it once all alerts are there. */
void upkeep_add_warnings(struct volume_status *status);
