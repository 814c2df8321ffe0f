/* What the repairer does to one object. Each gives -ESTALE if the object went away meanwhile, and
 * adds what it moved to `io`. */
#pragma once

#include "state/shared.h"

struct repairer;

/* Rebuilds the missing fragments that have a live node to go to. -ENODATA if there are none. */
int mend_repair(struct repairer *repairer, const struct meta_object *record, struct object_io *io,
                struct error *err);

/* Writes it to a current group under a new name, unless it would be less safe there. -EINPROGRESS
 * if the copy has yet to settle; it then waits among repairer_moves(). */
int mend_move(struct repairer *repairer, const struct meta_object *record, struct object_io *io,
              struct error *err);
