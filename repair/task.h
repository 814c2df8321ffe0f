/* One object's repair or move, with its bookkeeping. Any thread may call. */
#pragma once

#include "repair/backlog.h"
#include "repair/replacement.h"
#include "repair/tally.h"

struct repair_task {
    enum work work;
    struct meta_object object;
    bool last_try;
};

/* Does it, and adds the outcome to `tally` and to the volume's totals. An object that is gone, or
 * has nothing that a node could take, gives an error but counts as no failure. The copy of a
 * move waits in `moves` if it has yet to settle.
 *
 * A move that the nodes have no room for gives -EAGAIN, and counts as no failure, unless it is the
 * `last_try`. task_make_room() may help it. */
int task_run(const struct repair_env *env, struct replacements *moves,
             const struct repair_task *task, struct object_io *io, struct repair_tally *tally);

/* Has the garbage deleted, in which moves leave their originals, and the nodes measured anew. */
void task_make_room(const struct repair_env *env, const struct cancel *cancel);

/* Ends the oldest move whose copy has waited for settle_time, and names its object. The outcome is
 * counted in the same way. -EAGAIN if none is due. */
int task_conclude_move(const struct repair_env *env, struct replacements *moves, uint64_t *object,
                       const struct cancel *cancel, struct repair_tally *tally);

/* What the object lacks now. -ESTALE if it no longer has the name that `record` knows. */
int task_missing_now(const struct repair_env *env, const struct meta_object *record,
                     struct slots *missing, struct error *err);

/* An object that is collected under a reader looks damaged, but is only gone. Turns a failure into
 * -ESTALE if so. */
int task_unless_vanished(const struct repair_env *env, const struct meta_object *record, int rc,
                         struct error *err);

void totals_add_scrubbed(const struct repair_env *env, uint64_t bytes);
struct repair_totals totals_get(const struct repair_env *env);
