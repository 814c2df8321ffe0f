/* Tells the operator of a mounted volume how it is: logs each change of health, runs
 * health_command for it, and keeps metrics_file up to date. */
#pragma once

#include "volume/volume.h"

struct monitor;

struct monitor *monitor_start(struct volume *volume);

/* Something may have changed; look now. */
void monitor_wake(struct monitor *monitor);
void monitor_stop(struct monitor *monitor);
