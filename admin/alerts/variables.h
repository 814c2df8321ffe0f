/* What the owner's commands find in their environment. liquidfs-alerts(7) lists it. Each call
 * appends to the variables of a hook. */
#pragma once

#include "admin/alerts/tracker.h"
#include "admin/status/status.h"

/* For every command. */
void variables_of_status(const struct volume_status *status, struct buffer *variables);
void variables_of_message(const struct alert_message *message, struct buffer *variables);
