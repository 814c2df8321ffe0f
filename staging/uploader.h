/* Sealed objects on their way to the nodes. */
#pragma once

#include "staging/staged.h"

int64_t uploader_step(void *context, const struct cancel *stop);

/* Waits, and helps, until the objects that are sealed now are stored: all of them, or those that
 * are wanted. Damaged ones are left. */
int uploader_wait_sealed(struct staging *staging, struct job *job, struct error *err);
int uploader_wait_for(struct staging *staging, staged_filter_fn *wanted, struct job *job,
                      struct error *err);

/* For a stored object that the nodes have lost. Returns false if its copy is of no use. Needs the
 * append lock. */
bool uploads_repeat(struct staging *staging, struct staged *copy);
