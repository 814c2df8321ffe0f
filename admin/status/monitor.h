/* Tells the operator of a mounted volume how it is: logs each change of health, runs
 * health_command for it, and keeps metrics_file up to date. */
#pragma once

#include "volume/parts.h"
#include "volume/volume.h"

struct watch;

struct watch *watch_start(struct volume *volume);

/* Something may have changed; look now. */
void watch_wake(struct watch *watch);
void watch_stop(struct watch *watch);
