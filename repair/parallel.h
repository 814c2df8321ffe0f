/* Repair at full speed: everything that is queued, a few objects at a time. */
#pragma once

#include "repair/task.h"

/* As repairer_run(). Nobody else may be repairing meanwhile. */
int parallel_repair(const struct repair_env *env, struct backlog_plans *plans,
                    struct replacements *moves, struct repair_tally *out, struct job *job,
                    struct error *err);

/* The same for a few objects of one old group. Returns whether any has moved. */
bool parallel_move(const struct repair_env *env, struct backlog_plans *plans,
                   struct replacements *moves, uint32_t group, const struct cancel *cancel);
