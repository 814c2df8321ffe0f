/* What takes both the repairer and the collector. */
#pragma once

#include "repair/gc/collector.h"
#include "repair/repairer.h"

/* For `liquidctl repair` and `liquidfsck --repair`. Repairs all that can be repaired, finishes a
 * move, and brings every node's head up to date. */
int repair_all(struct repairer *repairer, struct collector *collector, struct repair_tally *tally,
               struct job *job, struct error *err);

/* For a write that finds the cluster full: gains some room now. Returns false if it cannot. */
bool repair_make_room(struct repairer *repairer, struct collector *collector,
                      const struct cancel *cancel);
