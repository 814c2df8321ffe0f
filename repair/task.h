/* One object's repair or move, with its bookkeeping. Any thread may call. */
#pragma once

#include "repair/backlog.h"
#include "repair/repairer.h"

struct chore {
    enum work work;
    struct meta_object object;
};

/* Does it, and adds the outcome to `tally` and to the volume's totals. An object that is gone, or
 * has nothing that a node could take, gives an error but counts as no failure. */
int chore_do(struct repairer *repairer, const struct chore *chore, struct object_io *io,
             struct repair_tally *tally);

/* Ends the oldest move whose copy has waited for settle_time, and names its object. The outcome is
 * counted in the same way. -EAGAIN if none is due. */
int chore_conclude_move(struct repairer *repairer, uint64_t *object, const struct cancel *cancel,
                        struct repair_tally *tally);

void totals_add_scrubbed(struct repairer *repairer, uint64_t bytes);
struct repair_totals totals_get(struct repairer *repairer);
