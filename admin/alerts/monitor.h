/* Watches a mounted volume and tells its owner how it is. It records events, runs the owner's
 * commands, and looks after log_file and metrics_file. */
#pragma once

#include "volume/volume.h"

struct monitor;

struct monitor *monitor_start(struct volume *volume);

/* Something may have changed; look now. */
void monitor_wake(struct monitor *monitor);
void monitor_stop(struct monitor *monitor);

/* Refuses a KEY=VALUE that would fail only when it is needed: a command that cannot run, or a
 * log_file that cannot be written. `dir` is the state directory. */
int monitor_check_setting(const char *dir, const char *assignment, struct error *err);
