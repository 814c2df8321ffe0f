/* Reading one object's fragments to verify them. */
#pragma once

#include "repair/scrub_record.h"

/* As repairer_scrub(). */
int scrub_object(const struct repair_env *env, const struct meta_object *record,
                 struct verify_result *result, struct object_io *io, struct error *err);

/* The same as part of a scrub: if every fragment got a verdict, the object is not due again for
 * scrub_interval. One that went away meanwhile gives no findings. */
struct scrub_findings scrub_and_note(const struct repair_env *env, const struct meta_object *record,
                                     struct object_io *io);
