/* One commit: from the dump, through the log's objects, to the head.
 *
 * (1) A head is sent only after all that it refers to is stored, and by the fence's rules.
 * (2) A commit counts only if the nodes that took its head can decode the log that it builds on.
 * (3) A head's bytes are fixed before the nodes are asked whether it may be sent. So a writer that
 *     is put back to a snapshot of its memory never sends other bytes under a name that it used. */
#pragma once

#include "commit/internal.h"

enum commit_kind {
    COMMIT_DELTA,
    COMMIT_CHECKPOINT,
    COMMIT_OPTIONAL_CHECKPOINT, /* only if it turns out as safe as the log that it replaces */
};

/* Needs the commit lock. -ENOLINK means that only a checkpoint can succeed, -ECANCELED that an
 * optional one was given up, and -EALREADY that a copy of the state directory got in the way. */
int commit_run(struct publisher *publisher, enum commit_kind kind, struct job *job,
               struct error *err);
