/* From bytes to fragments on the nodes, and to their record in the database. */
#pragma once

#include "state/shared.h"

struct staging;

/* Whether enough nodes are up for an object of that class. Asks them again before saying no. */
int upload_check_nodes(struct staging *staging, enum object_class class, struct error *err);

/* Uploads the spool under a new name and records it, as the object with record->id or, for the
 * log, as a new one. Fills in the rest of `record`. -EBADMSG means that the spool is damaged, and
 * -ENOENT that the object was dropped meanwhile. What a failure leaves on the nodes is garbage. */
int upload_spool(struct staging *staging, struct spool *spool, struct meta_object *record,
                 const struct cancel *cancel, struct error *err);

/* The steps of that, for a caller that records the object in its own way. */
struct upload {
    struct staging *staging;
    enum object_class class;
    struct placement *placement;
    struct write_options options;
    struct garbage garbage; /* has the name until a record does; then clear `uploading` */
    struct object object;
    struct write_result result;
};

/* Chooses a current group. If that succeeds, upload_end() must follow. */
int upload_begin(struct staging *staging, enum object_class class, struct upload *out,
                 struct error *err);

/* Names the object, which must come before its first byte is sent. The second also sends it. */
int upload_name(struct upload *upload, uint64_t bytes, struct error *err);
int upload_write(struct upload *upload, struct spool *spool, const struct cancel *cancel,
                 struct error *err);
struct meta_object upload_describe(const struct upload *upload, uint64_t id);

/* What was written and never recorded becomes garbage. */
void upload_end(struct upload *upload);

/* Fragments are confirmed and recorded between these two. Meanwhile no slot changes its node, no
 * staged copy goes, and nothing is flushed or dumped. So a record is never durable or published
 * without its staging_add_unsettled(). Make no request to a node there. */
void staging_begin_record(struct staging *staging);
void staging_end_record(struct staging *staging);
