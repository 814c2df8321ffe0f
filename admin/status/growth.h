/* How fast the volume fills, from samples of the last two weeks that its mounts have taken. */
#pragma once

#include "state/shared.h"

/* Keeps a sample if one is due. */
void growth_note(struct shared_state *shared, uint64_t used_bytes);

/* Negative if it shrinks; 0 until there is a sample that is old enough to tell. */
double growth_bytes_per_day(struct shared_state *shared, uint64_t used_bytes);
