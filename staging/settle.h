/* Fragments on nodes that may not have synced them, until those nodes show them again.
 *
 * The list is kept in the database without its slots, so after a restart all fragments are read. */
#pragma once

#include "staging/internal.h"

int settle_load(struct staging *staging, struct error *err);
int settle_save(struct staging *staging);
void settle_free(struct staging *staging);

/* Reads back the fragments that have waited for settle_time. */
void settle_check_due(struct staging *staging, const struct cancel *cancel);

/* Needs the mutex. */
bool settle_is_pending(const struct staging *staging, uint64_t object);
