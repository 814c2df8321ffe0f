/* What a change of the wide group leads to: whether it may be made, and what the user is told. */
#pragma once

#include "admin/nodes/command.h"

struct outcome {
    struct code code_before, code;
    struct proposal_forecast before, after;
    struct survive survive_before;
    uint64_t weighted_bytes; /* see outcome_weighted_bytes() */
};

/* Before the change is made. */
void outcome_forecast(struct command *command, const struct proposal *proposal,
                      struct outcome *out);

/* Refuses a group that the data would not fit into. */
int outcome_check_room(struct command *command, const struct outcome *outcome, struct error *err);

/* Tells of the code, the margin, the space and the bytes to move, before and after. */
void outcome_tell(struct command *command, const struct proposal *proposal,
                  const struct outcome *outcome);

/* For a volume with a slot to a node: the space that it would have with the weighted layout, at the
 * margin of `forecast`. Gives 0 unless that is clearly more. */
uint64_t outcome_weighted_bytes(const struct proposal *proposal, const struct provision *provision,
                                const struct proposal_forecast *forecast);
