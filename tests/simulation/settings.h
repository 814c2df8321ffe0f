/* The settings of a history. Their times and sizes are small, so that a minute sees what takes a
 * real volume days. */
#pragma once

#include "tests/simulation/engine.h"

#define STAGING_MAX_BYTES (4 * MIB)

/* A value for every setting that matters. */
void settings_draw(struct words *out);

/* One KEY=VALUE. */
const char *settings_draw_one(void);
