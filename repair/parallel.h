/* Repair at full speed: everything that is queued, a few objects at a time. */
#pragma once

#include "repair/backlog.h"
#include "repair/repairer.h"

/* As repairer_run(). Nobody else may be repairing meanwhile. */
int sprint_run(struct repairer *repairer, struct repair_tally *out, struct job *job,
               struct error *err);
