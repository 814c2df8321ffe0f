/* From a spool to a stored object. Any thread may call, but never under meta_lock(). */
#pragma once

#include "state/shared.h"

struct staging;

/* Whether enough nodes are up to store an object of that class. Asks them again before saying no.
 */
int upload_check_nodes(struct staging *staging, enum object_class class, struct error *err);

/* How an object of that class is compressed. */
struct write_options upload_options(struct staging *staging, enum object_class class);

/* Uploads the spool under a new name and records it, as the object with record->id or, for the
 * log, as a new one. Fills in the rest of `record`. -EBADMSG means that the spool is damaged, and
 * -ENOENT that the object was dropped meanwhile. What a failure leaves on the nodes is garbage. */
int upload_spool(struct staging *staging, struct spool *spool, struct meta_object *record,
                 const struct cancel *cancel, struct error *err);
