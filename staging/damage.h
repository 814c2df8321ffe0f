/* A damaged staged object can never be uploaded. Once its sound parts have moved to a new one, it
 * holds up commits only as long as a file refers to a damaged part. */
#pragma once

#include "staging/internal.h"

/* Reads the whole file, to find out whether it is damaged. */
int damage_read_all(struct staging *staging, struct staged *object, const struct cancel *cancel,
                    struct error *err);
void damage_note(struct staging *staging, struct staged *object, const struct error *why);

/* Moves what can still be read of the object into a new one. */
int damage_salvage(struct staging *staging, struct staged *object, struct error *err);
