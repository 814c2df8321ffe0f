/* What `liquidctl repair` and `liquidfsck --repair` do on the nodes. */
#pragma once

#include "repair/gc/collector.h"
#include "repair/repairer.h"

/* Repairs all that can be repaired, finishes a move, and brings every node's head up to date. */
int repair_all(struct repairer *repairer, struct collector *collector, struct repair_tally *tally,
               struct job *job, struct error *err);
