/* liquidsim plan for a list of sizes: the layout that mkfs would find for such disks. */
#pragma once

#include "sim/options.h"

/* Prints the plan. Fails if a size is malformed, or the layout is impossible. */
int sim_report_disks(const struct sim_options *options, struct error *err);
