/* Finds the events that show only as a difference between one status and the next. */
#pragma once

#include "admin/alerts/tracker.h"
#include "admin/status/status.h"

/* `before` is all zeros at the start of a mount. */
void changes_record(struct shared_state *shared, struct tracker *tracker,
                    const struct volume_status *before, const struct volume_status *now);
