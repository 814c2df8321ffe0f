/* Reading one object's fragments to verify them. */
#pragma once

#include "repair/env.h"

/* As repairer_scrub(). */
int scrub_object(const struct repair_env *env, const struct meta_object *record,
                 struct verify_result *result, struct object_io *io, struct error *err);
