/* liquidctl scrub. */
#pragma once

#include "repair/repairer.h"

/* Verifies every stored object now, and rebuilds the bad fragments that it finds. Repair goes on
 * meanwhile. Damage is no failure: `found` tells of it, and `tally` of the rebuilding. */
int scrub_all(struct repairer *repairer, struct scrub_findings *found, struct repair_tally *tally,
              struct job *job, struct error *err);
