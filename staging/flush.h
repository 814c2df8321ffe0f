/* Making changes durable in the state directory: first the staged files, then the database. */
#pragma once

#include "staging/internal.h"

int64_t flush_step(void *context, const struct cancel *stop);

/* What the next flush would have to write of the staged files. */
uint64_t flush_unsynced_bytes(struct staging *staging);

/* The steps around the database's own flush. The first does most of the waiting, while writes go
 * on; a failure shows again in the second. Hold the append lock from the second to the third. */
int flush_sync_files(struct staging *staging, struct error *err);
int flush_prepare(struct staging *staging, struct error *err);
void flush_finish(struct staging *staging);
